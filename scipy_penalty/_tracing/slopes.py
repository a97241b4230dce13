"""Derivatives at ties and at bounds, as limits from a generic direction that points into the box.

At a tie each `max` or `where` would choose its piece alone, and together they may give a slope that
the function has nowhere. A few roundings away they all agree, and no ``0 * inf`` is left.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.arrays import all_finite, irregular
from .._types import EPSILON, ROUNDING, Array, Matrix

DIFFERENCE_STEP = EPSILON**0.5  # relative, for a derivative that is undefined beside x too
MAX_DIFFERENCED_COLUMNS = 2000


def beside(x: Array, lengths: Array, box: tuple[Array, Array], side: int) -> Array:
    """Return x moved up by about these lengths, or down if `side` is -1, but always inwards.

    The two sides break a tie in opposite ways, even between variables that are on their bounds.
    """
    shares = irregular(x.size)
    moved = x + side * lengths * shares
    is_outside = (moved < box[0]) | (moved > box[1])
    return np.clip(np.where(is_outside, x - side * lengths * (1.4 - shares), moved), *box)


@dataclass(frozen=True)
class OneSided:
    """Gives the derivatives of `source`, which has `values`, `jacobian` and `hessian`.

    `units` holds the magnitude that a variable is taken to have while it is zero.
    """

    source: Any
    is_piecewise: bool
    box: tuple[Array, Array]
    units: Array

    def values(self, x: Array) -> Array:
        return self.source.values(x)

    def jacobian(self, x: Array) -> Matrix:
        for side in (1, -1) if self.is_piecewise else (0, 1, -1):
            matrix = self.source.jacobian(self._nudged(x, side))
            if all_finite(matrix.data if sparse.issparse(matrix) else matrix):
                return matrix
        return self._differenced_where_undefined(sparse.csr_array(matrix), x)

    def hessian(self, x: Array, weights: Array) -> Matrix:
        return self.source.hessian(self._nudged(x, int(self.is_piecewise)), weights)

    def _nudged(self, x: Array, side: int) -> Array:
        if not side:
            return x
        return beside(x, ROUNDING * np.where(x == 0, self.units, np.abs(x)), self.box, side)

    def _differenced_where_undefined(self, matrix: Matrix, x: Array) -> Matrix:
        """The chain rule gives NaN wherever a piece that is not taken has no derivative."""
        values, columns = self.values(x), np.unique(matrix.indices[~np.isfinite(matrix.data)])
        if not all_finite(values) or columns.size > MAX_DIFFERENCED_COLUMNS:
            return matrix
        rows = np.repeat(np.arange(values.size), np.diff(matrix.indptr))
        for side in 1, -1:
            targets = beside(x, DIFFERENCE_STEP * np.maximum(np.abs(x), self.units), self.box, side)
            for column in np.unique(matrix.indices[~np.isfinite(matrix.data)]).tolist():
                is_due = ~np.isfinite(matrix.data) & (matrix.indices == column)
                moved = x.copy()
                moved[column] = targets[column]
                step = moved[column] - x[column] or np.inf  # a fixed variable has no slope
                matrix.data[is_due] = ((self.values(moved) - values) / step)[rows[is_due]]
        return matrix
