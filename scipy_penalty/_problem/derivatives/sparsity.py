"""Find which inputs each output depends on, and which inputs can be differenced together."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..._types import Array, Indices, Mask, Matrix

GROUPS_PER_CANDIDATE = 1.5  # enough groups that most false candidates fall into a quiet one


def detect_pattern(
    changed: Callable[[Mask], Mask], shape: tuple[int, int], widest: int, most_dense: int = 0
) -> tuple[Matrix, Indices] | None:
    """Find a Jacobian's pattern by group testing, in about ``3 k log2(n)`` probes for k a row.

    Columns start as one block. Each round halves the blocks and deals them into groups, moves
    one group at a time, and drops the (row, block) candidates whose row did not respond. Blocks
    that share a group can only add candidates, which later rounds deal apart again.

    Parameters
    ----------
    changed : callable
        Moves the variables in a mask and returns the mask of the outputs that changed.
    widest : int
        A row with more entries than this is dense: it is left out of the pattern.
    most_dense : int
        Give up and return None beyond this many dense rows.

    Returns
    -------
    pattern, dense_rows
    """
    count, n = shape
    rows, blocks = np.arange(count, dtype=np.int32), np.zeros(count, dtype=np.int32)
    columns = np.arange(n, dtype=np.int32)
    is_dense = np.zeros(count, dtype=bool)
    level, groups, settled = (n - 1).bit_length(), 0, False
    while rows.size and not settled:
        if splitting := level > 0:
            level -= 1
            rows, blocks = np.repeat(rows, 2), np.repeat(blocks << 1, 2)
            blocks[1::2] += 1
            exists = blocks <= (n - 1) >> level
            rows, blocks = rows[exists], blocks[exists]
        wanted = int(GROUPS_PER_CANDIDATE * np.bincount(rows).max())
        groups = _prime_from(wanted if splitting else max(wanted, groups + 1), other_than=groups)
        group_of = (columns >> level) % groups
        responded = np.array([changed(group_of == group) for group in range(group_of.max() + 1)])
        alive = responded[blocks % groups, rows]
        settled = not splitting and bool(alive.all())
        is_dense |= np.bincount(rows[alive], minlength=count) > widest
        if np.count_nonzero(is_dense) > most_dense:
            return None
        alive &= ~is_dense[rows]
        rows, blocks = rows[alive], blocks[alive]
    pattern = sparse.csr_array((np.ones(rows.size, dtype=bool), (rows, blocks)), shape=shape)
    return pattern, np.flatnonzero(is_dense)


def _prime_from(number: int, other_than: int) -> int:
    """Blocks that collide modulo one prime seldom collide modulo another."""
    number = max(number, 2)
    while number == other_than or any(number % k == 0 for k in range(2, int(number**0.5) + 1)):
        number += 1
    return number


class Colouring:
    """Groups of columns that share no row, so that one difference serves a whole group.

    This is the greedy method of Curtis, Powell and Reid (1974).
    """

    def __init__(self, pattern: Matrix) -> None:
        self.pattern = sparse.csr_array(pattern, dtype=bool, copy=True)
        self.pattern.sum_duplicates()
        self.pattern.eliminate_zeros()
        self.rows = np.repeat(np.arange(pattern.shape[0]), np.diff(self.pattern.indptr))
        self.columns = self.pattern.indices
        self.colours = self._colour(self.pattern.tocsc())
        self.count = int(self.colours.max(initial=-1)) + 1

    @staticmethod
    def _colour(by_column: Matrix) -> Indices:
        starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
        taken = [0] * by_column.shape[0]  # for each row, a bit for each colour that it has met
        colours = [-1] * by_column.shape[1]  # an empty column needs no difference
        for column in np.flatnonzero(np.diff(by_column.indptr)).tolist():
            touched = rows[starts[column] : starts[column + 1]]
            forbidden = 0
            for row in touched:
                forbidden |= taken[row]
            lowest_free = ~forbidden & (forbidden + 1)
            for row in touched:
                taken[row] |= lowest_free
            colours[column] = lowest_free.bit_length() - 1
        return np.array(colours)

    def entries(self, changes: Array) -> Array:
        """Return each entry of the pattern from ``changes[colour, row]``."""
        return changes[self.colours[self.columns], self.rows] if self.count else np.zeros(0)

    def matrix(self, entries: Array) -> Matrix:
        """Return the CSR matrix with these entries."""
        parts = entries, self.columns, self.pattern.indptr
        return sparse.csr_array(parts, shape=self.pattern.shape)
