"""Write a program as CasADi's expressions."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._extras import import_extra
from ..._types import Indices, Matrix
from .program import Batch, Program

SCALAR_LIMIT = 12.0  # numbers in the mean batch, below which one node for each number is quicker


def casadi() -> Any:
    return import_extra("casadi", "trace", "The option `trace`")


def expressions(
    program: Program, wanted: Indices, lifted: Indices | None = None
) -> tuple[Any, Any]:
    """Return symbols for the variables and any `lifted` slots, and the `wanted` slots in them."""
    ca = casadi()
    batches = program.needed_for(wanted, lifted)
    work = sum(
        b.data.size if b.operation in ("dense", "linear") else b.arguments.size for b in batches
    )
    is_scalar = work < SCALAR_LIMIT * len(batches) and all(b.operation != "solve" for b in batches)
    given = np.append(np.arange(program.variables), () if lifted is None else lifted).astype(int)
    symbols = (ca.SX if is_scalar else ca.MX).sym("x", given.size)
    slots = _Slots(ca, program)
    slots.put(given, symbols)
    for batch in batches:
        slots.put(batch.outputs, _expression(ca, batch, slots))
    return symbols, type(symbols)(slots.get(wanted))


class _Slots:
    """Knows which entry of which expression each slot is."""

    def __init__(self, ca: Any, program: Program) -> None:
        self._ca, self._constants = ca, program.constants
        self._vectors: list[tuple[Any, int]] = []
        self._sources = np.full(program.length, -1)
        self._places = np.zeros(program.length, dtype=int)

    def put(self, addresses: Indices, vector: Any) -> None:
        self._sources[addresses], self._places[addresses] = (
            len(self._vectors),
            np.arange(addresses.size),
        )
        self._vectors.append((vector, addresses.size))

    def get(self, addresses: Indices) -> Any:
        sources = self._sources[addresses]
        if not sources.size or sources.size == 1 or (sources == sources[0]).all():
            return self._from(sources[0] if sources.size else -1, addresses)
        order = sources.argsort(kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(sources[order])) + 1)
        joined = self._ca.vertcat(*(self._from(sources[g[0]], addresses[g]) for g in groups))
        return joined if (np.diff(order) == 1).all() else joined[order.argsort().tolist()]

    def _from(self, source: int, addresses: Indices) -> Any:
        if source < 0:
            values = self._constants[addresses]
            return values.item() if values.size == 1 else self._ca.DM(values.tolist())
        (vector, size), places = self._vectors[source], self._places[addresses]
        if places.size == size and (size == 1 or (np.diff(places) == 1).all()):
            return vector
        if size == 1:
            return self._ca.repmat(vector, places.size, 1)
        return vector[places.item() if places.size == 1 else places.tolist()]


def _expression(ca: Any, batch: Batch, slots: _Slots) -> Any:
    operation, arguments = batch.operation, batch.arguments
    if operation == "linear":
        return ca.densify(ca.mtimes(_sparse_constant(ca, batch.data), slots.get(arguments)))
    if operation in ("dense", "solve"):
        height = len(arguments)
        table = ca.reshape(slots.get(arguments.T.ravel()), height, -1)
        if operation == "dense":
            return ca.vec(ca.mtimes(ca.DM(batch.data), table).T)
        return ca.vec(ca.solve(table[:, :height], table[:, height:], "qr").T)
    if operation == "max":
        return _greatest(ca, slots.get(arguments.ravel()), *arguments.shape)
    first, *others = map(slots.get, arguments)
    if operation == "square":
        return first * first
    return -first if operation == "negative" else ca.densify(getattr(ca, operation)(first, *others))


def _greatest(ca: Any, pieces: Any, count: int, size: int) -> Any:
    """Return the maximum of `count` vectors that lie end to end, taking them in pairs.

    CasADi's `fmax` would skip a NaN, and give each piece half of the slope at a tie.
    """
    while count > 1:
        half = count // 2 * size
        a, b = pieces[:half], pieces[half : 2 * half]
        is_first = a >= b
        paired = ca.densify(ca.if_else(is_first, a, b) / (is_first + (a < b)))
        pieces = ca.vertcat(paired, pieces[2 * half :]) if count % 2 else paired
        count -= count // 2
    return pieces


def _sparse_constant(ca: Any, matrix: Matrix) -> Any:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data.tolist())
