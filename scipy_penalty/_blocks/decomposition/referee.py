"""Follows a decomposition on the original problem, where it is certified like any method."""

from dataclasses import replace

from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._types import Array
from ..._verdict.certificate import Certifier
from ..._verdict.kkt import Tolerances
from ..._verdict.outcome import Ending, Outcome

NAME = "decomposition"
NEARLY_FEASIBLE = 1e-5  # of a row's terms: a stall this close is no sign of infeasibility
SPARE = 3.0  # times below the tolerance, so that moving the multipliers does not undo it


class Referee:
    """Keeps the latest and the best point, and answers questions about the latest."""

    def __init__(
        self, problem: Problem, start: Sample, multipliers: Array, tolerances: Tolerances
    ) -> None:
        self._problem, self._tolerances = problem, tolerances
        self._certifier = Certifier(problem, start, tolerances, origin=start)
        self.latest = self._best = self._measured(start, multipliers)

    def observe(self, sample: Sample, multipliers: Array) -> None:
        """Measure a new point."""
        multipliers = multipliers * sample.gradient.any()  # a flat objective needs none
        self.latest = self._measured(sample, multipliers)
        self._best = min(self._best, self.latest, key=self._certifier.rank)

    def _measured(self, sample: Sample, multipliers: Array) -> Outcome:
        return self._certifier.measured(Outcome(Ending.STALLED, sample, multipliers, NAME))

    def failure(self, ending: Ending) -> Outcome:
        """Return the point that ended the solve, or else the best one."""
        if ending in (Ending.CALLBACK, Ending.UNBOUNDED):
            return replace(self.latest, ending=ending)
        if ending is Ending.INFEASIBLE and self._certifier.is_feasible(self._best):
            ending = Ending.STALLED
        return replace(self._best, ending=ending)

    def is_within_tolerance(self) -> bool:
        return self.latest.measured.are_within(self._tolerances)

    def is_solved(self, is_stalled: bool = False) -> bool:
        """Put the latest point to the certificate, if its residuals pass or can fall no further."""
        if is_stalled or self.is_within_tolerance():
            self.latest = self._certifier.judge(self.latest)
        return self.latest.success

    def is_stationary(self) -> bool:
        """Return whether only the multipliers have to move, with room to spare."""
        return self.latest.measured.stationarity < self._tolerances.optimality / SPARE

    def is_coupled(self) -> bool:
        """Return whether the constraints hold well enough that a larger penalty has no use."""
        residuals = self.latest.measured
        is_complementary = residuals.complementarity <= self._tolerances.optimality
        return is_complementary and residuals.is_feasible(self._tolerances)

    def is_nearly_feasible(self) -> bool:
        sample = self.latest.sample
        terms = abs(sample.jacobian) @ self._problem.scales(sample.x)
        return bool((self._problem.violations(sample.rows) <= NEARLY_FEASIBLE * terms).all())
