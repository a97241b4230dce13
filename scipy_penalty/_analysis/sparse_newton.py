"""Newton's step along the active limits of a large sparse problem."""

from typing import Any

import numpy as np

from .._compat import diagonal_array
from .._linalg.arrays import largest, rescaled, row_maxima
from .._linalg.sparse_kkt import SparseHessian, SparseKKT
from .._step.curvature.hessians import SparseHessians
from .._types import TINY, Array
from .point import Point

REGULARISATION = 1e-9  # of the scaled KKT matrix, whose factorisation cannot pivot
REFINEMENTS = 20  # that take it out again
TOLERANCE = 1e-8  # the relative correction at which they end


class SparseNewton:
    """The tangent move for a change of gradient, by one factorisation of the KKT matrix.

    Attributes
    ----------
    error : float
        The worst relative residual so far, which is large if the matrix is singular.
    """

    def __init__(self, point: Point, hessian: Any) -> None:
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
        hessian = SparseHessians(point.problem).matrix(point.sample, point.multipliers)
        found = None if hessian is None else cls(point, hessian)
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
