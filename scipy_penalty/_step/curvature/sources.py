"""Choose the model's curvature B from what the user gives."""

from collections.abc import Callable
from itertools import count
from typing import Any, Protocol

import numpy as np

from ..._linalg.arrays import all_finite, largest
from ..._linalg.sparse_kkt import SparseHessian
from ..._problem.problem import Problem
from ..._types import Array, Mask, Matrix
from ..scaling import Point, ScaledProblem
from .hessians import SparseHessians, given_hessian
from .quasi_newton import DenseQuasiNewton, LimitedMemory
from .secants import UNCHANGED, Secants

CURVED = 1e4  # times the error of differences: a change in a scaled gradient that they cannot cause
PATIENCE = 60  # steps on secants, which by then have cost about what detecting a pattern does


class Curvature(Protocol):
    """The Hessian of the Lagrangian, or an estimate of it, in the engine's units."""

    is_convex: bool

    def hessian(self, point: Point, multipliers: Array) -> Any:
        """Return B at a point: an ndarray, or a `SparseHessian` for a sparse problem."""

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        """Learn from a step."""


# Makes the curvature for each descent, perhaps from an earlier estimate in the user's units.
CurvatureFactory = Callable[[ScaledProblem, Array | None], Curvature]


def choose_curvature(problem: Problem) -> CurvatureFactory:
    """Return the factory for the best source of curvature that a problem has."""
    if problem.is_sparse:
        hessians = SparseHessians(problem)  # shared, so that its pattern is detected once
        descents = count()
        if hessians.is_out_of_reach:
            return lambda scaled, _: _FromDifferences(scaled, hessians)
        return lambda scaled, _: _Sparse(scaled, hessians, is_first=not next(descents))
    if problem.objective.hess is not None:
        return lambda scaled, _: _Given(scaled)
    return quasi_newton


def quasi_newton(scaled: ScaledProblem, remembered: Array | None) -> Curvature:
    """Return dense BFGS, whatever the problem offers."""
    estimate = None if remembered is None else scaled.own_hessian(remembered)
    return DenseQuasiNewton(scaled.units.size, estimate)


def _lacking(scaled: ScaledProblem) -> Mask:
    """Return the nonlinear rows that come without a Hessian."""
    lacking = scaled.problem.per_row(lambda f: f.hess is None and not f.linear).astype(bool)
    return lacking if scaled.origin is None else lacking[scaled.origin]


class _Given:
    """The user's dense Hessians, plus a rank-one estimate for the constraints that have none."""

    is_convex = False

    def __init__(self, scaled: ScaledProblem) -> None:
        self._scaled = scaled
        self._lacking = _lacking(scaled)
        self._rest = np.zeros((scaled.units.size,) * 2) if self._lacking.any() else None

    def hessian(self, point: Point, multipliers: Array) -> Array:
        scaled = self._scaled
        given = given_hessian(scaled.problem, point.sample.x, scaled.user_multipliers(multipliers))
        hessian = scaled.own_hessian(given)
        if not all_finite(hessian):
            hessian[~np.isfinite(hessian)] = 0.0  # as at a root's end; damping takes its place
        return hessian if self._rest is None else hessian + self._rest

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        if self._rest is None:
            return
        move = later.x - earlier.x
        change = (multipliers * self._lacking).dot(earlier.jacobian - later.jacobian)
        missing = change - self._rest.dot(move)
        excess = missing.dot(move)
        if excess**2 > 1e-4 * missing.dot(missing) * move.dot(move):
            self._rest += np.outer(missing, missing / excess)


def _secants(scaled: ScaledProblem, error: float) -> Secants:
    lacks_objective = scaled.problem.objective.hess is None
    return Secants(scaled.units.size, _lacking(scaled), lacks_objective, error)


class _Sparse:
    """The sparse Hessian while there is one, and limited-memory BFGS otherwise.

    Where terms are missing, the first descent tries to learn them before it pays for differences.
    """

    is_convex = False

    def __init__(self, scaled: ScaledProblem, hessians: SparseHessians, is_first: bool) -> None:
        self._scaled, self._hessians, self._steps = scaled, hessians, 0
        self._estimate: Secants | LimitedMemory | None = None
        if is_first and hessians.can_be_learnt:
            self._estimate = _secants(scaled, UNCHANGED)

    def hessian(self, point: Point, multipliers: Array) -> SparseHessian:
        weights = self._scaled.user_multipliers(multipliers)
        if self._estimate is None or self._steps >= PATIENCE:
            if (matrix := self._hessians.matrix(point.sample, weights)) is not None:
                self._estimate = None
                return SparseHessian(self._own(matrix))
            if self._estimate is None:
                self._estimate, self.is_convex = LimitedMemory(point.x.size), True
        learnt = self._estimate.hessian(point, multipliers)
        if self.is_convex:
            return learnt
        if (given := self._hessians.given(point.sample, weights)) is None:
            self._estimate = None
            return self.hessian(point, multipliers)
        learnt.matrix = sum(map(self._own, given), learnt.matrix)
        return learnt

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self._steps += 1
        if self._estimate is not None:
            self._estimate.update(earlier, later, multipliers)

    def _own(self, matrix: Matrix) -> Matrix:
        matrix = self._scaled.own_hessian(matrix)
        if not all_finite(matrix):
            matrix.data[~np.isfinite(matrix.data)] = 0.0
        return matrix


class _FromDifferences:
    """For gradients that cost n calls: secants while the objective is linear, else limited memory.

    Secants take more of the differences' error for curvature. That pays if all of it is the rows'.
    """

    def __init__(self, scaled: ScaledProblem, hessians: SparseHessians) -> None:
        self._error, self._memory = hessians.difference_error, LimitedMemory(scaled.units.size)
        self._secants = _secants(scaled, self._error)
        self.is_convex = False

    def hessian(self, point: Point, multipliers: Array) -> SparseHessian:
        return (self._memory if self.is_convex else self._secants).hessian(point, multipliers)

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self.is_convex |= largest(later.gradient - earlier.gradient) > CURVED * self._error
        self._memory.update(earlier, later, multipliers)
        if not self.is_convex:
            self._secants.update(earlier, later, multipliers)
