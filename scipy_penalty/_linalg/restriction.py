"""Take the same rows and columns of one matrix after another, and scale them."""

from typing import Any

import numpy as np

from .._kernels import kernels
from .._types import Array, Indices, Matrix
from .arrays import have_one_pattern, rescaled, with_entries


class Restriction:
    """The map from A to ``diag(row_factors) @ A[rows][:, columns] @ diag(column_factors)``.

    None stands for all rows or all columns. A sparse pattern is worked through only when it is new.
    """

    def __init__(
        self,
        rows: Indices | None,
        columns: Indices | None,
        row_factors: Array,
        column_factors: Array,
    ) -> None:
        self._rows, self._columns, self._factors = rows, columns, (row_factors, column_factors)
        self._seen: Any = None

    def __call__(self, matrix: Matrix) -> Matrix:
        if type(matrix) is np.ndarray:
            return kernels.rescaled(self._part(matrix), *self._factors)
        if self._seen is None or not have_one_pattern(matrix, self._seen):
            places = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
            part = self._part(with_entries(matrix, places))
            self._source = part.data
            self._scales = rescaled(with_entries(part, np.ones(part.nnz)), *self._factors)
            self._transposed = self._scales.T
        self._seen = with_entries(matrix, matrix.data[:0].copy())  # only its pattern is needed
        return with_entries(self._scales, matrix.data.take(self._source) * self._scales.data)

    def both_ways(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """Return the result and its transpose."""
        found = self(matrix)
        if type(found) is np.ndarray:
            return found, found.T
        return found, with_entries(self._transposed, found.data)

    def _part(self, matrix: Matrix) -> Matrix:
        if self._rows is not None:
            matrix = matrix[self._rows]
        return matrix if self._columns is None else matrix[:, self._columns]
