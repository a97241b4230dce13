"""What the LDLᵀ factor of a sparse symmetric matrix will cost, from its pattern alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from .._compat import block_array, identity
from .._types import Array, Indices, Mask

SMALLEST_PART = 20_000  # rows: even a pattern that fills in completely is ordered in a moment


class Cost(NamedTuple):
    """The size of a factor."""

    entries: float
    work: float  # the sum of its columns' squared lengths, which is about its operations

    @classmethod
    def of_columns(cls, lengths: Array) -> "Cost":
        return cls(float(lengths.sum()), float(lengths.dot(lengths)))


def dense_rows(whole: Any) -> Mask:
    """Return the rows that belong last in any order, and that make finding one slow."""
    degrees = np.diff(whole.indptr)
    return degrees > max(50, 5 * np.sqrt(degrees.size))


class Band:
    """The pattern in an order that keeps it near the diagonal, which takes linear time to find.

    Attributes
    ----------
    cost : Cost
        That of filling the whole band. A good order costs no more, and on a grid far less.
    """

    def __init__(self, upper: Any) -> None:
        marks = np.ones(upper.nnz, dtype=bool)
        pattern = sparse.csr_array((marks, upper.indices, upper.indptr), shape=upper.shape)
        whole = pattern + pattern.T
        is_dense = dense_rows(whole)
        if borders := np.count_nonzero(is_dense):
            whole = whole[~is_dense][:, ~is_dense]
        self._whole, size = whole, whole.shape[0]
        self._order = reverse_cuthill_mckee(whole, True) if size else np.zeros(0, dtype=int)
        place = np.empty_like(self._order)
        place[self._order] = np.arange(size)
        firsts = np.minimum.reduceat(place[whole.indices], whole.indptr[:-1])
        begun = np.bincount(firsts, minlength=size).cumsum()  # rows, up to each column
        lengths = begun - np.arange(size, dtype=float) + borders
        self.cost = Cost.of_columns(np.append(lengths, np.arange(borders, 0, -1)))

    def growing_parts(self) -> Iterator[Any]:
        """Yield the upper triangles of connected parts that double in size, up to half of it.

        Ordering is quadratic in a pattern that fills in, but a part may show early that it does.
        """
        halvings = (self._order.size // SMALLEST_PART).bit_length() - 1
        for count in range(halvings, 0, -1):
            rows = self._order[-(self._order.size >> count) :]
            yield sparse.triu(self._whole[rows][:, rows], format="csc").astype(float)


def minimum_degree_cost(upper: Any) -> Cost:
    """Return the cost in an approximate minimum-degree order, using only SciPy."""
    order = _minimum_degree_order(upper)
    below = sparse.tril((upper + upper.T)[order][:, order], -1, format="csc")
    return Cost.of_columns(_column_lengths(below))


def _minimum_degree_order(upper: Any) -> Indices:
    """SuperLU orders the columns of M to suit MᵀM, so give it an M with one row for each edge.

    An incomplete factorisation that drops everything is the only way to ask for the order alone.
    """
    size, edges = upper.shape[0], sparse.triu(upper, 1, format="coo")
    places = np.tile(np.arange(edges.nnz), 2), np.concatenate([edges.row, edges.col])
    incidence = sparse.csc_array((np.ones(2 * edges.nnz), places), shape=(edges.nnz, size))
    blocks = [[identity(size), None], [incidence, identity(edges.nnz)]]
    square = block_array(blocks, "csc")
    factors = spilu(square, np.inf, 1, diag_pivot_thresh=0.0, relax=1, panel_size=1)
    return np.argsort(factors.perm_c[:size])


def _column_lengths(below: Any) -> Array:
    """Eliminate symbolically: each column passes its rows on to the first of them."""
    rows, starts = below.indices, below.indptr.tolist()
    lengths = np.ones(below.shape[0])
    passed: dict[int, set[int]] = {}
    for column in range(lengths.size):
        own = passed.pop(column, set())
        own.update(rows[starts[column] : starts[column + 1]].tolist())
        own.discard(column)
        if own:
            lengths[column] += len(own)
            parent = column + 1 if column + 1 in own else min(own)
            smaller, passed[parent] = sorted([own, passed.get(parent, set())], key=len)
            passed[parent] |= smaller
    return lengths
