"""The Newton matrix ``[H + P, J.T; J, -D]`` in dense form, with P and D diagonal."""

import numpy as np

from ..._compat import symmetric_factors
from ..._types import Array

BLOCK = 32  # LAPACK's workspace, in columns; without it dsytrf does not use blocks


class DenseKKT:
    """A `NewtonMatrix` by Bunch and Kaufman's factors, at a cost that is linear in the rows."""

    def load(self, hessian: Array, jacobian: Array) -> None:
        self._hessian, self._jacobian = hessian, jacobian

    def factorise(self, primal: Array, dual: Array) -> bool:
        n, jacobian = primal.size, self._jacobian
        hessian, self._stiff = self._hessian, None
        if dual.size > 2 * n:
            # Condensing a row into H divides by its D, so those with the smallest D stay apart.
            self._stiff = np.argpartition(dual, 2 * n)[: 2 * n]
            self._weights = 1 / dual
            self._weights[self._stiff] = 0.0
            hessian = hessian + (jacobian.T * self._weights).dot(jacobian)
            jacobian, dual = jacobian[self._stiff], dual[self._stiff]
        size = n + dual.size
        matrix = np.zeros((size, size))
        matrix[:n, :n], matrix[:n, n:] = hessian, jacobian.T
        matrix.ravel()[:: size + 1] += np.concatenate([primal, -dual])
        factors, pivots, singular, self._solve = symmetric_factors(matrix.T, BLOCK * size)
        paired = pivots < 0  # a 2-by-2 pivot has one eigenvalue of each sign
        negative = np.count_nonzero((factors.diagonal() < 0) & ~paired)
        singular = singular or np.isnan(factors.diagonal()).any()
        return bool(not singular and negative + np.count_nonzero(paired) // 2 == dual.size)

    def solve(self, rhs: Array, roughly: bool = False) -> Array:
        if self._stiff is None:
            return self._solve(rhs)
        n = self._hessian.shape[0]
        top, bottom = rhs[:n], rhs[n:]
        top = top + (self._weights * bottom).dot(self._jacobian)
        kept = np.concatenate([top, bottom[self._stiff]])
        found = self._solve(kept)
        duals = self._weights * (self._jacobian.dot(found[:n]) - bottom)
        duals[self._stiff] = found[n:]
        return np.concatenate([found[:n], duals])

    def times(self, direction: Array) -> tuple[Array, Array]:
        return self._hessian.dot(direction), self._jacobian.dot(direction)

    def transposed_times(self, multipliers: Array) -> Array:
        return multipliers.dot(self._jacobian)
