"""The one place that grants success."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._linalg.arrays import greatest, largest, rescaled, room, row_maxima
from .._problem.points import nearby_move
from .._problem.probing.examination import (
    are_differences_sound,
    rising_off_bounds,
    with_zeros_scaled,
)
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import ROUNDING, TINY, Array
from .derivatives import SlopeTest, hold_against_values
from .diagnosis.loose_ends import runaway_variables, unresponsive_variables
from .error_bars import VALUE_MARGIN
from .kkt import DIVERGING, MOST_ERROR, Residuals, Standard, Tolerances, kkt_residuals
from .newton import NewtonTest
from .outcome import Doubt, Ending, Evidence, Outcome
from .roots import is_pulled_off_root
from .second_order import SecondOrderTest
from .trail import Trail
from .yardsticks import Yardsticks

UNEXPLAINED = 10.0  # times what is negligible: a predicted reduction that noise does not explain
MAX_ERROR_IN_GAIN = 0.05  # of the objective's fall: with more, all points look alike
MAX_ERROR_IN_VARIATION = 0.02  # the same of its variation, which serves after a good start
MAX_ERROR_WITH_SLOPES = 0.1  # the same where given derivatives, and not the values, place x
MAX_NOISE_IN_VALUE = 1e4  # times the value, or 1
MAX_DIFFERENCED_SLOPE = 1e24  # the same, over a variable's scale
NOISE_PROBE = 1e-7  # relative: a move over which noise changes a value, and a staircase does not
LOUDER = 1e4  # times the start's noise: an error bar that the fall since then cannot excuse
HARMLESS_SLOPE = 1e-7  # of the objective's variation: an error of differences that is let pass
VANISHING_SLOPE = 1e-4  # of a function's variation
MAX_ROW_CHANGE = 100.0  # times its variation: the most that a priced row's slopes are held against
AS_FEASIBLE = 1e-9  # of a row's variation: how much farther outside a lower point may be
MIN_RIDGE_LENGTH = 1e-4  # of the variables' scales: a shorter line along a kink has hit its wall
RUNAWAY = 1e16  # times the start's size: beyond it, the start is lost in rounding


@dataclass(frozen=True, slots=True)
class _Solution(Outcome):
    """The only outcome that may be a success, and only at the point that was certified."""

    certified: Array | None = None

    def __post_init__(self) -> None:
        if self.sample.x is not self.certified:
            Outcome.__post_init__(self)


class Certifier:
    """Judges the points of one solve, or a single point.

    Parameters
    ----------
    start : Sample
        The first point that was differentiated.
    origin : Sample or None
        Where the descent began, which shows how much there was to gain; None if there was none.

    Attributes
    ----------
    yardsticks : Yardsticks
        What the tolerances are relative to.
    trail : Trail
        To which a descent adds its points.
    """

    def __init__(
        self, problem: Problem, start: Sample, tolerances: Tolerances, *, origin: Sample | None
    ) -> None:
        self.problem, self.start, self.tolerances = problem, start, tolerances
        self.yardsticks = Yardsticks(problem, start, origin, tolerances.feasibility)
        self._x0 = (origin or start).x
        self.trail = Trail(self._x0)
        # Where the objective is differenced, noise at the start would have been measured.
        self._first_noise = np.inf
        if problem.estimates.noise is not None:
            self._first_noise = problem.estimates.noise.deviation[0]
        elif origin is not None and problem.objective.jac is None:
            self._first_noise = ROUNDING * abs(origin.value)
        self._latest: tuple[Residuals, Standard] | None = None

    def judge(self, candidate: Outcome, is_thorough: bool = False) -> Outcome:
        """Return a success; or a stall with the `lower` point that refutes it, or with a `doubt`.

        The point must be feasible. The user's values must bear out the derivatives. The KKT
        residuals must be within tolerance, given their error bars. And neither a step along the
        active constraints, nor any point seen, may be clearly lower. A test that `is_thorough`
        measures the whole curvature wherever it can.
        """
        if candidate.sample.gradient is None:
            return self._without_freedom(candidate)
        if candidate.kink is None:  # on a kink, new differences would replace a mixture of slopes
            sample = with_zeros_scaled(self.problem, candidate.sample)
            candidate = replace(candidate, sample=sample)
        candidate = self._without_stale_multipliers(candidate)
        residuals, standard = self._measure(candidate)
        candidate = replace(
            candidate, ending=Ending.STALLED, residuals=residuals, evidence=None, doubt=None
        )
        if not residuals.is_feasible(self.tolerances):
            return replace(candidate, doubt=Doubt.INFEASIBLE)
        if self.tolerances.is_on_target(candidate.sample.value):
            return _solution(candidate, None)
        if (doubt := self._doubt_in_measurements(candidate, standard)) is not None:
            return replace(candidate, doubt=doubt)
        slopes = self.slope_test(candidate.sample, _weighty_changes(candidate, standard))
        if slopes.mismatch is not None and slopes.mismatch.bars_success:
            return replace(candidate, doubt=Doubt.WRONG_DERIVATIVE, mismatch=slopes.mismatch)
        leeway = AS_FEASIBLE * self.yardsticks.least_row_variations + standard.errors.rows / 2
        test = SecondOrderTest(
            self.problem, candidate, standard, self.tolerances, slopes, leeway
        ).run(self.start, self._x0, self.trail, is_thorough)
        evidence = self._evidence(test, standard)
        doubt = None if test.lower else self._doubt_in_evidence(candidate, standard, evidence)
        if test.lower or doubt:
            return replace(candidate, evidence=evidence, doubt=doubt, mismatch=slopes.mismatch)
        return _solution(self._improved(candidate, evidence), evidence)

    def slope_test(self, sample: Sample, variations: Array) -> SlopeTest:
        """Hold the given derivatives against the values, relative to each output's variation."""
        return hold_against_values(self.problem, sample, variations, self.tolerances.probing)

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
        size = largest(sample.x) / max(1.0, largest(self._x0))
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
            # In the norm of such a model, the residuals are free of its conditioning.
            most = max(outcome.gain - standard.errors.value, 0.0) / standard.objective_scale
            if most < max(residuals.stationarity, residuals.complementarity):
                residuals = replace(residuals, stationarity=most, complementarity=most)
            self._latest = latest = residuals, standard
        return latest

    def _without_stale_multipliers(self, candidate: Outcome) -> Outcome:
        """Drop multipliers that leave far more of the gradient than none would.

        They stem from a far steeper start, and their error bars would hide all else.
        """
        problem, sample = self.problem, candidate.sample
        scales, residual = (
            problem.scales(sample.x),
            sample.lagrangian_gradient(candidate.multipliers),
        )
        reach = np.minimum(room(sample.x, residual, problem.lower, problem.upper), scales)
        if largest(residual * reach) <= DIVERGING * largest(sample.gradient * scales):
            return candidate
        return replace(candidate, multipliers=0.0 * candidate.multipliers, residuals=None)

    def _doubt_in_measurements(self, candidate: Outcome, standard: Standard) -> Doubt | None:
        """Say if rounding leaves nothing to see, or if differences see it wrongly."""
        noise, size = standard.errors.value_noise, max(abs(candidate.sample.value), 1.0)
        if not standard.errors.value - noise <= size:
            return Doubt.TOO_ROUGH  # such rounding comes from multipliers that have blown up
        if noise > MAX_NOISE_IN_VALUE * size and self._is_own(noise):
            return Doubt.TOO_ROUGH  # no value is that far below its noise: this is an exponential
        if not self.problem.differences or candidate.kink is not None:
            return None
        steepest = largest(candidate.sample.gradient * self.problem.scales(candidate.sample.x))
        if self.problem.objective.jac is None and steepest > MAX_DIFFERENCED_SLOPE * size:
            return Doubt.UNSOUND_DIFFERENCES  # one step dwarfs the value, and may span a minimum
        if self._rests_on_vanishing_rows(candidate, standard):
            return Doubt.UNSOUND_DIFFERENCES
        if not candidate.multipliers.size and self.problem.known_curvature(candidate.sample):
            return None  # each line of Newton's test will put the differences to a stricter one
        harmless = HARMLESS_SLOPE * standard.objective_variation
        is_sound = partial(are_differences_sound, self.problem, candidate.sample, np.inf, harmless)
        if is_sound():
            return None
        is_held = rising_off_bounds(self.problem, candidate.sample, candidate.multipliers)
        is_rest_sound = is_held.all() or (is_held.any() and is_sound(~is_held))
        return None if is_rest_sound else Doubt.UNSOUND_DIFFERENCES

    def _rests_on_vanishing_rows(self, candidate: Outcome, standard: Standard) -> bool:
        """Return whether several differenced rows that have all but no slope hold the point.

        Their truncation errors make such rows look independent, and so hide the way along them.
        """
        problem, sample = self.problem, candidate.sample
        lengths = row_maxima(sample.jacobian, problem.scales(sample.x))
        is_vanishing = lengths < VANISHING_SLOPE * standard.row_variations
        if np.count_nonzero(is_vanishing) < 2:
            return False
        is_vanishing &= problem.per_row(lambda function: function.jac is None).astype(bool)
        forces = np.abs(candidate.multipliers) * lengths * is_vanishing
        holding = (forces > VANISHING_SLOPE * standard.objective_variation).nonzero()[0]
        if holding.size < 2:
            return False
        normals = rescaled(sample.jacobian[holding], 1 / lengths[holding], problem.scales(sample.x))
        # Rows that all point one way leave the rest of the space to be tested.
        cosines = normals.dot(normals.T)
        return bool(cosines.trace() ** 2 > (1 + ROUNDING) * (cosines * cosines).sum())

    def _is_lost_in_noise(self, candidate: Outcome, standard: Standard, test: NewtonTest) -> bool:
        """Return whether the error of a value is a good part of all that there was to gain."""
        problem, sample, error = self.problem, candidate.sample, standard.errors.value_noise
        noise = problem.estimates.noise
        assert noise is not None
        # Noise that has grown far beyond the start's belongs to the place, as beside a pole.
        fall = self.yardsticks.fall(candidate)
        gain = 0.0 if error > LOUDER * self._first_noise else fall
        share = MAX_ERROR_IN_VARIATION if problem.differences else MAX_ERROR_WITH_SLOPES
        # Beside a pole the variation is huge, and says nothing of a value that is not zero.
        most = MAX_ERROR_IN_GAIN * abs(sample.value) if abs(sample.value) > error > 1 else np.inf
        if error <= max(MAX_ERROR_IN_GAIN * gain, min(share * noise.variation[0], most)):
            return False
        if (
            fall > error
            or not self._is_own(error)
            or not all(line.is_flat for line in test.model.lines)
        ):
            return True
        # An objective that is noise alone is least everywhere, unless it is a staircase.
        move = nearby_move(problem, sample.x, NOISE_PROBE * problem.scales(sample.x))
        return problem.probe(sample.x + move).value == sample.value

    def _is_own(self, error: float) -> bool:
        """Return whether a value's error is the objective's, and not the rows' at a huge price."""
        noise = self.problem.estimates.noise
        return noise is not None and bool(error <= 2 * VALUE_MARGIN * noise.deviation[0])

    def _doubt_in_evidence(
        self, candidate: Outcome, standard: Standard, evidence: Evidence
    ) -> Doubt | None:
        """Say what is still wanting where no lower point was found."""
        test = evidence.test
        if standard.errors.value_noise and self._is_lost_in_noise(candidate, standard, test):
            return Doubt.TOO_ROUGH
        # Residuals that are too large still pass if, in the Hessian's own norm, they are tiny.
        are_small = candidate.measured.are_within(self.tolerances)
        if not (are_small or (candidate.kink is None and test.is_settled())):
            return Doubt.NOT_STATIONARY
        if _is_ridge_unseen(candidate, standard, test):
            return Doubt.NOT_STATIONARY
        if is_pulled_off_root(test.model.lagrangian):
            return Doubt.NOT_STATIONARY
        if self.yardsticks.is_on_plateau(candidate):
            return Doubt.PLATEAU
        if test.promising:
            return Doubt.UNREACHED_GAIN
        if standard.errors.value_noise:
            # Noisy slopes are poor evidence, and a step that meets a kink may miss a real gain.
            is_kinked = candidate.kink is not None or self.problem.estimates.kinks
            if not test.reduction <= (1.0 if is_kinked else UNEXPLAINED) * test.negligible:
                return Doubt.UNREACHED_GAIN
            if self.problem.differences and (test.model.is_cramped or not test.is_explored):
                return Doubt.UNEXPLORED
        is_excused = self.tolerances.excuse(evidence.noise_in_value, evidence.noise_in_violation)
        return None if is_excused else Doubt.TOO_NOISY_FOR_TOL

    def _improved(self, candidate: Outcome, evidence: Evidence) -> Outcome:
        """Return a solution with the residuals, multipliers and curvature that the test showed."""
        test = evidence.test
        if not candidate.measured.are_within(self.tolerances):
            error = self.tolerances.optimality * max(test.reduction, 0.0) / test.negligible
            residuals = replace(candidate.measured, stationarity=error, complementarity=error)
            # A descent's own multipliers allow for the curvature, which on a steep wall outweighs
            # all that a fit to the gradient shows.
            multipliers = evidence.multipliers
            if candidate.hessian is not None:
                agrees = multipliers * candidate.multipliers > 0
                multipliers = np.where(agrees, candidate.multipliers, multipliers)
            candidate = replace(candidate, multipliers=multipliers, residuals=residuals)
        if candidate.hessian is not None and self.problem.differences and candidate.kink is None:
            candidate = replace(candidate, hessian=test.model.corrected(candidate.hessian))
        return candidate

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
            () if test.lower else runaway_variables(test, self._x0),
        )

    def _without_freedom(self, candidate: Outcome) -> Outcome:
        """Test the one point that the bounds leave. It has no derivatives, and needs none."""
        problem, sample = self.problem, candidate.sample
        assert np.array_equal(problem.lower, problem.upper)
        if not sample.is_defined:
            return replace(candidate, ending=Ending.UNDEFINED)
        allowed = self.tolerances.feasibility * np.minimum(np.abs(sample.rows), 1.0)
        allowed += ROUNDING * (np.abs(sample.rows) + largest(sample.x))
        if (problem.violations(sample.rows) > allowed).any():
            return replace(candidate, ending=Ending.INFEASIBLE, doubt=Doubt.INFEASIBLE)
        return _solution(candidate, None)


def _is_ridge_unseen(candidate: Outcome, standard: Standard, test: NewtonTest) -> bool:
    """Return whether a kink's walls are too steep for its slopes or its lines to show the floor.

    That is so under an exact penalty whose weight dwarfs the rest of the objective.
    """
    lagrangian, kink = test.model.lagrangian, candidate.kink
    if kink is None or not kink.ridges.size:
        return False
    # Such a wall can also pass for a noise that is slight beside it, and large beside the value.
    size, noise = abs(candidate.sample.value), standard.errors.value_noise
    if not lagrangian.problem.is_noisy and MAX_ERROR_IN_VARIATION * size < noise < size:
        return True
    blur = kink.error * largest(kink.spread * lagrangian.scales)
    is_blurred = blur > max(standard.objective_scale, MOST_ERROR * standard.objective_variation)
    lengths = [lagrangian.length(line.move) for line in test.model.lines]
    return is_blurred and min(lengths, default=np.inf) < MIN_RIDGE_LENGTH


def _weighty_changes(candidate: Outcome, standard: Standard) -> Array:
    """Return the change of each output that counts in the Lagrangian, or in its own multiplier."""
    variation, prices = standard.objective_variation + TINY, np.abs(candidate.multipliers)
    own = np.where(prices > 0, MAX_ROW_CHANGE * standard.row_variations + TINY, np.inf)
    return np.append(variation, np.minimum(variation / prices, own))


def _solution(tested: Outcome, evidence: Evidence | None) -> Outcome:
    return _Solution(
        Ending.SOLVED, tested.sample, tested.multipliers, tested.method, tested.residuals,
        tested.hessian, tested.kink, evidence, certified=tested.sample.x,
    )  # fmt: skip
