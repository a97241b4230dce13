"""The Newton matrix ``[H + P, J.T; J, -D]`` in sparse form, with P and D diagonal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array, Indices, Matrix
from .arrays import distinct, have_one_pattern, largest, with_entries
from .ldl import factoriser

LEAST_PIVOT = 1e-10  # added to D, since the factorisation cannot pivot; refinement takes it out
REFINEMENTS = 4
REFINED = 1e-6  # relative residual at which refinement stops: the next Newton step mends the rest


@dataclass(slots=True)
class SparseHessian:
    """A symmetric CSR matrix plus ``vectors.T @ diag(signs) @ vectors``, of low rank."""

    matrix: Matrix
    vectors: Array | None = None
    signs: Array | None = None

    def dot(self, vector: Array) -> Array:
        product = self.matrix @ vector
        if self.vectors is not None:
            product += (self.signs * self.vectors.dot(vector)).dot(self.vectors)
        return product


def _keys(starts: Indices, rows: Indices, first: int, size: int) -> Indices:
    """Return ``column * size + row`` for compressed columns that are numbered from `first`."""
    columns = np.arange(first, first + starts.size - 1, dtype=np.int64)
    return np.repeat(columns * size, np.diff(starts)) + rows


class SparseKKT:
    """LDLᵀ factors of a quasi-definite matrix, analysed again only when the pattern grows.

    The low-rank part of H borders the matrix as dense columns, so nothing of size n² is formed.
    """

    def __init__(self, seconds_left: Callable[[], float] = lambda: np.inf) -> None:
        self._seconds_left = seconds_left
        self._patterns: list[Matrix] = []
        self._size = 0
        self._upper: Any = None
        self._has_inertia = False

    def load(self, hessian: SparseHessian, jacobian: Matrix) -> None:
        """Set H and J."""
        self._added: Array = np.zeros(0)
        self._hessian, self._jacobian = hessian, jacobian
        self._signs = np.zeros(0) if hessian.signs is None else hessian.signs
        matrix = hessian.matrix
        patterns = [matrix, jacobian]
        size = sum(jacobian.shape) + self._signs.size
        if size != self._size or not all(map(have_one_pattern, patterns, self._patterns)):
            self._locate(matrix, jacobian, size)
            self._transposed = jacobian.T
        self._patterns, self._transposed = patterns, with_entries(self._transposed, jacobian.data)
        data = self._upper.data
        data[:] = 0.0
        data[self._hessian_slots] = matrix.data[self._in_triangle]
        data[self._jacobian_slots] = jacobian.data
        self._diagonal = data[self._diagonal_slots]
        if hessian.vectors is not None:
            border = data[self._upper.indptr[sum(jacobian.shape)] :].reshape(self._signs.size, -1)
            border[:, :-1], border[:, -1] = hessian.vectors, -self._signs

    def _locate(self, hessian: Matrix, jacobian: Matrix, size: int) -> None:
        """Find each entry's place in the upper triangle, which holds every pattern seen so far."""
        m, n = jacobian.shape
        hessian_keys = _keys(hessian.indptr, hessian.indices, 0, size)
        self._in_triangle = hessian.indices <= hessian_keys // size
        hessian_keys = hessian_keys[self._in_triangle]
        jacobian_keys = _keys(jacobian.indptr, jacobian.indices, n, size)
        if size != self._size:
            border = np.arange(n + m, size)[:, None] * size + np.arange(n)
            held = np.concatenate([np.arange(size) * (size + 1), border.ravel()])
        else:
            held = _keys(self._upper.indptr, self._upper.indices, 0, size)
        keys = distinct(np.concatenate([held, hessian_keys, jacobian_keys]))
        if size != self._size or keys.size > held.size:
            self._size = size
            starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
            parts = np.zeros(keys.size), (keys % size).astype(np.int32), starts
            self._upper = sparse.csc_array(parts, shape=(size, size))
            self._diagonal_slots = starts[1 : n + m + 1].astype(np.intp) - 1
            self._factoriser = factoriser(self._seconds_left)
        self._hessian_slots = keys.searchsorted(hessian_keys).astype(np.int32)
        self._jacobian_slots = keys.searchsorted(jacobian_keys).astype(np.int32)

    def factorise(self, primal: Array, dual: Array) -> bool:
        """Factorise with these diagonals. Return whether the inertia is that of a minimum."""
        added = np.concatenate([primal, -dual])
        if np.array_equal(added, self._added):  # as when only mu has changed
            return self._has_inertia
        guarded = np.concatenate([primal, -np.maximum(dual, LEAST_PIVOT)])
        self._upper.data[self._diagonal_slots] = self._diagonal + guarded
        positive = self._factoriser.factorise(self._upper)
        self._added = added
        self._has_inertia = bool(positive == primal.size + np.count_nonzero(self._signs < 0))
        return self._has_inertia

    def solve(self, rhs: Array, roughly: bool = False) -> Array:
        """Return the solution for one right-hand side, refined iteratively unless `roughly`."""
        solution = self._solve_once(rhs)
        if roughly:
            return solution
        residual = rhs - self._product(solution)
        error, enough = largest(residual), REFINED * largest(rhs)
        for _ in range(REFINEMENTS):
            if error <= enough:
                break
            refined = solution + self._solve_once(residual)
            residual = rhs - self._product(refined)
            error, earlier = largest(residual), error
            if error < earlier:
                solution = refined
            if not error < 0.5 * earlier:
                break
        return solution

    def times(self, direction: Array) -> tuple[Array, Array]:
        """Return ``H @ direction`` and ``J @ direction``."""
        return self._hessian.dot(direction), self._jacobian @ direction

    def transposed_times(self, multipliers: Array) -> Array:
        """Return ``J.T @ multipliers``."""
        return self._transposed @ multipliers

    def _solve_once(self, rhs: Array) -> Array:
        if not self._signs.size:
            return self._factoriser.solve(rhs)
        return self._factoriser.solve(np.append(rhs, np.zeros(self._signs.size)))[: rhs.size]

    def _product(self, vector: Array) -> Array:
        n = self._jacobian.shape[1]
        product = self._added * vector
        product[:n] += self._hessian.dot(vector[:n]) + self._transposed @ vector[n:]
        product[n:] += self._jacobian @ vector[:n]
        return product
