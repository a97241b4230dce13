"""The one place that decides success."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import largest, row_maxima
from .._problem.kkt import MOST_FORGIVEN, Residuals, kkt_residuals
from .._problem.problem import Problem, Sample
from .._types import Array

REMEMBERED_NUMBERS = 100_000  # of earlier gradients, which give the objective's scale
FORGIVEN = 100.0  # times the tolerance: the error of forward differences that need not be mended
RUNAWAY = 1e16  # times the start's size: beyond it, the start is lost in rounding


@dataclass(frozen=True, slots=True)
class Tolerances:
    """Limits on the relative residuals of `kkt_residuals`."""

    optimality: float = 1e-6
    feasibility: float = 1e-7


class Judge:
    """Measures the KKT residuals of a problem's points, and says whether they are a success."""

    def __init__(self, problem: Problem, start: Sample, tolerances: Tolerances) -> None:
        self.problem, self.tolerances = problem, tolerances
        self._row_floor: Array | None = None
        self._forgiven = min(FORGIVEN * tolerances.optimality, MOST_FORGIVEN)
        self._first = start
        self._trail: deque[tuple[Array, float, Array]] = deque(
            maxlen=min(max(REMEMBERED_NUMBERS // start.x.size, 3), 50)
        )

    def note_row_lengths(self, lengths: Array) -> None:
        """Keep the rows' change over a unit move, for where their gradients vanish."""
        floor = np.minimum(lengths, 1.0)
        self._row_floor = floor if self._row_floor is None else np.maximum(self._row_floor, floor)

    def remember(self, sample: Sample) -> None:
        """Keep a gradient, as evidence of how the objective varies."""
        self._trail.append((sample.x, sample.value, sample.gradient))

    def measure(self, sample: Sample, multipliers: Array, at_limit: bool = False) -> Residuals:
        """Return the residuals; `at_limit` discounts what noise can explain."""
        problem, first = self.problem, self._first
        if self._row_floor is None:
            self._row_floor = np.minimum(row_maxima(first.jacobian, problem.sizes(first.x)), 1.0)
        return kkt_residuals(
            problem, sample, multipliers, self._trail, self._row_floor, self.tolerances.feasibility,
            self._forgiven, at_limit,
        )  # fmt: skip

    def has_run_away(self, sample: Sample) -> bool:
        """Return whether a feasible sample is so far out that the problem looks unbounded."""
        size = largest(sample.x) / max(1.0, largest(self._first.x))
        return size > RUNAWAY or -sample.value > RUNAWAY**2 * max(1.0, abs(self._first.value))

    def rank(self, sample: Sample, residuals: Residuals) -> tuple[float, float]:
        """Return a key that puts the lowest feasible point first, or else the least infeasible."""
        violation = largest(self.problem.violations(sample.rows))
        return 0.0 if self.is_feasible(residuals) else violation, sample.value

    def is_feasible(self, residuals: Residuals) -> bool:
        return residuals.violation <= self.tolerances.feasibility

    def is_within_tolerance(self, residuals: Residuals) -> bool:
        limit = self.tolerances.optimality
        is_optimal = residuals.stationarity <= limit and residuals.complementarity <= limit
        return is_optimal and self.is_feasible(residuals)

    def accepts(self, sample: Sample, residuals: Residuals) -> bool:
        """Return whether the residuals are small, and the derivatives good enough to show it."""
        if not self.is_within_tolerance(residuals):
            return False
        if not self.problem.is_sharpened:
            return residuals.uncertainty <= self._forgiven
        return residuals.uncertainty <= MOST_FORGIVEN or not sample.gradient.any()
