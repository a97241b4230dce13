"""The one place that decides success."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from .._linalg.arrays import largest, row_maxima
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import ROUNDING, Array
from .outcome import Ending, Outcome
from .pieces import Kink
from .residuals import MOST_ALLOWANCE, Residuals, Standard, Tolerances, kkt_residuals
from .variation import Neighbours

REMEMBERED_NUMBERS = 100_000  # of earlier gradients, which give the objective's scale
MOST_UNCERTAINTY = 0.05  # of a rough function's slopes; with more, they show nothing
DROWNED = 8.0, 1e3  # times the noise: a change that is real, yet which the noise rivals
AS_FEASIBLE = 1e-9  # of a row's change over a unit move
CLEARLY = 1e-4  # of the objective's scale: how much lower a rival must be,
RIVAL_TOLERANCES = 10.0  # or this many times the tolerance,
RIVAL_NOISE = 3.0  # plus this many times the gain that is lost in noise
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

    def __init__(
        self, problem: Problem, start: Sample, tolerances: Tolerances, is_local: bool = False
    ) -> None:
        """With `is_local`, a point is judged by itself, and not beside the others seen."""
        self.problem, self.tolerances, self._is_local = problem, tolerances, is_local
        self._row_floor: Array | None = None
        self.start = start
        self._trail: deque[tuple[Array, float, Array]] = deque(
            maxlen=min(max(REMEMBERED_NUMBERS // start.x.size, 3), 50)
        )
        if problem.known.first_bend is not None and not is_local:
            # A start at the answer leaves no other gradient; this is the least that fits the bend.
            move, rise = problem.known.first_bend
            change = move / problem.sizes(start.x) ** 2
            gradient = start.gradient + change * (2 * rise / change.dot(move))
            self._trail.append(
                (start.x + move, start.value + start.gradient.dot(move) + rise, gradient)
            )

    def verdict(
        self,
        sample: Sample,
        multipliers: Array,
        method: str,
        at_limit: bool = False,
        kink: Kink | None = None,
    ) -> Outcome:
        """Return a success if the point has earned it, and else a stall with its residuals."""
        residuals = self.measure(sample, multipliers, at_limit, kink)
        if not (self.is_within_tolerance(residuals) and self._is_certain(sample, residuals)):
            return Outcome(Ending.STALLED, sample, multipliers, method, residuals)
        return self.reviewed(
            _Solution(Ending.SOLVED, sample, multipliers, method, residuals, judged=sample.x)
        )

    def reviewed(self, solution: Outcome) -> Outcome:
        """Withdraw a success if a clearly lower feasible point has been seen."""
        if self._is_local:
            return solution
        rival = self._rival(solution.sample, solution.multipliers, solution.measured)
        return solution if rival is None else replace(solution, ending=Ending.STALLED, rival=rival)

    def verdict_without_freedom(self, method: str) -> Outcome:
        """Judge the start of a problem whose bounds leave no other point."""
        sample = self.start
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

    def measure(
        self, sample: Sample, multipliers: Array, at_limit: bool = False, kink: Kink | None = None
    ) -> Residuals:
        """Return the residuals; `at_limit` discounts what noise can explain."""
        neighbours: Neighbours = self._trail
        if kink is not None:  # the short steps to a kink may fill the whole trail
            neighbours = [(self.start.x, self.start.value, self.start.gradient), *neighbours]
        standard = Standard(self.problem, self.tolerances, neighbours, self._row_lengths())
        return kkt_residuals(standard, sample, multipliers, at_limit=at_limit, kink=kink)

    def note_row_lengths(self, lengths: Array) -> None:
        """Keep the rows' change over a unit move, for where their gradients vanish."""
        floor = np.minimum(lengths, 1.0)
        self._row_floor = floor if self._row_floor is None else np.maximum(self._row_floor, floor)

    def _row_lengths(self) -> Array:
        if self._row_floor is None:
            lengths = row_maxima(self.start.jacobian, self.problem.sizes(self.start.x))
            self._row_floor = np.minimum(lengths, 1.0)
        return self._row_floor

    def remember(self, sample: Sample) -> None:
        """Keep a gradient, as evidence of how the objective varies."""
        self._trail.append((sample.x, sample.value, sample.gradient))

    def has_run_away(self, sample: Sample) -> bool:
        """Return whether a feasible sample is so far out that the problem looks unbounded."""
        size = largest(sample.x) / max(1.0, largest(self.start.x))
        return size > RUNAWAY or -sample.value > RUNAWAY**2 * max(1.0, abs(self.start.value))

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

    def held_to_tolerance(self, outcome: Outcome) -> Outcome:
        """Withdraw a success that rests on noise, if the caller's own tolerance forbids that."""
        residuals, tolerances = outcome.residuals, self.tolerances
        if (
            outcome.success
            and residuals
            and tolerances.is_binding
            and residuals.attained > tolerances.optimality
        ):
            return replace(outcome, ending=Ending.STALLED, is_noise_bound=True)
        return outcome

    def _rival(self, sample: Sample, multipliers: Array, residuals: Residuals) -> Sample | None:
        """Return a point seen earlier that is as feasible as this one, and clearly lower."""
        problem, rough = self.problem, residuals.roughness
        allowed = problem.violations(sample.rows) + AS_FEASIBLE * self._row_lengths()
        margin = max(CLEARLY, RIVAL_TOLERANCES * self.tolerances.optimality)
        margin *= max(residuals.objective_scale, min(abs(sample.value), 1.0))
        margin += (ROUNDING + 10 * problem.objective.resolution) * abs(sample.value)
        if rough is not None:
            allowed, margin = allowed + rough.rows / 2, margin + RIVAL_NOISE * rough.gain
        margin += 2 * np.abs(multipliers).dot(allowed)
        return problem.visited.lowest(sample.value - margin, allowed)

    def _is_certain(self, sample: Sample, residuals: Residuals) -> bool:
        """Return whether the derivatives are good enough to show that the residuals are small."""
        if residuals.roughness is not None:
            return residuals.uncertainty <= MOST_UNCERTAINTY or self._is_flat(sample)
        if not self.problem.known.is_measured:
            return residuals.uncertainty <= self.tolerances.difference_allowance
        return residuals.uncertainty <= MOST_ALLOWANCE or self._is_flat(sample)

    def _is_flat(self, sample: Sample) -> bool:
        """Return whether the objective has no slope, rather than one that is lost in its noise.

        It must never have varied, or have varied by so much that its noise is nothing beside that.
        """
        known, change = self.problem.known, abs(self.start.value - sample.value)
        noise = np.max(known.noise(self.problem.objective))
        has_varied = known.has_varied or change > DROWNED[0] * noise
        return not (sample.gradient.any() or (has_varied and change < DROWNED[1] * noise))
