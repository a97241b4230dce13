"""Add sparse matrices whose patterns seldom change from one sum to the next."""

import numpy as np
from scipy import sparse

from .._types import Matrix
from .arrays import distinct, have_one_pattern, with_entries


class RepeatedSum:
    """Merges the patterns only when they are new. Zeros stay stored, so the result's holds too."""

    def __init__(self) -> None:
        self._seen: list[Matrix] = []

    def __call__(self, terms: list[Matrix]) -> Matrix:
        """Return the sum of CSR matrices."""
        if len(terms) == 1:
            return terms[0]
        if len(terms) != len(self._seen) or not all(map(have_one_pattern, terms, self._seen)):
            self._merge(terms)
        entries = np.concatenate([term.data for term in terms])
        totals = np.bincount(self._slots, entries, self._pattern.indices.size)
        return with_entries(self._pattern, totals.astype(float, copy=False))

    def _merge(self, terms: list[Matrix]) -> None:
        rows, columns = shape = terms[0].shape
        starts = np.arange(rows + 1, dtype=np.int64) * columns
        keys = [np.repeat(starts[:-1], np.diff(term.indptr)) + term.indices for term in terms]
        found = distinct(every := np.concatenate(keys))
        self._slots = found.searchsorted(every)
        index = terms[0].indices.dtype
        parts = (found % columns).astype(index), found.searchsorted(starts).astype(index)
        pattern = sparse.csr_array((np.zeros(found.size), *parts), shape=shape)
        self._pattern, *self._seen = (with_entries(each, np.zeros(0)) for each in (pattern, *terms))
