"""A vector of expressions as functions of NumPy arrays: its values, Jacobian and Hessian."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._linalg.arrays import with_entries
from ..._types import Array, Matrix
from .expressions import casadi

FEW_DENSE_ROWS = 10  # of a Hessian; each costs one sweep more


class _Evaluator:
    """Calls a CasADi function on buffers, which is many times quicker than on its own matrices."""

    def __init__(self, inputs: list[Any], output: Any) -> None:
        self._function = casadi().Function("f", inputs, [output])
        self._open()

    def _open(self) -> None:
        function, self._lock = self._function, threading.Lock()
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self._output = np.zeros(function.nnz_out(0))
        for k, array in enumerate(self._inputs):
            self._buffer.set_arg(k, memoryview(array))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(self._output))  # type: ignore[arg-type]

    def __call__(self, *inputs: Array) -> Array:
        with self._lock:
            for array, given in zip(self._inputs, inputs, strict=True):
                array[:] = given
            self._run()
            return self._output + np.nan if self._buffer.ret() else self._output.copy()

    def __getstate__(self) -> Any:
        return self._function

    def __setstate__(self, function: Any) -> None:
        self._function = function
        self._open()


class Graph:
    """Builds each derivative when it is first asked for."""

    def __init__(self, symbols: Any, outputs: Any) -> None:
        self._symbols, self._outputs = symbols, casadi().densify(outputs)
        self.shape: tuple[int, int] = outputs.numel(), symbols.numel()

    def __reduce__(self) -> tuple[Any, ...]:
        """Expressions pickle only as parts of a function."""
        return _restored, (casadi().Function("f", [self._symbols], [self._outputs]),)

    @cached_property
    def values(self) -> _Evaluator:
        return _Evaluator([self._symbols], self._outputs)

    def jacobian(self, x: Array) -> Matrix:
        """Return it in CSR form."""
        evaluate, pattern = self._jacobian
        return with_entries(pattern, evaluate(x))

    def hessian(self, x: Array, weights: Array) -> Matrix:
        """Return that of ``weights @ values``, in CSR form."""
        evaluate, pattern = self._hessian
        return with_entries(pattern, evaluate(x, weights))

    @cached_property
    def curvature(self) -> tuple[int, int]:
        """The entries of the Hessian, and about how many sweeps of the graph it takes."""
        pattern = casadi().jacobian_sparsity(self._weighted[1], self._symbols)
        widths = np.sort(np.diff(pattern.colind()))
        dense = np.arange(min(FEW_DENSE_ROWS, widths.size - 1) + 1)
        return pattern.nnz(), int((widths[::-1][dense] + dense).min())

    @cached_property
    def _weighted(self) -> tuple[Any, Any]:
        """The symbols of the weights, and the gradient of the weighted sum."""
        ca = casadi()
        weights = type(self._symbols).sym("weights", self.shape[0])
        return weights, ca.gradient(ca.dot(weights, self._outputs), self._symbols)

    @cached_property
    def _jacobian(self) -> tuple[_Evaluator, Matrix]:
        ca = casadi()
        if self.shape[0] == 1:
            transposed = ca.gradient(self._outputs, self._symbols)
        else:
            transposed = ca.jacobian(self._outputs, self._symbols).T
        return _Evaluator([self._symbols], transposed), _transposed_pattern(transposed)

    @cached_property
    def _hessian(self) -> tuple[_Evaluator, Matrix]:
        weights, gradient = self._weighted
        matrix = casadi().jacobian(gradient, self._symbols, {"symmetric": True})
        return _Evaluator([self._symbols, weights], matrix), _transposed_pattern(matrix)


def _restored(function: Any) -> Graph:
    symbols = function.sx_in(0) if function.is_a("SXFunction") else function.mx_in(0)
    return Graph(symbols, function.call([symbols], True, False)[0])


def _transposed_pattern(matrix: Any) -> Matrix:
    """CasADi stores by columns, so this is the pattern of the transpose by rows."""
    pattern = matrix.sparsity()
    starts, places = (np.array(each, dtype=np.int32) for each in (pattern.colind(), pattern.row()))
    return sparse.csr_array((np.zeros(places.size), places, starts), shape=pattern.shape[::-1])
