"""One of the user's functions as graphs: one for each way that its branches have gone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Matrix
from .graphs.expressions import expressions
from .graphs.graph import Graph
from .graphs.program import JUMPS, Program
from .recording import Untraceable, record

MOST_PATHS = 12  # through a function's branches; each costs a recording and its derivatives


class Abandoned(BaseException):
    """Leaves a solve whose graph no longer serves. No guard against failed calls may catch it."""

    def __init__(self, function: "TracedFunction", reason: Untraceable) -> None:
        super().__init__(function, reason)
        self.function, self.reason = function, reason


@dataclass
class _Path:
    program: Program

    @cached_property
    def graph(self) -> Graph:
        return Graph(*expressions(self.program, self.program.outputs))

    @cached_property
    def _guards(self) -> Graph:
        return Graph(*expressions(self.program, self.program.guards))

    def is_taken(self, x: Array) -> bool:
        truths = self.program.truths
        return not truths.size or np.array_equal(self._guards.values(x) != 0, truths)


class TracedFunction:
    """Gives the values and derivatives of ``fun(x, *args)``, and records it again on a new path.

    With `in_columns`, the function takes x as a column.
    """

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], x0: Array, in_columns: bool,
        deadline: float,
    ) -> None:  # fmt: skip
        self._fun, self._args, self._in_columns, self.deadline = fun, args, in_columns, deadline
        self._paths = [self._recorded(x0)]
        self.program, self.graph = self._paths[0].program, self._paths[0].graph

    @property
    def has_branches(self) -> bool:
        return bool(self.program.guards.size)

    @property
    def can_jump(self) -> bool:
        return self.has_branches or any(b.operation in JUMPS for b in self.program.batches)

    @property
    def is_piecewise(self) -> bool:
        return self.can_jump or any(b.operation == "max" for b in self.program.batches)

    def values(self, x: Array) -> Array:
        return self._graph_at(x).values(x)

    def jacobian(self, x: Array) -> Matrix:
        return self._graph_at(x).jacobian(x)

    def hessian(self, x: Array, weights: Array) -> Matrix:
        return self._graph_at(x).hessian(x, weights)

    def _graph_at(self, x: Array) -> Graph:
        paths = self._paths
        if (found := next((path for path in paths if path.is_taken(x)), None)) is None:
            found = self._new_path(x)
        if found is not paths[0]:
            self._paths = [found, *(path for path in paths if path is not found)]
        return found.graph

    def _new_path(self, x: Array) -> _Path:
        try:
            if len(self._paths) >= MOST_PATHS:
                advice = "Write them with np.where, np.maximum or abs."
                raise Untraceable(f"branches that went more than {MOST_PATHS} ways", advice)
            path = self._recorded(x)
            if path.program.outputs.size != self.program.outputs.size:
                raise Untraceable("a branch that returns another length", "Keep to one length.")
        except Untraceable as reason:
            raise Abandoned(self, reason) from None
        return path

    def _recorded(self, x: Array) -> _Path:
        shaped = x[:, None] if self._in_columns else x
        return _Path(Program(record(self._fun, self._args, shaped, self.deadline)))
