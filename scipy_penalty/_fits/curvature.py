"""Gauss-Newton curvature, with a secant estimate of the rest where that predicts better.

The rest is that of the residuals and the constraints themselves. Its update and the choice between
the two models follow Dennis, Gay and Welsch (1981), *An adaptive nonlinear least-squares
algorithm*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpocon, dpotrf

from .._linalg.arrays import dense, dot
from .._linalg.sparse_kkt import SparseHessian
from .._step.curvature.quasi_newton import gradient_change
from .._step.scaling import Point, ScaledProblem
from .._types import Array
from .linearisation import Linearisation
from .problem import FitProblem

LEAST_EIGENVALUE = 1e-11  # at a unit diagonal: below it, the normal matrix keeps too few digits
SLOW = 0.2  # of the cost: a step that gains less shows that the residuals will stay large


@dataclass(frozen=True, slots=True)
class Root:
    """The Hessian ``matrix.T @ matrix``, which is too ill-conditioned to be formed."""

    matrix: Array


class GaussNewton:
    """The `Curvature` of a fit, in the engine's units.

    Attributes
    ----------
    linearisation : Linearisation
        At the point of the latest `hessian`.
    matrix : ndarray or None
        That Hessian, formed even if it is ill-conditioned; None if it is sparse.
    """

    def __init__(self, scaled: ScaledProblem, _: Array | None) -> None:
        assert isinstance(scaled.problem, FitProblem)
        self._scaled, self._problem = scaled, scaled.problem
        self.is_convex = not scaled.problem.is_sparse
        self._rest = np.zeros((0 if scaled.problem.is_sparse else scaled.units.size,) * 2)
        self._uses_rest = False
        self.linearisation: Linearisation
        self.matrix: Array | None = None

    def hessian(self, point: Point, multipliers: Array) -> Any:
        scaled = self._scaled
        self.linearisation = now = self._problem.linearisation(point.sample)
        if self._problem.is_sparse:
            return SparseHessian(scaled.own_hessian(sparse.csr_array(now.hessian)))
        self.matrix = matrix = scaled.own_hessian(dense(now.hessian))
        if self._uses_rest and _is_well_conditioned(whole := matrix + self._rest):
            self.matrix = whole
            return whole
        if _is_well_conditioned(matrix):
            return matrix
        root = dense(now.root) if scaled.free is None else dense(now.root)[:, scaled.free]
        return Root(root * (scaled.units * scaled.objective_factor**0.5))

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        if self._problem.is_sparse:
            return
        before, after = self.linearisation, self._problem.linearisation(later.sample)
        move, change = later.x - earlier.x, gradient_change(earlier, later, multipliers)
        # The part of the change that the Gauss-Newton term cannot explain.
        wanted = change - self._scaled.own_gradient(
            before.jacobian.T.dot(after.slopes) - before.gradient
        )
        if before.root is not before.jacobian:  # a robust loss has curvature that was left out
            wanted = change - self._scaled.own_gradient(after.product(after.x - before.x))
        rest = self._rest
        assumed, measured, along = dot(move, rest.dot(move)), dot(move, wanted), dot(move, change)
        is_slow = later.value > (1 - SLOW) * earlier.value
        self._uses_rest = is_slow and abs(measured - assumed) <= abs(measured)
        if not along > 0:
            return
        if abs(measured) < abs(assumed):  # the rest shrinks with the residuals
            rest = rest * abs(measured / assumed)
        missing, direction = wanted - rest.dot(move), change / along
        half = np.outer(missing - dot(missing, move) / 2 * direction, direction)
        self._rest = rest + half + half.T


def _is_well_conditioned(matrix: Array) -> bool:
    """Return whether it is positive definite, with a modest condition at a unit diagonal."""
    factor, is_indefinite = dpotrf(matrix, lower=1)
    if is_indefinite:
        return False
    return dpocon(factor / np.sqrt(matrix.diagonal())[:, None], 1.0, "L")[0] > LEAST_EIGENVALUE
