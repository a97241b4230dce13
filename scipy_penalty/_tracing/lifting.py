"""The smooth form of a problem: each kink that allows it is a new variable with its own rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.arrays import dense
from .._problem.evaluation.function import Function
from .._types import Array, Indices, Matrix
from .graphs.expressions import expressions
from .graphs.graph import Graph
from .graphs.kinks import Lifts
from .graphs.program import Program


class Lifted:
    """A function in x and its own new variables.

    Attributes
    ----------
    graph, rows : Graph
        Its values, and the new rows, which must be nonnegative.
    """

    def __init__(self, program: Program, lifts: Lifts) -> None:
        self.least = lifts.least
        self.graph = Graph(*expressions(program, program.outputs, lifts.slots))
        symbols, pieces = expressions(program, lifts.pieces, lifts.slots)
        self.rows = Graph(symbols, symbols[(program.variables + lifts.owners).tolist()] - pieces)
        self._kinks = Graph(*expressions(program, lifts.slots))

    def start(self, x: Array) -> Array:
        """Return the new variables' values at which the function is as it was."""
        return np.fmax(self._kinks.values(x), self.least)


@dataclass(frozen=True)
class Placed:
    """A function of some of the `size` variables, as a function of them all.

    `source` has `values`, `jacobian` and `hessian`. Its matrices are made dense unless `is_sparse`.
    """

    source: Any
    columns: Indices
    size: int
    is_sparse: bool

    def values(self, z: Array) -> Array:
        if z.ndim == 2:  # with `vectorized`, a column for each point
            return np.column_stack([self.values(column) for column in z.T])
        return self.source.values(z[self.columns])

    def jacobian(self, z: Array) -> Matrix:
        return self._widened(self.source.jacobian(z[self.columns]))

    def hessian(self, z: Array, weights: Any = (1.0,)) -> Matrix:
        matrix = self.source.hessian(z[self.columns], np.asarray(weights))
        if self.columns.size < self.size:
            counts = np.zeros(self.size + 1, dtype=np.int32)
            counts[self.columns + 1] = np.diff(matrix.indptr)
            parts = matrix.data, matrix.indices, counts.cumsum(dtype=np.int32)
            matrix = sparse.csr_array(parts, shape=(self.size, self.columns.size))
        return self._widened(matrix)

    def _widened(self, matrix: Matrix) -> Matrix:
        if self.columns.size < self.size:
            matrix = matrix if sparse.issparse(matrix) else sparse.csr_array(matrix)
            parts = matrix.data, self.columns[matrix.indices].astype(np.int32), matrix.indptr
            matrix = sparse.csr_array(parts, shape=(matrix.shape[0], self.size))
        return matrix if self.is_sparse else dense(matrix)


class OfFirst:
    """An untraced function of the first n variables. A move of the others costs it no call."""

    def __init__(self, function: Function, n: int) -> None:
        self._fun, self._args, self._n = function.fun, function.args, n
        self._latest: tuple[bytes, Any] = b"", None

    def __call__(self, z: Array) -> Any:
        x, latest = z[: self._n], self._latest
        if x.tobytes() != latest[0]:
            self._latest = latest = x.tobytes(), np.array(self._fun(x, *self._args))
        return latest[1]
