"""The one place that grants success."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._linalg.arrays import dot, greatest, largest, row_maxima
from .._problem.probing.examination import are_differences_sound
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import ROUNDING, TINY, Array
from .directions import Directions
from .error_bars import ErrorBars, error_bars
from .kkt import Tolerances, bought_by_violations, kkt_residuals
from .newton import NewtonTest, newton_test
from .outcome import Ending, Evidence, Outcome
from .reduced_model import ReducedModel
from .tangent import active_set
from .yardsticks import Yardsticks

RESPONSE = 50.0  # times the tolerance, or the default one if that is less: where a parabola fits
RESPONSE_IN_NOISE = 30.0  # times the error bar of a value, so that curvature stands out from it
SETTLED = 3e-3  # of the tolerance: a predicted reduction so small that it shows stationarity
DIRECTIONS = 12  # of the tangent space, up to which all are measured; that takes k²/2 values
THOROUGH_DIRECTIONS = 60  # the same, where the residuals cannot pass without it
MOST_NOISE = (
    0.25  # of the objective's value or variation: with more, no point can be told from another
)
RESOLUTION = 1e-2  # of the same tolerance: a relative move of x too short to be worth making
IN_DOUBT = (
    100.0  # times the tolerance: an error in the gradient that makes its residual poor evidence
)
GAP_SCALE = 0.1  # of the objective's variation up to 1: the least scale of such errors
AS_FEASIBLE = 1e-9  # of a row's variation: how much farther outside a lower point may be
RUNAWAY = 1e16  # times the start's size: beyond it, the start is lost in rounding


@dataclass(frozen=True, slots=True)
class _Solution(Outcome):
    """The only outcome that may be a success, and only at the point that was certified."""

    certified: Array | None = None

    def __post_init__(self) -> None:
        if self.sample.x is not self.certified:
            Outcome.__post_init__(self)


class Certifier:
    """Tests the points of one solve, which began at `start`.

    Attributes
    ----------
    yardsticks : Yardsticks
        What the tolerances are relative to.
    """

    def __init__(self, problem: Problem, start: Sample, tolerances: Tolerances) -> None:
        self.problem, self.start, self.tolerances = problem, start, tolerances
        self.yardsticks = Yardsticks(problem, start, tolerances.feasibility)

    def certify(self, candidate: Outcome, is_thorough: bool = False) -> Outcome:
        """Return a success if the candidate has earned it, and else a stall with the evidence.

        It must be feasible. Its KKT residuals must be within tolerance, given their error bars.
        And neither Newton's step along the active constraints, nor any point seen, may be clearly
        lower. A test that `is_thorough` measures the whole curvature wherever it can.
        """
        tolerances, sample = self.tolerances, candidate.sample
        if sample.gradient is None:
            return self._without_freedom(candidate)
        candidate = self.measured(replace(candidate, ending=Ending.STALLED, residuals=None))
        if not candidate.measured.is_feasible(tolerances):
            return candidate
        if (
            self.problem.differences
            and candidate.kink is None
            and not are_differences_sound(self.problem, sample)
        ):
            return candidate
        errors, scale = self._error_bars(candidate), self.yardsticks.objective_scale(candidate)
        has_small_residuals = candidate.measured.are_within(tolerances)
        # Residuals that are too large pass if, in the Hessian's own norm, they are far smaller.
        allowed = tolerances.optimality * (1.0 if has_small_residuals else SETTLED)
        variation = self.yardsticks.objective_variation(candidate)
        doubt = largest(errors.gradient * self.problem.scales(sample.x)) / (variation + TINY)
        is_thorough |= not has_small_residuals or doubt > IN_DOUBT * tolerances.optimality
        test = self._newton_test(
            candidate, errors, scale, allowed * scale + errors.value, is_thorough
        )
        is_stationary = has_small_residuals or (candidate.kink is None and test.is_settled())
        violations = np.minimum(errors.row_noise, self.problem.violations(sample.rows))
        evidence = Evidence(
            test,
            scale,
            errors.value_noise / max(scale, abs(sample.value)),
            greatest(violations / (self.yardsticks.row_variations(sample) + TINY)),
            test.model.unresponsive(self.start),
        )
        is_drowned = errors.value_noise > MOST_NOISE * max(variation, abs(sample.value))
        if test.lower or test.promising or is_drowned or not is_stationary:
            return replace(candidate, evidence=evidence)
        if not tolerances.excuse(evidence.noise_in_value, evidence.noise_in_violation):
            return replace(candidate, evidence=evidence, is_noise_bound=True)
        if not has_small_residuals:
            error = tolerances.optimality * max(test.reduction, 0.0) / test.negligible
            residuals = replace(candidate.measured, stationarity=error, complementarity=error)
            candidate = replace(candidate, multipliers=test.model.multipliers, residuals=residuals)
        return _solution(candidate, evidence)

    def measured(self, outcome: Outcome) -> Outcome:
        """Return the outcome with its KKT residuals."""
        if outcome.residuals is not None:
            return outcome
        sample, errors, yardsticks = outcome.sample, self._error_bars(outcome), self.yardsticks
        variations = yardsticks.objective_variation(outcome), yardsticks.row_variations(sample)
        residuals = kkt_residuals(self.problem, sample, outcome.multipliers, errors, *variations)
        # These two are errors in the value itself, so a large constant must not excuse them.
        gap = bought_by_violations(self.problem, sample, outcome.multipliers, errors, variations[1])
        if outcome.kink is not None:
            gap = max(gap, outcome.kink.gap / outcome.kink.margin)
        if gap > errors.value + residuals.complementarity * min(variations[0], 1.0):
            scale = max(yardsticks.objective_scale(outcome), GAP_SCALE * min(variations[0], 1.0))
            error = max(residuals.complementarity, (gap - errors.value) / scale)
            residuals = replace(residuals, complementarity=error)
        return replace(outcome, residuals=residuals)

    def is_feasible(self, outcome: Outcome) -> bool:
        return self.measured(outcome).measured.is_feasible(self.tolerances)

    def has_run_away(self, sample: Sample) -> bool:
        """Return whether a feasible sample is so far out that the problem looks unbounded."""
        size = largest(sample.x) / max(1.0, largest(self.start.x))
        return size > RUNAWAY or -sample.value > RUNAWAY**2 * max(1.0, abs(self.start.value))

    def rank(self, outcome: Outcome) -> tuple[float, float]:
        """Return a key that puts the lowest feasible point first, or else the least infeasible.

        It calls none of the user's functions.
        """
        sample = outcome.sample
        violations = self.problem.violations(sample.rows)
        if outcome.residuals is not None:
            is_feasible = outcome.residuals.is_feasible(self.tolerances)
        else:
            lengths = row_maxima(sample.jacobian, np.minimum(self.problem.scales(sample.x), 1.0))
            is_feasible = bool((violations <= self.tolerances.feasibility * lengths).all())
        return 0.0 if is_feasible else largest(violations), sample.value

    def _without_freedom(self, candidate: Outcome) -> Outcome:
        """Test the one point that the bounds leave. It has no derivatives, and needs none."""
        problem, sample = self.problem, candidate.sample
        assert np.array_equal(problem.lower, problem.upper)
        if not sample.is_defined:
            return replace(candidate, ending=Ending.UNDEFINED)
        allowed = self.tolerances.feasibility * np.minimum(np.abs(sample.rows), 1.0)
        if (problem.violations(sample.rows) > allowed + ROUNDING * largest(sample.x)).any():
            return replace(candidate, ending=Ending.INFEASIBLE)
        return _solution(candidate, None)

    def _error_bars(self, outcome: Outcome) -> ErrorBars:
        errors, kink = (
            error_bars(self.problem, outcome.sample, outcome.multipliers, outcome.hessian),
            outcome.kink,
        )
        if kink is None or not kink.outputs:
            return errors
        slopes = self.yardsticks.objective_variation(outcome) / self.problem.scales(
            outcome.sample.x
        )
        return replace(errors, gradient=errors.gradient + kink.error * slopes)

    def _newton_test(
        self,
        candidate: Outcome,
        errors: ErrorBars,
        scale: float,
        negligible: float,
        is_thorough: bool,
    ) -> NewtonTest:
        problem, sample, kink = self.problem, candidate.sample, candidate.kink
        space, multipliers = active_set(
            problem, sample, candidate.multipliers, errors, scale, negligible,
            None if kink is None else kink.ridges,
        )  # fmt: skip
        wanted = RESPONSE * min(self.tolerances.optimality, Tolerances().optimality) * scale
        model = ReducedModel(
            problem, sample, multipliers, wanted + RESPONSE_IN_NOISE * errors.value
        )
        lowest_seen = partial(self._lowest_seen, sample, multipliers, errors)
        resolution = RESOLUTION * min(self.tolerances.optimality, Tolerances().optimality)
        directions = Directions(model, space, self.start, candidate.hessian)
        most = THOROUGH_DIRECTIONS if is_thorough else DIRECTIONS
        is_whole = directions.measure(most, negligible, is_thorough)
        return newton_test(
            model, space, is_whole, self.start.x, negligible, resolution, lowest_seen
        )

    def _lowest_seen(
        self, sample: Sample, multipliers: Array, errors: ErrorBars, negligible: float
    ) -> Sample | None:
        """Return a point that has been evaluated, is as feasible as this one, and is clearly lower."""
        problem, weights = self.problem, np.abs(multipliers)
        own = problem.violations(sample.rows)

        def merits(outputs: Array) -> Array:
            """Price each violation by its multiplier, and twice over beyond the sample's own."""
            outputs = problem.screened(outputs)
            rows = outputs[:, 1:]
            violations = np.abs(rows - rows.clip(problem.row_lower, problem.row_upper))
            merits = outputs[:, 0] + (violations + np.maximum(violations - own, 0.0)).dot(weights)
            return np.where((violations <= allowed).all(axis=1), merits, np.inf)

        allowed = own + AS_FEASIBLE * self.yardsticks.least_row_variations + errors.rows / 2
        return problem.visited.lowest(sample.value + dot(weights, own) - negligible, merits)


def _solution(candidate: Outcome, evidence: Evidence | None) -> Outcome:
    return _Solution(
        Ending.SOLVED, candidate.sample, candidate.multipliers, candidate.method, candidate.residuals,
        candidate.hessian, candidate.kink, evidence, certified=candidate.sample.x,
    )  # fmt: skip
