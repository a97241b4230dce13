"""Choose the model's curvature B from what the user gives."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..._linalg.arrays import all_finite
from ..._linalg.sparse_kkt import SparseHessian
from ..._problem.problem import Problem
from ..._types import Array
from ..scaling import Point, ScaledProblem
from .hessians import SparseHessians, given_hessian
from .quasi_newton import DenseQuasiNewton, LimitedMemory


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
        return lambda scaled, _: _Sparse(scaled, hessians)
    if problem.objective.hess is not None:
        return lambda scaled, _: _Given(scaled)
    return quasi_newton


def quasi_newton(scaled: ScaledProblem, remembered: Array | None) -> Curvature:
    """Return dense BFGS, whatever the problem offers."""
    estimate = None if remembered is None else scaled.own_hessian(remembered)
    return DenseQuasiNewton(scaled.units.size, estimate)


class _Given:
    """The user's dense Hessians, plus a rank-one estimate for the constraints that have none."""

    is_convex = False

    def __init__(self, scaled: ScaledProblem) -> None:
        self._scaled, problem = scaled, scaled.problem
        lacking = np.zeros(problem.row_lower.size, dtype=bool)
        for constraint, rows in zip(problem.constraints, problem.slices, strict=True):
            lacking[rows] = constraint.function.hess is None and not constraint.function.linear
        self._lacking = lacking if scaled.origin is None else lacking[scaled.origin]
        self._rest = np.zeros((scaled.units.size,) * 2) if lacking.any() else None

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


class _Sparse:
    """The sparse Hessian while there is one, and limited-memory BFGS otherwise."""

    is_convex = False

    def __init__(self, scaled: ScaledProblem, hessians: SparseHessians) -> None:
        self._scaled, self._hessians = scaled, hessians
        self._fallback: LimitedMemory | None = None

    def hessian(self, point: Point, multipliers: Array) -> SparseHessian:
        if self._fallback is None:
            matrix = self._hessians.matrix(point.sample, self._scaled.user_multipliers(multipliers))
            if matrix is not None:
                matrix = self._scaled.own_hessian(matrix)
                matrix.data[~np.isfinite(matrix.data)] = 0.0
                return SparseHessian(matrix)
            self._fallback, self.is_convex = LimitedMemory(point.x.size), True
        return self._fallback.hessian(point, multipliers)

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        if self._fallback is not None:
            self._fallback.update(earlier, later, multipliers)
