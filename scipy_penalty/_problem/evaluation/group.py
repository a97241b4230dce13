"""Functions that are differenced at the same points, and called in order at each of them."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..._types import Array, OutOfTime
from .function import Function

BATCH_NUMBERS = 4_000_000  # in the points of one vectorized call: 32 MB


@dataclass(frozen=True)
class _InOrder:
    """One task for a worker: all the functions at a point, so that they can share a simulation."""

    callers: tuple[Callable[[Array], Any], ...]
    deadline: float

    def __call__(self, x: Array) -> list[Any] | None:
        """Return their values, or None if the task has waited in a queue until it is too late."""
        if time.time() >= self.deadline:
            return None
        return [copy(caller(x.copy())) for caller in self.callers]


class Group:
    """The values of several functions as one vector.

    A model with state runs its simulation in the objective. So if the `objective` is differenced
    but is no member, it `leads`: it is called first at each point, and its value is dropped.
    """

    def __init__(self, members: Sequence[Function], objective: Function, leads: bool) -> None:
        self.members, self.rules, self._objective = members, members[-1].rules, objective
        self.parts, self.size = {}, 0
        for function in members:
            self.parts[function] = slice(self.size, self.size + function.size)
            self.size += function.size
        self._leaders = [objective] if leads else []
        self._called = [*self._leaders, *members]
        # Each one's place in a row of the table. A leader's value goes in a column at the end.
        self._places = [(f, f.call, self.size, 1) for f in self._leaders]
        self._places += [(f, f.call, part.start, f.size) for f, part in self.parts.items()]

    def values(self, x: Array) -> Array:
        """Return the values at one point."""
        found = [function.values(x) for function in self._called][len(self._leaders) :]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def imaginary_parts(self, points: Iterable[Any]) -> Array:
        """Return a row for each complex point."""
        return np.array(
            [np.concatenate([f.imaginary_part(z) for f in self.members]) for z in points]
        )

    def tabulate(self, points: Iterable[Array], count: int) -> Array:
        """Return a row of values for each of these `count` new points."""
        objective, called = self._objective, self._called
        objective.budget.allow(objective.nfev + count if called[0] is objective else 0)
        table = np.empty((count, self.size + len(self._leaders)))
        for function in called:
            function.forget()
        if self.rules.mapper is not None:
            self._spread(points, table)
        elif self.rules.vectorized:
            self._vectorize(points, table)
        else:
            called[0].run(self._fill, points, table)
        return table[:, : self.size] if self._leaders else table

    def _fill(self, points: Iterable[Array], table: Array) -> None:
        """Check in full only the values that are not plainly right: that doubles their cost."""
        budget, store = self._objective.budget, kernels.store
        for row, x in enumerate(points):
            if budget.is_timed:
                budget.allow(0)
            for function, call, start, size in self._places:
                function.nfev += 1
                returned = call(x.copy())
                if not store(table, row, start, size, returned):
                    table[row, start : start + size] = function.read(returned)

    def _columns(self, table: Array) -> list[Array]:
        return [table[:, start : start + size] for _, _, start, size in self._places]

    def _spread(self, points: Iterable[Array], table: Array) -> None:
        mapper, budget, columns = self.rules.mapper, self._objective.budget, self._columns(table)
        assert mapper is not None
        task = _InOrder(tuple(function.call for function in self._called), budget.deadline)
        found = list(mapper(task, points))
        for row, answers in enumerate(found):
            for function, column, returned in zip(
                self._called, columns, answers or (), strict=False
            ):
                function.nfev += 1
                column[row] = function.read(returned)
        if any(answers is None for answers in found):
            raise OutOfTime

    def _vectorize(self, points: Iterable[Array], table: Array) -> None:
        row = 0
        for batch in _batches(points):
            self._objective.budget.allow(0)
            rows = table[row : row + len(batch)]
            try:
                for function, part in zip(self._called, self._columns(rows), strict=True):
                    part[...] = function.at_columns(batch.T).T
            except self.rules.catch:  # find out which of the points are at fault
                self._called[0].run(self._fill, batch, rows)
            row += len(batch)


def _batches(points: Iterable[Array]) -> Iterator[Array]:
    """Yield the points as the rows of arrays that fit in memory."""
    if type(points) is np.ndarray:
        yield points
        return
    for first in (remaining := iter(points)):
        yield np.array([first, *islice(remaining, BATCH_NUMBERS // first.size)])
