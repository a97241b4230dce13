"""A sparse Hessian learnt from the steps alone, so that it costs no evaluations.

A row that depends nonlinearly on k variables has a Hessian of k by k, and each step gives k
equations for it. This is the partitioned update of Griewank and Toint (1982), with the parts read
off the entries of the Jacobian that change. Many parts are sums of terms in one variable each, and
one step shows all their curvature. So wherever a diagonal foretells a step better, it is used.
"""

import numpy as np
from scipy import sparse

from ..._linalg.arrays import distinct, largest, with_entries
from ..._linalg.sparse_kkt import SparseHessian
from ..._types import ROUNDING, Array, Indices, Mask, Matrix
from ..scaling import GRADIENT_NORM, Point
from .quasi_newton import FIRST_CURVATURE, LimitedMemory

WIDEST_PART = 20  # variables: a wider row is learnt with the objective
LEAST_COSINE = 1e-3  # between a move and what it shows to be missing, for a rank-one update
STILL = 1e-9  # of the longest: a variable that moved less says nothing of its own curvature
UNCHANGED = ROUNDING * GRADIENT_NORM  # a change in the Jacobian that is only rounding
BETTER = 0.5  # of a row's error: what a diagonal's must be below to replace its estimate


def _totals(places: Indices, terms: Array, size: int) -> Array:
    return np.bincount(places, terms, size).astype(float, copy=False)


def _quotients(change: Array, move: Array, earlier: Array) -> Array:
    """Return the diagonal that explains a change, with the earlier entries where nothing moved."""
    return np.divide(change, move, out=earlier.copy(), where=np.abs(move) > STILL * largest(move))


class RowCurvatures:
    """A symmetric rank-one estimate of each narrow row's Hessian.

    Attributes
    ----------
    is_wide : ndarray of bool
        The rows that are left out.
    """

    def __init__(self, rows: int, size: int, error: float = UNCHANGED) -> None:
        self._error = error
        self._size, self.is_wide = size, np.zeros(rows, dtype=bool)
        self._keys: Indices = np.zeros(0, dtype=np.int64)  # row * size + column, sorted
        self._left = self._right = self._keys  # the two keys behind each second derivative
        self._values = self._diagonal = np.zeros(0)
        self._include(self._keys)

    def update(self, move: Array, changes: Matrix) -> None:
        """Learn from a move and the change of the Jacobian along it, in COO form."""
        change, moves = self._gathered(changes), move[self._columns]
        rows, left, right = self._rows, self._left, self._right
        missing = change - _totals(left, self._values * moves[right], moves.size)
        excess, squares, lengths, diagonal_squares = (
            _totals(rows, terms, self.is_wide.size)
            for terms in (
                missing * moves, missing**2, moves**2, (change - self._diagonal * moves) ** 2
            )
        )  # fmt: skip
        is_telling = (excess**2 > LEAST_COSINE**2 * squares * lengths) & (squares > self._error**2)
        factors = is_telling / np.where(is_telling, excess, 1.0)
        self._values += (factors[rows] * missing)[left] * missing[right]
        self._diagonal = _quotients(change, moves, self._diagonal)
        is_separable = (diagonal_squares < BETTER**2 * squares)[rows][left]
        self._values[is_separable] = (self._diagonal[left] * (left == right))[is_separable]

    def matrix(self, weights: Array, diagonal: Array) -> Matrix:
        """Return the weighted sum of the rows' Hessians, plus a diagonal."""
        terms = np.concatenate([weights[self._rows][self._left] * self._values, diagonal])
        return with_entries(self._pattern, _totals(self._slots, terms, 0))

    def _gathered(self, changes: Matrix) -> Array:
        """Return the change at each key, after adding keys for entries that are new."""
        counts = (np.abs(changes.data) > self._error) & ~self.is_wide[changes.row]
        keys = changes.row[counts].astype(np.int64) * self._size + changes.col[counts]
        places = self._keys.searchsorted(keys)
        if (np.append(self._keys, -1)[places] != keys).any():
            self._include(keys)
            return self._gathered(changes)
        return _totals(places, changes.data[counts], self._keys.size)

    def _include(self, found: Indices) -> None:
        """Widen the parts to hold these keys, and keep what has been learnt."""
        size, keys = self._size, distinct(np.concatenate([self._keys, found]))
        widths = np.bincount(keys // size, minlength=self.is_wide.size)
        self.is_wide |= widths > WIDEST_PART
        keys, widths = keys[~self.is_wide[keys // size]], widths * ~self.is_wide
        self._rows, self._columns = np.divmod(keys, size)
        # Pair each key with every key of its row.
        repeats, row_starts = widths[self._rows], (widths.cumsum() - widths)[self._rows]
        offsets = repeats.cumsum() - repeats - row_starts  # of a pair's place from its right key
        left = np.repeat(np.arange(keys.size), repeats)
        right = np.arange(left.size) - offsets[left]

        values, diagonal = np.zeros(left.size), np.zeros(keys.size)
        moved, is_kept = keys.searchsorted(self._keys), ~self.is_wide[self._keys // size]
        pairs = is_kept[self._left]
        values[offsets[moved[self._left[pairs]]] + moved[self._right[pairs]]] = self._values[pairs]
        diagonal[moved[is_kept]] = self._diagonal[is_kept]
        self._keys, self._left, self._right = keys, left, right
        self._values, self._diagonal = values, diagonal

        places = self._columns[left] * size + self._columns[right]
        places = np.concatenate([places, np.arange(size) * (size + 1)])
        places, self._slots = np.unique(places, return_inverse=True)
        parts = places.astype(float), places % size, places.searchsorted(np.arange(size + 1) * size)
        self._pattern = sparse.csr_array(parts, shape=(size, size))


class Secants:
    """The Hessian of the terms that lack one: by parts for narrow rows, and whole for the rest.

    The rest is diagonal or limited-memory BFGS, whichever foretold the last step better.
    """

    def __init__(self, size: int, lacking: Mask, lacks_objective: bool, error: float) -> None:
        """A derivative that changes by less than `error` has not changed."""
        self._error = error
        self._lacking, self._lacks_objective = lacking, lacks_objective
        self._rows, self._memory = RowCurvatures(lacking.size, size, error), LimitedMemory(size)
        self._diagonal = np.full(size, FIRST_CURVATURE * lacks_objective)
        self._is_diagonal = True

    def hessian(self, point: Point, multipliers: Array) -> SparseHessian:
        if self._is_diagonal:
            return SparseHessian(self._rows.matrix(-multipliers, self._diagonal))
        rest = self._memory.hessian(point, multipliers)
        matrix = self._rows.matrix(-multipliers, rest.matrix.diagonal())
        return SparseHessian(matrix, rest.vectors, rest.signs)

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        move, changes = later.x - earlier.x, (later.jacobian - earlier.jacobian).tocoo()
        changes.data *= self._lacking[changes.row]
        self._rows.update(move, changes)
        change = (later.gradient - earlier.gradient) * self._lacks_objective
        if self._rows.is_wide.any():
            change -= (multipliers * self._rows.is_wide) @ changes
        change[np.abs(change) <= self._error] = 0.0
        guesses = self._diagonal * move, self._memory.hessian(later, multipliers).dot(move)
        diagonal_error, memory_error = (np.linalg.norm(guess - change) for guess in guesses)
        self._is_diagonal = bool(diagonal_error < memory_error or not change.any())
        self._diagonal = _quotients(change, move, self._diagonal)
        self._memory.learn(move, change)
