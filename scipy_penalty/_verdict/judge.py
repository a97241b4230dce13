"""The one place that decides success."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from .._linalg.arrays import largest, row_maxima
from .._problem.problem import Problem, Sample
from .._types import Array
from .outcome import Ending, Outcome
from .residuals import MOST_ALLOWANCE, Residuals, Standard, Tolerances, kkt_residuals

REMEMBERED_NUMBERS = 100_000  # of earlier gradients, which give the objective's scale
RUNAWAY = 1e16  # times the start's size: beyond it, the start is lost in rounding


@dataclass(frozen=True, slots=True)
class _Solution(Outcome):
    """The only outcome that may be a success, and only at the point that was judged."""

    judged: Array | None = None

    def __post_init__(self) -> None:
        if self.sample.x is not self.judged:
            Outcome.__post_init__(self)


class Judge:
    """Measures the KKT residuals of a problem's points, and says whether they are a success."""

    def __init__(self, problem: Problem, start: Sample, tolerances: Tolerances) -> None:
        self.problem, self.tolerances = problem, tolerances
        self._row_floor: Array | None = None
        self._first = start
        self._trail: deque[tuple[Array, float, Array]] = deque(
            maxlen=min(max(REMEMBERED_NUMBERS // start.x.size, 3), 50)
        )

    def verdict(
        self, sample: Sample, multipliers: Array, method: str, at_limit: bool = False
    ) -> Outcome:
        """Return a success if the point has earned it, and else a stall with its residuals."""
        residuals = self.measure(sample, multipliers, at_limit)
        if self.is_within_tolerance(residuals) and self._is_certain(sample, residuals):
            return _Solution(Ending.SOLVED, sample, multipliers, method, residuals, judged=sample.x)
        return Outcome(Ending.STALLED, sample, multipliers, method, residuals)

    def verdict_without_freedom(self, method: str) -> Outcome:
        """Judge the start of a problem whose bounds leave no other point."""
        sample = self._first
        allowed = self.tolerances.feasibility * np.minimum(np.abs(sample.rows), 1.0)
        if not sample.is_defined:
            return Outcome.without_multipliers(Ending.UNDEFINED, sample, method)
        if not (self.problem.violations(sample.rows) <= allowed).all():
            return Outcome.without_multipliers(Ending.INFEASIBLE, sample, method)
        return _Solution(Ending.SOLVED, sample, 0 * allowed, method, judged=sample.x)

    def with_residuals(self, outcome: Outcome) -> Outcome:
        """Return the outcome, measured if it has not been."""
        if outcome.residuals is not None:
            return outcome
        return replace(outcome, residuals=self.measure(outcome.sample, outcome.multipliers))

    def measure(self, sample: Sample, multipliers: Array, at_limit: bool = False) -> Residuals:
        """Return the residuals; `at_limit` discounts what noise can explain."""
        problem, first = self.problem, self._first
        if self._row_floor is None:
            self._row_floor = np.minimum(row_maxima(first.jacobian, problem.sizes(first.x)), 1.0)
        standard = Standard(problem, self.tolerances, self._trail, self._row_floor)
        return kkt_residuals(standard, sample, multipliers, at_limit=at_limit)

    def note_row_lengths(self, lengths: Array) -> None:
        """Keep the rows' change over a unit move, for where their gradients vanish."""
        floor = np.minimum(lengths, 1.0)
        self._row_floor = floor if self._row_floor is None else np.maximum(self._row_floor, floor)

    def remember(self, sample: Sample) -> None:
        """Keep a gradient, as evidence of how the objective varies."""
        self._trail.append((sample.x, sample.value, sample.gradient))

    def has_run_away(self, sample: Sample) -> bool:
        """Return whether a feasible sample is so far out that the problem looks unbounded."""
        size = largest(sample.x) / max(1.0, largest(self._first.x))
        return size > RUNAWAY or -sample.value > RUNAWAY**2 * max(1.0, abs(self._first.value))

    def rank(self, outcome: Outcome) -> tuple[float, float]:
        """Return a key that puts the lowest feasible point first, or else the least infeasible."""
        violation = largest(self.problem.violations(outcome.sample.rows))
        return 0.0 if self.is_feasible(outcome.measured) else violation, outcome.sample.value

    def rough_rank(self, outcome: Outcome) -> tuple[float, float]:
        """Do as `rank` from the derivatives at hand, for when no function may be called."""
        sample = outcome.sample
        violations = self.problem.violations(sample.rows)
        lengths = row_maxima(sample.jacobian, np.minimum(self.problem.sizes(sample.x), 1.0))
        is_feasible = (violations <= self.tolerances.feasibility * lengths).all()
        return 0.0 if is_feasible else largest(violations), sample.value

    def is_feasible(self, residuals: Residuals) -> bool:
        return residuals.violation <= self.tolerances.feasibility

    def is_within_tolerance(self, residuals: Residuals) -> bool:
        limit = self.tolerances.optimality
        is_optimal = residuals.stationarity <= limit and residuals.complementarity <= limit
        return is_optimal and self.is_feasible(residuals)

    def _is_certain(self, sample: Sample, residuals: Residuals) -> bool:
        """Return whether the derivatives are good enough to show that the residuals are small."""
        if not self.problem.known.is_measured:
            return residuals.uncertainty <= self.tolerances.difference_allowance
        return residuals.uncertainty <= MOST_ALLOWANCE or not sample.gradient.any()
