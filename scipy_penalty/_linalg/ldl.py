"""Sparse LDLᵀ without pivoting, for a fixed pattern: by qdldl if installed, else by SuperLU."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._types import Array, Indices

NO_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Factoriser(Protocol):
    def factorise(self, upper: Any) -> int:
        """Factorise from the upper triangle (CSC). Return the count of positive pivots, or -1."""

    def solve(self, rhs: Array) -> Array:
        """Return the solution for one right-hand side."""


def factoriser() -> Factoriser:
    """Return the fastest factoriser installed. It serves one pattern."""
    try:
        import qdldl
    except ImportError:
        return _SuperLU()
    return _Qdldl(qdldl.Solver)


def _positives(pivots: Array) -> int:
    usable = np.isfinite(pivots).all() and pivots.all()
    return int(np.count_nonzero(pivots > 0)) if usable else -1


class _Qdldl:
    def __init__(self, make: Any) -> None:
        self._make = make
        self._solver: Any = None

    def factorise(self, upper: Any) -> int:
        try:
            if self._solver is None:
                self._solver = self._make(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except RuntimeError:  # a zero pivot
            return -1
        return _positives(self._solver.factors()[1])

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)


class _SuperLU:
    """Orders once, then factorises the permuted matrix as it stands."""

    def __init__(self) -> None:
        self._matrix: Any = None

    def _analyse(self, upper: Any) -> None:
        numbered = sparse.csc_array((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr))
        whole = (numbered + sparse.triu(numbered, 1).T).tocsc()
        self._order = _fill_reducing_order(whole)
        self._matrix = whole[self._order][:, self._order].tocsc()
        self._matrix.sort_indices()
        self._source = self._matrix.data.astype(np.intp) - 1

    def factorise(self, upper: Any) -> int:
        if self._matrix is None:
            self._analyse(upper)
        self._matrix.data = upper.data[self._source]
        try:
            self._factors = splu(self._matrix, "NATURAL", relax=1, panel_size=1, **NO_PIVOTING)
        except RuntimeError:  # a zero pivot
            return -1
        if not np.array_equal(self._factors.perm_r, self._factors.perm_c):
            return -1
        return _positives(self._factors.U.diagonal())

    def solve(self, rhs: Array) -> Array:
        solution = np.empty_like(rhs)
        solution[self._order] = self._factors.solve(rhs[self._order])
        return solution


def _fill_reducing_order(whole: Any) -> Indices:
    """Return SuperLU's minimum-degree order, with dense rows last: it is quadratic in them."""
    degrees = np.diff(whole.indptr)
    is_dense = degrees > max(50, 5 * np.sqrt(degrees.size))
    light = np.flatnonzero(~is_dense)
    if light.size:
        pattern = whole[light][:, light].astype(bool).astype(float)
        dominant = (pattern + sparse.diags_array(degrees[light] + 1.0)).tocsc()
        light = light[np.argsort(splu(dominant, "MMD_AT_PLUS_A", **NO_PIVOTING).perm_c)]
    return np.concatenate([light, np.flatnonzero(is_dense)])
