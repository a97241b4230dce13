"""The one place that grants success."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.arrays import greatest, largest, row_maxima
from .._problem.probing.examination import are_differences_sound
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import ROUNDING, TINY, Array
from .diagnosis.loose_ends import runaway_variables, unresponsive_variables
from .directions import Directions
from .error_bars import error_bars
from .kkt import Residuals, Standard, Tolerances, kkt_residuals
from .lines import Lagrangian
from .newton import LowerPoints, NewtonTest
from .outcome import Ending, Evidence, Outcome
from .reduced_model import ReducedModel
from .tangent import active_set
from .yardsticks import Yardsticks

SETTLED = 3e-3  # of the tolerance: a predicted reduction so small that it shows stationarity
UNEXPLAINED = 10.0  # times what is negligible: a predicted reduction that noise does not explain
IN_DOUBT = 100.0  # times the tolerance: an error that makes a small gradient poor evidence
MOST_NOISE = 0.2  # of the objective's scale or its fall: with more, all points look alike
LOUDER = 1e4  # times the start's noise: an error bar that the fall since then cannot excuse
LOOSEST = 1e-6  # the tolerance that the next two use, if the caller's is looser
RESPONSE = 50.0  # times the tolerance: a change of the Lagrangian over which a parabola fits
RESOLUTION = 1e-2  # of the tolerance: a relative move of x too short to be worth making
RESPONSE_IN_NOISE = 30.0  # times the error bar of a value, so that curvature stands out from it
RESPONSE_IN_HEADROOM = 1e-3  # of the most that the value could fall, where that is known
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
        # Where the objective is differenced, noise at the start would have been measured.
        self._first_noise = ROUNDING * abs(start.value) if problem.objective.jac is None else np.inf
        if problem.estimates.noise is not None:
            self._first_noise = problem.estimates.noise.deviation[0]
        self._latest: tuple[Residuals, Standard] | None = None

    def certify(self, candidate: Outcome, is_thorough: bool = False) -> Outcome:
        """Return a success if the candidate has earned it, and else a stall with the evidence.

        It must be feasible. Its KKT residuals must be within tolerance, given their error bars.
        And neither Newton's step along the active constraints, nor any point seen, may be clearly
        lower. A test that `is_thorough` measures the whole curvature wherever it can.
        """
        if candidate.sample.gradient is None:
            return self._without_freedom(candidate)
        tolerances, (residuals, standard) = self.tolerances, self._measure(candidate)
        candidate = replace(candidate, ending=Ending.STALLED, residuals=residuals)
        if not (residuals.is_feasible(tolerances) and self._can_be_believed(candidate, standard)):
            return candidate
        are_small = residuals.are_within(tolerances)
        test = self._newton_test(candidate, standard, are_small, is_thorough)
        evidence = self._evidence(test, standard)
        # Residuals that are too large still pass if, in the Hessian's own norm, they are tiny.
        is_stationary = are_small or (candidate.kink is None and test.is_settled())
        if standard.errors.value_noise:
            # Noisy slopes are poor evidence, and a step that meets a kink may miss a real gain.
            is_kinked = candidate.kink is not None or self.problem.estimates.kinks
            is_stationary &= test.reduction <= (1.0 if is_kinked else UNEXPLAINED) * test.negligible
        if test.lower or test.promising or not is_stationary:
            return replace(candidate, evidence=evidence)
        if not tolerances.excuse(evidence.noise_in_value, evidence.noise_in_violation):
            return replace(candidate, evidence=evidence, is_noise_bound=True)
        if not are_small:
            error = tolerances.optimality * max(test.reduction, 0.0) / test.negligible
            residuals = replace(residuals, stationarity=error, complementarity=error)
            candidate = replace(candidate, multipliers=evidence.multipliers, residuals=residuals)
        if candidate.hessian is not None and self.problem.differences and candidate.kink is None:
            candidate = replace(candidate, hessian=test.model.corrected(candidate.hessian))
        return _solution(candidate, evidence)

    def measured(self, outcome: Outcome) -> Outcome:
        """Return the outcome with its KKT residuals."""
        if outcome.residuals is not None:
            return outcome
        return replace(outcome, residuals=self._measure(outcome)[0])

    def is_feasible(self, outcome: Outcome) -> bool:
        return self.measured(outcome).measured.is_feasible(self.tolerances)

    def is_refuted_by(self, candidate: Outcome, other: Outcome) -> bool:
        """Return whether the other point is clearly lower, with each violation at its price."""
        prices = np.abs(candidate.multipliers)
        own, lower = (
            each.sample.value + prices.dot(self.problem.violations(each.sample.rows))
            for each in (candidate, other)
        )
        if not lower < own:
            return False
        standard = self._measure(candidate)[1]
        negligible = self.tolerances.optimality * standard.objective_scale + standard.errors.value
        return bool(own - lower > negligible)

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

    def _measure(self, outcome: Outcome) -> tuple[Residuals, Standard]:
        """Return the residuals under the present estimates, and what they were measured against."""
        latest = self._latest
        is_known = latest is not None and latest[0] is outcome.residuals
        if latest is None or not (is_known and latest[1].estimates is self.problem.estimates):
            standard = self.yardsticks.standard(outcome)
            gap = 0.0 if outcome.kink is None else outcome.kink.gap
            residuals = kkt_residuals(
                self.problem, outcome.sample, outcome.multipliers, standard, gap
            )
            self._latest = latest = residuals, standard
        return latest

    def _can_be_believed(self, candidate: Outcome, standard: Standard) -> bool:
        """Return whether the noise leaves anything to see, and any differences see it rightly."""
        usual, noise = min(standard.objective_variation, 1.0), standard.errors.value_noise
        # Noise that has grown far beyond the start's belongs to the place, as beside a pole.
        fall = 0.0 if noise > LOUDER * self._first_noise else self.yardsticks.fall(candidate)
        if noise > MOST_NOISE * max(standard.objective_scale, usual, fall):
            return False
        if not standard.errors.value - noise <= max(abs(candidate.sample.value), 1.0):
            return False  # such rounding comes from a gradient or multipliers that have blown up
        is_differenced = bool(self.problem.differences) and candidate.kink is None
        if not candidate.multipliers.size and self.problem.known_curvature(candidate.sample):
            return True  # each line of Newton's test will put the differences to a stricter one
        return not is_differenced or are_differences_sound(self.problem, candidate.sample)

    def _newton_test(
        self, candidate: Outcome, standard: Standard, are_small: bool, is_thorough: bool
    ) -> NewtonTest:
        problem, sample, errors = self.problem, candidate.sample, standard.errors
        tolerance, scale = self.tolerances.optimality, standard.objective_scale
        # Residuals that pass only by their error bars are poor evidence too.
        is_plain = are_small and not errors.value_noise
        negligible = tolerance * (1.0 if is_plain else SETTLED) * scale + errors.value
        space, multipliers = active_set(
            problem, sample, candidate.multipliers, errors, scale, negligible, candidate.kink
        )
        if errors.value_noise:  # multipliers that have blown up would inflate the error bar
            fitted = min(error_bars(problem, sample, multipliers, None).value, errors.value)
            negligible, errors = negligible - errors.value + fitted, replace(errors, value=fitted)
        lagrangian, fine = Lagrangian(problem, sample, multipliers), min(tolerance, LOOSEST)
        response = RESPONSE * fine * scale * (SETTLED if errors.value_noise else 1.0)
        headroom = sample.value - problem.least_value
        response = min(response, RESPONSE_IN_HEADROOM * headroom)
        model = ReducedModel(lagrangian, response + RESPONSE_IN_NOISE * errors.value)
        doubt = largest(errors.gradient * lagrangian.scales)
        is_thorough |= not are_small or doubt > IN_DOUBT * tolerance * standard.objective_variation
        directions = Directions(model, space, self.start, candidate.hessian)
        is_whole = headroom <= negligible or directions.measure(negligible, is_thorough)
        leeway = AS_FEASIBLE * self.yardsticks.least_row_variations + errors.rows / 2
        test = LowerPoints(model, space, leeway, negligible).test(is_whole, RESOLUTION * fine)
        if candidate.kink is None or not candidate.kink.is_sharp or test.lower is not None:
            return test
        # Across a true kink the values rise both ways. Erratic gradients only imitate one.
        space = active_set(problem, sample, multipliers, errors, scale, negligible, None)[0]
        across = ReducedModel(lagrangian, model.wanted)
        Directions(across, space, self.start, None).measure_one()
        lower = LowerPoints(across, space, leeway, negligible).test(False, 0.0).lower
        return replace(test, lower=lower)

    def _evidence(self, test: NewtonTest, standard: Standard) -> Evidence:
        sample = test.model.lagrangian.sample
        errors, scale = standard.errors, standard.objective_scale
        excused = np.minimum(errors.row_noise, self.problem.violations(sample.rows))
        return Evidence(
            test,
            scale,
            errors.value_noise / max(scale, abs(sample.value)),
            greatest(excused / (standard.row_variations + TINY)),
            unresponsive_variables(test.model, self.start),
            () if test.lower else runaway_variables(test, self.start),
        )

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


def _solution(tested: Outcome, evidence: Evidence | None) -> Outcome:
    return _Solution(
        Ending.SOLVED, tested.sample, tested.multipliers, tested.method, tested.residuals,
        tested.hessian, tested.kink, evidence, certified=tested.sample.x,
    )  # fmt: skip
