"""Counts the steps of a whole solve, tells the observers, and enforces the budgets."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .._verdict.outcome import Ending, Outcome


@dataclass(frozen=True, slots=True)
class Budget:
    """Limits on steps, objective evaluations and seconds."""

    steps: int = 3000
    evaluations: float = np.inf
    seconds: float = np.inf


@dataclass(slots=True)
class Progress:
    """The state after a step, in the user's units. The sample has its derivatives."""

    nit: int
    seconds: float
    sample: Sample
    multipliers: Array
    method: str


Observer = Callable[[Progress], bool]  # returns True to stop the solve


class Monitor:
    """One solve's clock and step counter, shared by every method that takes part in it."""

    def __init__(
        self, problem: Problem, budget: Budget, observers: Sequence[Observer] = ()
    ) -> None:
        self.problem, self.budget, self.observers = problem, budget, observers
        self.nit = 0
        self.best: tuple[Problem, Callable[[], Outcome]] | None = None
        self.latest: tuple[Sample, Callable[[], Array], str] | None = None
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def offer(self, problem: Problem, best: Callable[[], Outcome]) -> None:
        """Say how to get the best point so far without a call, should the solve be cut short."""
        self.best, self.latest = (problem, best), None

    def close(self) -> None:
        """Let go of the solver's objects. They point back here, and a cycle is freed only late."""
        self.best, self.latest, self.observers = None, None, ()

    def record(self, sample: Sample, multipliers: Callable[[], Array], method: str) -> bool:
        """Count a step. Return whether an observer asked to stop."""
        self.nit += 1
        self.latest = sample, multipliers, method
        if not self.observers:
            return False
        progress = Progress(self.nit, self.seconds, sample, multipliers(), method)
        return any([observe(progress) for observe in self.observers])  # noqa: C419 (call them all)

    def exhausted(self) -> Ending | None:
        """Return the budget that has run out, if any."""
        if self.nit >= self.budget.steps:
            return Ending.ITERATION_LIMIT
        if self.problem.objective.nfev >= self.budget.evaluations:
            return Ending.EVALUATION_LIMIT
        if self.budget.seconds < np.inf and self.seconds >= self.budget.seconds:
            return Ending.TIME_LIMIT
        return None
