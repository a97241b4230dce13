"""The record of one call: a list of operations on numbered slots, each of which holds a number.

The variables have the first addresses, results the next ones, and constants negative ones.
"""

import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._types import Array, Indices

MOST_OPERATIONS = 500_000  # of any size; recording so many takes a few seconds
MOST_SLOTS = 20_000_000  # and entries of the constant matrices; their derivatives take gigabytes
CLOCK_SPACING = 256  # operations between looks at the clock
FEW = 16  # entries, of which Python finds the largest sooner than NumPy
FIRST_ROOM = 1024  # slots

# The operations that act on each entry alone. CasADi has a function of each name but the last two.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "plus": np.add, "minus": np.subtract, "times": np.multiply, "rdivide": np.divide,
    "power": np.power, "constpow": np.power, "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1,
    "log": np.log, "log1p": np.log1p, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "sinh": np.sinh,
    "cosh": np.cosh, "tanh": np.tanh, "asinh": np.arcsinh, "acosh": np.arccosh,
    "atanh": np.arctanh, "hypot": np.hypot, "erf": special.erf,
    "fmax": np.maximum, "floor": np.floor, "sign": np.sign, "lt": np.less, "le": np.less_equal,
    "eq": np.equal, "ne": np.not_equal, "if_else": np.where,
    "square": np.square, "negative": np.negative,
}  # fmt: skip


class Untraceable(BaseException):
    """Ends a recording. It is no `Exception`, which the function that is traced might catch."""

    def __init__(self, operation: str, advice: str = "") -> None:
        super().__init__(operation, advice)
        self.operation, self.advice, self.place = operation, advice, ""
        if (tape := CURRENT.get()) is not None:
            tape.failure = tape.failure or self


class Node(NamedTuple):
    """One operation, whose results lie in `size` slots from `start` on.

    ============  ==================================  ======================================
    `operation`   `arguments`                         `data`
    ============  ==================================  ======================================
    elementwise   an address or a vector of them
    ``"max"``     a row of addresses for each piece   the least that a result can be
    ``"linear"``  the address of each term            each term's result and its coefficient
    ``"dense"``   a matrix of addresses V             the matrix M of ``M @ V``
    ``"solve"``   matrices of addresses A and B
    ============  ==================================  ======================================
    """

    operation: str
    start: int
    size: int
    depth: int  # the length of the longest chain of operations that ends here
    arguments: tuple[Any, ...]
    data: Any = None


class Tape:
    """The operations of one call at x. Values are worked out only when a branch asks for them.

    Attributes
    ----------
    guards : list of (ndarray, ndarray)
        Slots that a branch has tested, and whether each was nonzero.
    outputs : ndarray
        The slots that the function returned.
    values : ndarray
        By address. Only the constants' are always there.
    lifeline : object
        Every stand-in holds it, so it lives until the last of them is gone.
    """

    def __init__(self, x: Array, deadline: float) -> None:
        self.variables = self.size = x.size
        self.nodes: list[Node] = []
        self.guards: list[tuple[Indices, Any]] = []
        self.outputs: Indices = np.zeros(0, dtype=int)
        self.lifeline: Any = set()
        self.failure: Untraceable | None = None
        self.values = np.append(x, np.zeros(FIRST_ROOM))
        self.depths = np.zeros(self.values.size, dtype=np.int32)
        self.constants = self._evaluated = self._entries = 0
        self._deadline = deadline
        self._numbers: dict[float, int] = {}

    def number(self, value: float) -> int:
        """Return the address of one constant."""
        if (address := self._numbers.get(value)) is None:
            address = self._numbers[value] = int(self.store(np.array(value)))
        return address

    def store(self, values: Array) -> Indices:
        """Return the addresses of these constants, in their shape."""
        self.reserve(values.size)
        addresses = -1 - np.arange(self.constants, self.constants + values.size)
        self.constants += values.size
        self.values[addresses] = values.ravel()
        return addresses.reshape(values.shape)

    def add(self, operation: str, size: int, arguments: tuple[Any, ...], data: Any = None) -> int:
        """Record an operation, and return the address of its first result."""
        self.reserve(size)
        depths, start = self.depths, self.size
        depth = 1 + max(
            [depths.item(a) if type(a) is int else _deepest(depths[a]) for a in arguments]
        )
        depths[start : start + size] = depth
        self.nodes.append(Node(operation, start, size, depth, arguments, data))
        self.size += size
        if data is not None:
            self._entries += np.size(data if operation == "dense" else arguments[0])
        if not len(self.nodes) % CLOCK_SPACING:
            self._check_limits()
        return start

    def reserve(self, count: int) -> None:
        """Make room for this many more slots, unless that is too many."""
        if (needed := self.size + self.constants + count) + self._entries > MOST_SLOTS:
            raise Untraceable(f"a graph of more than {MOST_SLOTS:,} numbers", "Give `jac` instead.")
        if needed > self.values.size:
            self.values = np.insert(self.values, self.size, np.zeros(needed))
            self.depths = np.insert(self.depths, self.size, np.zeros(needed, dtype=np.int32))

    def value(self, addresses: Any) -> Array:
        """Return what these slots hold at x."""
        values = self.values
        with np.errstate(all="ignore"):
            for node in self.nodes[self._evaluated :]:
                found = _evaluated(node, [values[each] for each in node.arguments])
                values[node.start : node.start + node.size] = np.ravel(found)
        self._evaluated = len(self.nodes)
        return values[addresses]

    def truth(self, addresses: Indices) -> Any:
        """Return which slots are nonzero, and note that the record holds only while they are."""
        found = self.value(addresses) != 0
        if (is_variable := addresses >= 0).any():
            self.guards.append((addresses[is_variable], np.asarray(found)[is_variable]))
        return found

    def _check_limits(self) -> None:
        if len(self.nodes) > MOST_OPERATIONS:
            advice = "Write its loops as operations on arrays."
            raise Untraceable(f"more than {MOST_OPERATIONS:,} operations", advice)
        if time.perf_counter() > self._deadline:
            raise Untraceable("a recording that outlasts `maxtime`", "Raise `maxtime`.")


def _deepest(depths: Indices) -> int:
    return max(depths.ravel().tolist(), default=0) if depths.size < FEW else int(depths.max())


def _evaluated(node: Node, arguments: list[Any]) -> Any:
    match node.operation:
        case "max":
            return arguments[0].max(axis=0)
        case "linear":
            return np.bincount(node.data[0], node.data[1] * arguments[0], node.size)
        case "dense":
            return node.data @ arguments[0]
        case "solve":
            return np.linalg.solve(*arguments)
    return ELEMENTWISE[node.operation](*arguments)


CURRENT: ContextVar[Tape | None] = ContextVar("tape", default=None)


def current() -> Tape:
    """Return the tape that this thread is recording on."""
    if (tape := CURRENT.get()) is None:
        raise RuntimeError(
            "A stand-in for x was used after its trace had ended, or in another thread. With "
            "`trace`, a function must not keep its argument."
        )
    return tape
