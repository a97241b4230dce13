"""Follows a decomposition on the original problem, where the `Judge` decides as for any method."""

from dataclasses import replace

from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._types import Array
from ..._verdict.difference_check import differences_mislead
from ..._verdict.judge import Judge
from ..._verdict.outcome import Ending, Outcome
from ..._verdict.residuals import Tolerances

NAME = "decomposition"
NEARLY_FEASIBLE = 1e-5  # of a row's terms: a stall this close is no sign of infeasibility
SPARE = 3.0  # times below the tolerance, so that moving the multipliers does not undo it


class Referee:
    """Keeps the latest and the best point, and answers questions about the latest."""

    def __init__(
        self, problem: Problem, start: Sample, multipliers: Array, tolerances: Tolerances
    ) -> None:
        self._problem, self._tolerances = problem, tolerances
        self.judge = Judge(problem, start, tolerances)
        self.latest = self._best = self.judge.verdict(start, multipliers, NAME)

    def observe(self, sample: Sample, multipliers: Array) -> None:
        """Measure a new point."""
        multipliers = multipliers * sample.gradient.any()  # a flat objective needs none
        self.latest = self.judge.verdict(sample, multipliers, NAME)
        self.judge.remember(sample)
        self._best = min(self._best, self.latest, key=self.judge.rank)

    def failure(self, ending: Ending) -> Outcome:
        """Return the point that ended the solve, or else the best one."""
        if ending in (Ending.CALLBACK, Ending.UNBOUNDED):
            return replace(self.latest, ending=ending)
        if ending is Ending.INFEASIBLE and self.judge.is_feasible(self._best.measured):
            ending = Ending.STALLED
        return replace(self._best, ending=ending)

    def is_within_tolerance(self) -> bool:
        return self.judge.is_within_tolerance(self.latest.measured)

    def is_solved(self) -> bool:
        """Return whether the latest point is a success, by differences that can be believed."""
        problem, latest = self._problem, self.latest
        if not latest.success or problem.known.is_measured or not problem.differences:
            return latest.success
        return not differences_mislead(problem, latest)

    def is_solved_but_for_noise(self) -> bool:
        """Judge the latest point again with noise discounted, and keep a success."""
        found = self.judge.verdict(self.latest.sample, self.latest.multipliers, NAME, at_limit=True)
        self.latest = found if found.success else self.latest
        return found.success

    def is_stationary(self) -> bool:
        """Return whether only the multipliers have to move, with room to spare."""
        return self.latest.measured.stationarity < self._tolerances.optimality / SPARE

    def is_coupled(self) -> bool:
        """Return whether the constraints hold well enough that a larger penalty has no use."""
        residuals = self.latest.measured
        is_complementary = residuals.complementarity <= self._tolerances.optimality
        return is_complementary and self.judge.is_feasible(residuals)

    def is_nearly_feasible(self) -> bool:
        sample = self.latest.sample
        terms = abs(sample.jacobian) @ self._problem.sizes(sample.x)
        return bool((self._problem.violations(sample.rows) <= NEARLY_FEASIBLE * terms).all())
