"""A `Team` on any ``map``, which cannot choose a worker: each process keeps what it is sent."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

from .._problem.evaluation.function import Mapper
from .maps import opened_map
from .transport import Jobs, Portable, Task, Team, work

# A worker process keeps its residents here between tasks, by solve and number. The caller's own
# pool outlives a solve and cannot be told to forget, so older solves make way for newer ones.
_HELD: dict[str, dict[int, Any]] = {}
SOLVES_HELD = 2


@contextmanager
def pool_team(workers: Any, residents: Sequence[Any]) -> Iterator[Team]:
    """Give the team. Processes that we start hold every resident from the first."""
    solve, cargo = uuid.uuid4().hex, [Portable(resident) for resident in residents]
    with opened_map(workers, partial(_hold_all, solve, cargo)) as spread:
        yield _PoolTeam(spread, solve, cargo, is_stocked=isinstance(workers, Integral))


def _hold(solve: str, number: int, resident: Portable | None) -> Portable | None:
    """Return this process's copy of a resident, keeping the given one if it has none."""
    held = _HELD.setdefault(solve, {})
    for older in list(_HELD)[:-SOLVES_HELD]:
        _HELD.pop(older, None)
    return held.get(number) if resident is None else held.setdefault(number, resident)


def _hold_all(solve: str, residents: Sequence[Portable]) -> None:
    for number, resident in enumerate(residents):
        _hold(solve, number, resident)


@dataclass
class _Ticket:
    """Names a resident. In another process it stands for the copy that is held there."""

    solve: str
    number: int
    resident: Portable | None
    delivers: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _redeemed, (self.solve, self.number, self.resident if self.delivers else None)


def _redeemed(solve: str, number: int, resident: Portable | None) -> _Ticket:
    return _Ticket(solve, number, _hold(solve, number, resident), delivers=True)


class _Missing:
    """The answer of a process that does not hold the resident yet."""


def _work_on_ticket(task: Task, job: tuple[_Ticket, Any]) -> Any:
    ticket, message = job
    return _Missing() if ticket.resident is None else work(task, ticket.resident, message)


class _PoolTeam:
    """Sends a resident with the first task, and then only when a process says that it lacks it."""

    def __init__(self, spread: Mapper, solve: str, cargo: list[Portable], is_stocked: bool) -> None:
        self._spread, self._solve, self._cargo = spread, solve, cargo
        self._is_stocked = is_stocked

    def __call__(self, task: Task, jobs: Jobs) -> list[Any]:
        answers = self._run(task, jobs, delivers=not self._is_stocked)
        self._is_stocked = True
        missed = [place for place, answer in enumerate(answers) if isinstance(answer, _Missing)]
        if missed:
            again = self._run(task, [jobs[place] for place in missed], delivers=True)
            for place, answer in zip(missed, again, strict=True):
                answers[place] = answer
        return answers

    def _run(self, task: Task, jobs: Jobs, delivers: bool) -> list[Any]:
        tickets = [
            (_Ticket(self._solve, k, self._cargo[k], delivers), message) for k, message in jobs
        ]
        return list(self._spread(partial(_work_on_ticket, task), tickets))
