"""A tape with its operations gathered: those of one kind and one depth become one on vectors.

So a Python loop over independent steps costs no more to differentiate than its vectorised form.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array, Indices, Mask
from ..recording.tape import Node, Tape

JUMPS = "floor", "sign", "lt", "le", "eq", "ne", "if_else"  # the operations that can jump


@dataclass(frozen=True, slots=True)
class Batch:
    """Operations that can run at once.

    Attributes
    ----------
    arguments : ndarray
        Addresses. For an elementwise operation or a maximum, a column for each of the `outputs`.
        For "linear" a vector, and `data` is the sparse matrix that multiplies it. For "dense", as
        on the tape; for "solve", A and B side by side.
    """

    operation: str
    outputs: Indices
    arguments: Indices
    data: Any = None

    def only(self, is_kept: Mask) -> "Batch":
        """Return the operations for some of the outputs, where they can be taken apart."""
        if self.operation in ("dense", "solve") or is_kept.all():
            return self
        if self.operation != "linear":
            return replace(
                self, outputs=self.outputs[is_kept], arguments=self.arguments[:, is_kept]
            )
        matrix = self.data[is_kept]
        used = np.unique(matrix.indices)
        return Batch("linear", self.outputs[is_kept], self.arguments[used], matrix[:, used])


class Program:
    """The batches of a tape, in an order in which they can run.

    Attributes
    ----------
    constants : ndarray
        Indexed by address, like any array of `length`.
    guards, truths : ndarray
        The slots that branches have tested, and whether each must be nonzero.
    """

    def __init__(self, tape: Tape) -> None:
        self.variables, self.outputs = tape.variables, tape.outputs
        self.length = tape.size + tape.constants
        self.constants: Array = np.zeros(self.length)
        self.constants[tape.size :] = tape.values[tape.values.size - tape.constants :]
        self.guards = np.concatenate([np.zeros(0, dtype=int), *(each for each, _ in tape.guards)])
        self.truths = np.concatenate([np.zeros(0, dtype=bool), *(each for _, each in tape.guards)])
        groups: dict[tuple[Any, ...], list[Node]] = defaultdict(list)
        for node in tape.nodes:
            if node.size:
                groups[_key(node)].append(node)
        self.batches = [_gathered(groups[key]) for key in sorted(groups)]
        self.batches = self.needed_for(np.append(self.outputs, self.guards))

    def needed_for(self, addresses: Indices, given: Indices | None = None) -> list[Batch]:
        """Return the batches that these slots depend on, if the `given` ones are known."""
        is_needed, is_open, found = (
            np.zeros(self.length, dtype=bool),
            np.ones(self.length, dtype=bool),
            [],
        )
        is_needed[addresses] = True
        if given is not None:
            is_open[given] = False
        for batch in reversed(self.batches):
            if (is_kept := is_needed[batch.outputs] & is_open[batch.outputs]).any():
                found.append(batch := batch.only(is_kept))
                is_needed[batch.arguments] = True
        return found[::-1]


def _key(node: Node) -> tuple[Any, ...]:
    if node.operation in ("dense", "solve"):
        return node.depth, node.operation, node.start
    if node.operation == "max":
        return node.depth, "max", len(node.arguments[0]), node.data
    return node.depth, node.operation


def _gathered(nodes: list[Node]) -> Batch:
    first = nodes[0]
    sizes = np.array([node.size for node in nodes])
    offsets = np.cumsum(sizes) - sizes
    outputs = np.repeat([node.start for node in nodes] - offsets, sizes) + np.arange(sizes.sum())
    if first.operation == "linear":
        rows = np.concatenate(
            [node.data[0] + at for node, at in zip(nodes, offsets.tolist(), strict=True)]
        )
        used, columns = np.unique(
            np.concatenate([node.arguments[0] for node in nodes]), return_inverse=True
        )
        entries = np.concatenate([node.data[1] for node in nodes]).astype(float)
        return Batch(
            "linear",
            outputs,
            used,
            sparse.csr_array((entries, (rows, columns)), (outputs.size, used.size)),
        )
    if first.operation in ("max", "dense", "solve"):
        arguments = np.hstack([each for node in nodes for each in node.arguments])
        return Batch(first.operation, outputs, arguments, first.data)
    if outputs.size == len(nodes):
        return Batch(first.operation, outputs, np.array([node.arguments for node in nodes]).T)
    arguments = np.empty((len(first.arguments), outputs.size), dtype=int)
    for node, at in zip(nodes, offsets.tolist(), strict=True):
        for row, each in zip(arguments, node.arguments, strict=True):
            row[at : at + node.size] = each
    return Batch(first.operation, outputs, arguments)
