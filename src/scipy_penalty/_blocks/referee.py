"""Follows a decomposition on the original problem, where the `Judge` decides as for any method."""

from dataclasses import dataclass

from .._engine.difference_check import differences_mislead
from .._engine.outcome import Ending, Outcome
from .._engine.verdict import Judge, Tolerances
from .._problem.kkt import Residuals
from .._problem.problem import Problem, Sample
from .._types import Array

NAME = "decomposition"
NEARLY_FEASIBLE = 1e-5  # of a row's terms: a stall this close is no sign of infeasibility
SPARE = 3.0  # times below the tolerance, so that moving the multipliers does not undo it


@dataclass(frozen=True)
class Judged:
    """A point with its multipliers and its KKT residuals."""

    sample: Sample
    multipliers: Array
    residuals: Residuals

    def outcome(self, ending: Ending) -> Outcome:
        return Outcome(ending, self.sample, self.multipliers, NAME, self.residuals)


class Referee:
    """Keeps the latest and the best point, and answers questions about the latest."""

    def __init__(
        self, problem: Problem, start: Sample, multipliers: Array, tolerances: Tolerances
    ) -> None:
        self._problem, self._tolerances = problem, tolerances
        self.judge = Judge(problem, start, tolerances)
        self.latest = self._best = Judged(
            start, multipliers, self.judge.measure(start, multipliers)
        )

    def observe(self, sample: Sample, multipliers: Array) -> None:
        """Measure a new point."""
        multipliers = multipliers * sample.gradient.any()  # a flat objective needs none
        self.latest = Judged(sample, multipliers, self.judge.measure(sample, multipliers))
        self.judge.remember(sample)
        self._best = min(self._best, self.latest, key=self._rank)

    def _rank(self, point: Judged) -> tuple[float, float]:
        return self.judge.rank(point.sample, point.residuals)

    def outcome(self, ending: Ending) -> Outcome:
        """Return the point that ended the solve, or after a failure the best one."""
        if ending in (Ending.SOLVED, Ending.CALLBACK, Ending.UNBOUNDED):
            return self.latest.outcome(ending)
        if ending is Ending.INFEASIBLE and self.judge.is_feasible(self._best.residuals):
            ending = Ending.STALLED
        return self._best.outcome(ending)

    def is_within_tolerance(self) -> bool:
        return self.judge.is_within_tolerance(self.latest.residuals)

    def is_solved(self) -> bool:
        """Return whether the residuals are small, and the derivatives good enough to show it."""
        problem, latest = self._problem, self.latest
        if not self.judge.accepts(latest.sample, latest.residuals):
            return False
        if problem.is_sharpened or not problem.differences:
            return True
        return not differences_mislead(problem, latest.outcome(Ending.SOLVED))

    def is_solved_but_for_noise(self) -> bool:
        sample = self.latest.sample
        residuals = self.judge.measure(sample, self.latest.multipliers, at_limit=True)
        return self.judge.accepts(sample, residuals)

    def is_stationary(self) -> bool:
        """Return whether only the multipliers have to move, with room to spare."""
        return self.latest.residuals.stationarity < self._tolerances.optimality / SPARE

    def is_coupled(self) -> bool:
        """Return whether the constraints hold well enough that a larger penalty has no use."""
        residuals = self.latest.residuals
        is_complementary = residuals.complementarity <= self._tolerances.optimality
        return is_complementary and self.judge.is_feasible(residuals)

    def is_nearly_feasible(self) -> bool:
        sample = self.latest.sample
        terms = abs(sample.jacobian) @ self._problem.sizes(sample.x)
        return bool((self._problem.violations(sample.rows) <= NEARLY_FEASIBLE * terms).all())
