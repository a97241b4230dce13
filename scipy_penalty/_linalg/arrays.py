"""Operations that treat dense and sparse matrices alike, or that NumPy does slowly when small."""

import copy

import numpy as np

from .._kernels import kernels
from .._types import Array, Indices, Matrix

MAX_ENTRIES = 250_000_000  # 2 GB a copy, and a solve holds several copies

all_finite, clipped, dot, filled = kernels.all_finite, kernels.clipped, kernels.dot, kernels.filled
greatest, largest, outside, room = kernels.greatest, kernels.largest, kernels.outside, kernels.room


def any_finite(lower: Array, upper: Array) -> bool:
    """Return whether there is any finite limit."""
    return lower.item(lower.argmax()) > -np.inf or upper.item(upper.argmin()) < np.inf


def inward(x: Array, lower: Array, upper: Array) -> Array:
    """Return the sign of a move away from the nearer limit, for each entry."""
    return np.where(upper - x < x - lower, -1.0, 1.0)


def dense(matrix: Matrix) -> Array:
    """Return the matrix as an ndarray."""
    return matrix if type(matrix) is np.ndarray else matrix.toarray()


def stored(matrix: Matrix) -> int:
    """Return the number of entries that a sparse form of the matrix would hold."""
    return int(np.count_nonzero(matrix) if type(matrix) is np.ndarray else matrix.nnz)


def rescaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return ``diag(rows) @ matrix @ diag(columns)``, keeping explicit zeros."""
    if type(matrix) is np.ndarray:
        return kernels.rescaled(matrix, rows, columns)
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return with_entries(matrix, data)


def with_entries(pattern: Matrix, entries: Array) -> Matrix:
    """Return a sparse matrix that shares another's indices, without checking them all again."""
    matrix = copy.copy(pattern)
    matrix.data = entries
    return matrix


def have_one_pattern(one: Matrix, other: Matrix) -> bool:
    """Return whether two CSR matrices store their entries in the same places."""
    pairs = (one.indptr, other.indptr), (one.indices, other.indices)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)


def row_maxima(matrix: Matrix, weights: Array) -> Array:
    """Return the largest magnitude in each row of ``matrix @ diag(weights)``."""
    if type(matrix) is np.ndarray:
        return kernels.row_maxima(matrix, weights)
    maxima = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    entries = np.abs(matrix.data * weights[matrix.indices])
    maxima[filled] = np.maximum.reduceat(entries, matrix.indptr[:-1][filled])
    return maxima


def column_maxima(matrix: Matrix, weights: Array) -> Array:
    """Return the largest magnitude in each column of ``diag(weights) @ matrix``."""
    return row_maxima(matrix.T if type(matrix) is np.ndarray else matrix.T.tocsr(), weights)


def unit_vector(size: int, index: int) -> Array:
    """Return a column of the identity."""
    return np.eye(1, size, index)[0]


def distinct(keys: Indices) -> Indices:
    """Return the sorted distinct keys; where they come in sorted runs, far faster than NumPy."""
    keys = np.sort(keys, kind="stable")
    return np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]])


def check_fits(what: str, rows: int, columns: int, remedy: str) -> None:
    """Raise MemoryError before a dense matrix that is too large is allocated."""
    if rows * columns > MAX_ENTRIES:
        raise MemoryError(
            f"{what} is a dense {rows:,} by {columns:,} matrix of {8e-9 * rows * columns:.3g} GB; "
            f"the limit is {MAX_ENTRIES:,} entries. {remedy}"
        )


def irregular(size: int, seed: int = 0) -> Array:
    """Return numbers between 0.5 and 0.9 that follow no pattern that a problem could share.

    They repeat from run to run, and cost a tenth of what starting a generator does.
    """
    if seed + size <= _FIRST_IRREGULAR.size:
        return _FIRST_IRREGULAR[seed : seed + size].copy()
    return _scattered(seed, size)


def centred(size: int, seed: int = 0) -> Array:
    """Return `irregular` numbers that lie between -0.2 and 0.2."""
    return irregular(size, seed) - 0.7


def _scattered(first: int, size: int) -> Array:
    return 0.5 + (1e4 * np.sin(np.arange(first + 1.0, first + 1.0 + size))) % 0.4


_FIRST_IRREGULAR = _scattered(0, 512)  # all that a small problem needs
