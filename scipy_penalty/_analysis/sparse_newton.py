"""Newton's step along the active limits of a large sparse problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._compat import diagonal_array
from .._linalg.arrays import irregular, largest, rescaled, row_maxima
from .._linalg.sparse_kkt import SparseHessian, SparseKKT
from .._step.curvature.hessians import SparseHessians
from .._types import TINY, Array
from .._verdict.lines import Lagrangian
from .point import Point

REGULARISATION = 1e-9  # of the scaled KKT matrix, whose factorisation cannot pivot
GRADIENT_STEP = 1e-4  # of the variables' scales: that of the line which shows a gradient's noise
MAX_IMPRECISION = 1e-3  # relative: with more, longer steps would measure no Hessian at all
REFINEMENTS = 20  # that take it out again
TOLERANCE = 1e-8  # the relative correction at which they end


class SparseNewton:
    """The tangent move for a change of gradient, by one factorisation of the KKT matrix.

    Attributes
    ----------
    error : float
        The worst relative residual so far, which is large if the matrix is singular.
    roughness : ndarray
        A third difference of the Lagrangian's gradient, which shows its noise or rounding.
    """

    def __init__(self, point: Point, hessian: Any, roughness: Array) -> None:
        self.roughness = roughness
        self._units = units = point.scales * ~point.space.held
        hessian = rescaled(hessian, units, units)
        self._size = largest(hessian.data) + TINY
        hessian = (hessian / self._size + diagonal_array(np.where(units == 0, 1.0, 0.0))).tocsr()
        normals = point.sample.jacobian[point.space.rows]
        normals = rescaled(normals, 1 / (row_maxima(normals, units) + TINY), units)
        hessian.sort_indices()
        self._kkt, self._rows, self.error = SparseKKT(), normals.shape[0], 0.0
        self._kkt.load(SparseHessian(hessian), normals)
        added = np.full(units.size, REGULARISATION), np.full(self._rows, REGULARISATION)
        self._is_minimum = self._kkt.factorise(*added)

    @classmethod
    def at(cls, point: Point) -> "SparseNewton | None":
        """Return None unless the problem and its Hessian are sparse, and that of a minimum."""
        if not point.problem.is_sparse:
            return None
        problem, known = point.problem, point.problem.estimates
        roughness, precision = _roughness(point)
        # Differences of a rounded gradient need longer steps than its function's values suggest.
        given = [f for f in problem.functions if not (f.linear or f in problem.differences)]
        coarser = {f.name: max(problem.precision(f), precision) for f in given}
        problem.estimates = replace(known, precision={**known.precision, **coarser})
        try:
            hessian = SparseHessians(problem).matrix(point.sample, point.multipliers)
        finally:
            problem.estimates = known
        found = None if hessian is None else cls(point, hessian, roughness)
        return found if found is not None and found._is_minimum else None

    def __call__(self, change: Array) -> Array:
        n, kkt = change.size, self._kkt
        rhs = np.append(-change * self._units / self._size, np.zeros(self._rows))
        solution, residual = 0.0 * rhs, rhs
        for _ in range(REFINEMENTS):
            correction = kkt.solve(residual, roughly=True)
            solution += correction
            curved, crossed = kkt.times(solution[:n])
            residual = rhs - np.append(curved + kkt.transposed_times(solution[n:]), crossed)
            error = largest(correction[:n]) / (
                largest(solution[:n]) + REGULARISATION * largest(rhs) + TINY
            )
            if error < TOLERANCE:
                break
        self.error = max(self.error, error)
        return solution[:n] * self._units


def _roughness(point: Point) -> tuple[Array, float]:
    """Return a third difference of the gradient, and its size beside the change over a scale."""
    problem, x = point.problem, point.sample.x
    step = problem.region.fitted(x, 3 * GRADIENT_STEP * point.scales) * irregular(x.size) / 3
    lagrangian = Lagrangian(problem, point.sample, point.multipliers)
    gradients = np.array(
        [lagrangian.gradient, *(lagrangian.gradient_at(k * step) for k in (1, 2, 3))]
    )
    if not np.isfinite(gradients).all():
        return 0.0 * x, 0.0
    third = np.diff(gradients, 3, axis=0)[0]
    change = largest((gradients[-1] - gradients[0]) * point.scales) / (3 * GRADIENT_STEP)
    return third, min(largest(third * point.scales) / (change + TINY), MAX_IMPRECISION)
