"""What to do when a descent stops. The table at the end lists the remedies for each reason.

A remedy returns where to go on from; or an outcome, which ends the solve; or None if it has nothing
new to offer, and then the next one is tried.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg.arrays import centred, irregular, largest, row_maxima
from .._problem.derivatives.differences import NOISY
from .._problem.estimates import Estimates, Pins
from .._problem.points import differentiated
from .._problem.probing.examination import examine, start_at
from .._problem.probing.roughness import with_kinks_and_jumps, with_noise
from .._problem.probing.scales import (
    has_far_variables,
    with_scales_of_poles,
    with_scales_of_probes,
    with_scales_of_small_units,
)
from .._problem.sample import Sample
from .._types import ROUNDING, TINY, Array
from .._verdict.certificate import Certifier
from .._verdict.derivatives import Mismatch, has_given_derivative, wrong_derivatives
from .._verdict.kkt import are_diverging
from .._verdict.outcome import Doubt, Ending, Outcome, WarmStart
from .bundle_descent import can_use_cuts
from .iteration import Start, Stop
from .monitor import Monitor
from .pinning import dominant_limits
from .restoration import restore

OTHER_STEPS = 2.0  # a factor between the difference steps taken and due that is worth a gradient
MOST_STEP_CHANGES = 4  # in an attempt, since across a kink the best steps never settle
SLIGHT = 1e-3  # of the objective's scale: a lower point that is no sign of wrong estimates
AVERAGED = 4  # times as many differences, which halves their noise
MOST_AVERAGED = 16  # since the cost doubles for each gain of a root of two
GIVE = 0.1  # of the feasibility tolerance: how far the limit of a row with no multiplier is moved
PERTURBATION = 0.1  # the first relative move away from a point where nothing else works; it triples
IDLE_STEPS = 2  # a descent this short would only repeat itself from the same point


class Remedies:
    """The remedies, and what they remember of one solve.

    Attributes
    ----------
    outcome : Outcome
        Where the latest descent stopped, with what the remedies have measured there.
    fresh_starts : int
        How often the present attempt has had to begin again with nothing learnt.
    minima : list of Outcome
        The minima of the violation that have been found.
    """

    def __init__(self, certifier: Certifier, monitor: Monitor) -> None:
        self._problem, self._certifier, self._monitor = certifier.problem, certifier, monitor
        self.fresh_starts = self._refutations = self._perturbations = 0
        self._has_been_stuck = self._has_been_restored = False
        self._coarse: Mismatch | None = None
        self.minima: list[Outcome] = []
        self._examined = None if self._problem.estimates.noise is None else certifier.start.x

    def begin_attempt(self, is_last: bool) -> None:
        self.fresh_starts, self._is_last, self._has_tried_cuts = 0, is_last, False
        self._step_changes = 0

    def apply(self, stop: Stop, outcome: Outcome, start: Start, steps: int) -> Start | Outcome:
        """Return what the first remedy with anything to offer makes of a descent from `start`."""
        self._stop, self.outcome, self._start, self._steps = stop, outcome, start, steps
        for remedy in REMEDIES[stop]:
            if (found := remedy(self)) is not None:
                return found
        raise AssertionError("The last remedy of each row always applies.")

    def check_slopes(self) -> Outcome | None:
        """End the solve if the values show a mistake in a given derivative."""
        problem, sample = self._problem, self.outcome.sample
        if not any(map(has_given_derivative, problem.functions)):
            return None
        rows = row_maxima(sample.jacobian, problem.scales(sample.x))
        mismatch = self._certifier.slope_test(sample, np.append(self._variation(), rows)).mismatch
        if mismatch is None or mismatch.is_coarse:
            self._coarse = mismatch or self._coarse
            return None
        return replace(self.outcome, mismatch=mismatch)

    def check_hessians(self) -> Outcome | None:
        """End the solve if a wrong Hessian may be what has made a descent so long."""
        problem = self._problem
        if all(function.hess is None for function in problem.functions):
            return None
        found = wrong_derivatives(problem, self.outcome.sample.x)
        mismatch = next((each for each in found if each.is_in_hessian), None)
        return None if mismatch is None else replace(self.outcome, mismatch=mismatch)

    def give_up_coarse(self) -> Outcome | None:
        """End the solve if a coarse derivative has led nowhere, and differences can replace it."""
        if self._coarse is None or not self._problem.can_difference(self._coarse.function):
            return None
        return replace(self.outcome, mismatch=self._coarse)

    def certify(self) -> Start | Outcome | None:
        """End the solve if the point earns the certificate, or if only noise denies it one."""
        problem, sample = self._problem, self.outcome.sample
        scales, noise = problem.scales(sample.x), problem.estimates.noise
        have_widened = [each.widen_pattern(sample.x, scales) for each in problem.difference_groups]
        if any(have_widened):
            return self.resume()
        has_moved = noise is not None and not problem.estimates.is_near(noise.x, sample)
        if has_moved and problem.is_noisy:
            problem.estimates = with_noise(problem, sample)
        self.outcome = outcome = self._certifier.judge(self.outcome)
        if outcome.kink is not None and outcome.evidence is not None and problem.differences:
            # Differences on far too short a scale misplace the kink, and so Newton's step along it.
            lines, earlier = outcome.evidence.test.model.lines, problem.estimates
            moves = np.reshape([line.move for line in lines if not line.is_flat], (-1, scales.size))
            problem.estimates = with_scales_of_probes(problem, sample.x, moves)
            if problem.estimates is not earlier:
                return Start(sample, is_on_kink=True)
        if (mismatch := outcome.mismatch) is not None:
            if mismatch.bars_success or problem.can_difference(mismatch.function):
                return outcome
            self.outcome = replace(outcome, mismatch=None)
        return outcome if outcome.success or outcome.is_noise_bound else None

    def certify_lower(self) -> Start | Outcome | None:
        """Test the lower point itself, if biased gradients have led a descent up from the last."""
        outcome, has_risen = self.outcome, self.outcome.sample.value >= self._start.sample.value
        if outcome.evidence is None or outcome.lower is None or outcome.kink is not None:
            return None
        if not (self._refutations and has_risen):
            return None
        if (sample := differentiated(self._problem, outcome.lower.x)) is None:
            return None
        multipliers = outcome.evidence.multipliers
        self.outcome = Outcome(
            Ending.STALLED, sample, multipliers, outcome.method, hessian=outcome.hessian
        )
        if (found := self.certify()) is None and self.outcome.lower is None:
            self.outcome = outcome
        return found

    def go_lower(self) -> Start | None:
        """Go on from a lower point that the certificate found, with the curvature it measured."""
        outcome, evidence = self.outcome, self.outcome.evidence
        if evidence is None or (lower := outcome.lower or evidence.test.promising) is None:
            return None
        if (sample := differentiated(self._problem, lower.x)) is None:
            return None
        self.fresh_starts += 1 if outcome.lower is None else 0
        self._refutations += 1
        is_slight = outcome.sample.value - sample.value < SLIGHT * evidence.scale
        if is_slight and self._refutations == 1:
            return Start(
                sample, WarmStart(evidence.multipliers, outcome.hessian), self._start.is_on_kink
            )
        is_on_kink = self._estimate_again(sample, self._pins(evidence.multipliers))
        warm = WarmStart(evidence.multipliers, evidence.hessian)
        return Start(self._differenced_again(sample, is_on_kink), warm, is_on_kink)

    def examine(self) -> Start | None:
        """Measure noise, kinks and scales, and go on if the descent would now differ."""
        problem, outcome, earlier = self._problem, self.outcome, self._problem.estimates
        is_near = self._stop in (Stop.CONVERGED, Stop.STALLED)
        pins = self._pins(outcome.multipliers) if is_near else None
        is_on_kink = self._estimate_again(outcome.sample, pins, is_near)
        now = problem.estimates
        if now.typical is not earlier.typical or (pins is None) != (earlier.pins is None):
            warm = WarmStart(outcome.multipliers) if is_near else None
            return Start(self._differenced_again(outcome.sample, is_on_kink), warm, is_on_kink)
        is_news = is_on_kink != self._start.is_on_kink or (problem.is_noisy and not earlier.noise)
        is_news = is_news or (not is_on_kink and self._has_other_steps())
        return self._resumed(is_on_kink) if is_news else None

    def examine_once(self) -> Start | None:
        """Do the same, unless it has been done anywhere."""
        return self.examine() if self._examined is None else None

    def examine_far(self) -> Start | None:
        """Do so once if variables are far from zero, since their scales may be far too long."""
        problem, sample, earlier = self._problem, self.outcome.sample, self._problem.estimates
        if self._examined is not None or not has_far_variables(problem, sample.x):
            return None
        is_on_kink = self._estimate_again(sample, None, is_near=False)
        if problem.estimates.typical is earlier.typical:
            return None
        return Start(self._differenced_again(sample, is_on_kink), None, is_on_kink)

    def examine_poles(self) -> Start | None:
        """Shorten the scales of steep variables beside a pole, whose bend passes for a kink."""
        return self._on_shorter_scales(with_scales_of_poles(self._problem, self.outcome.sample))

    def examine_small(self) -> Start | None:
        """Do the same for variables in small units."""
        problem, sample = self._problem, self.outcome.sample
        return self._on_shorter_scales(with_scales_of_small_units(problem, sample))

    def examine_small_on_kink(self) -> Start | None:
        """Do so where the judge will not."""
        return None if self.outcome.kink is None else self.examine_small()

    def average(self) -> Start | None:
        """Go on with the mean of more differences, if they are noisy."""
        problem, repeats = self._problem, self._problem.estimates.repeats
        is_noisy = problem.gradient_precision > NOISY and not self._start.is_on_kink
        if not is_noisy or repeats >= MOST_AVERAGED:
            return None
        problem.estimates = replace(problem.estimates, repeats=AVERAGED * repeats)
        return self.resume()

    def try_cuts(self) -> Start | None:
        """Go on among cuts once, since noisy differences or a corner of the box may hide a kink."""
        problem, is_unsound = self._problem, self.outcome.doubt is Doubt.UNSOUND_DIFFERENCES
        is_hidden = (problem.gradient_precision > NOISY or is_unsound) and can_use_cuts(problem)
        if not is_hidden or self._has_tried_cuts or self._start.is_on_kink:
            return None
        self._has_tried_cuts = True
        return self.use_cuts()

    def relax(self) -> Start | None:
        """Move the limits within the tolerance, so that multipliers exist.

        Where the constraint qualification fails, their estimates grow without limit as the
        violation falls. The problem whose limits are moved by that violation has them. Rows that
        hold exactly are moved only as a last resort, since at a cusp that costs far more.
        """
        problem, certifier, sample = self._problem, self._certifier, self.outcome.sample
        if problem.gradient_precision > NOISY or not certifier.is_feasible(self.outcome):
            return None
        variations = certifier.yardsticks.standard(self.outcome).row_variations + TINY
        earlier = self._start.relaxation
        excess = sample.rows - sample.rows.clip(problem.row_lower, problem.row_upper)
        if earlier is None and largest(excess / variations) > ROUNDING:
            return replace(self.resume(), relaxation=excess)
        multipliers, give = self.outcome.multipliers, GIVE * certifier.tolerances.feasibility
        signs = np.sign(multipliers) * are_diverging(problem, sample, multipliers, variations)
        if signs.any() and (earlier is None or largest(earlier / variations) < GIVE * give):
            return replace(self.resume(), relaxation=-give * variations * signs)
        return None

    def restore(self) -> Start | Outcome | None:
        """Minimise the violation alone. From a true minimum of it, start again nearby."""
        problem, outcome = self._problem, self.outcome
        if self._certifier.is_feasible(outcome):
            return None
        problem.estimates = replace(problem.estimates, pins=None)
        sample, stop = restore(problem, outcome.sample, self._monitor, outcome.method)
        if stop not in (None, Ending.INFEASIBLE):
            return Outcome.without_multipliers(stop, sample, outcome.method)
        if stop is None and sample is outcome.sample:
            return None
        self.outcome = Outcome.without_multipliers(Ending.STALLED, sample, outcome.method)
        if stop is None and self._stop is Stop.STALLED and self._start.is_on_kink:
            return Start(sample, WarmStart(outcome.multipliers, outcome.hessian), is_on_kink=True)
        if stop is None:
            return self._after_restoration(sample)
        self._stop = Stop.VIOLATED
        if (blamed := self.check_slopes() or self.give_up_coarse()) is not None:
            return blamed
        # Wrong scales may be blamed for a minimum of the violation only once.
        is_first, self._has_been_stuck = not self._has_been_stuck, True
        if is_first and (start := self.examine()) is not None:
            return replace(start, warm=None)
        self.minima.append(self._certifier.measured(self.outcome))
        return self._perturbed(sample)

    def use_cuts(self) -> Start:
        """Go on with the bundle method."""
        return self._resumed(is_on_kink=True)

    def leave_cuts(self) -> Start:
        """Go on with the method itself, from derivatives that belong to one piece."""
        return Start(self.outcome.sample, WarmStart(self.outcome.multipliers, self.outcome.hessian))

    def resume(self) -> Start:
        """Go on as before."""
        return self._resumed(self._start.is_on_kink)

    def rescale(self) -> Start:
        """Begin again from here, with a new scaling and no curvature."""
        if not self._is_last:  # the last attempt may go on as long as it makes progress
            self.fresh_starts += 1
        return Start(self.outcome.sample)

    def start_afresh(self) -> Start:
        """Do the same, from a point nearby if the descent would only repeat itself."""
        problem, sample = self._problem, self.outcome.sample
        problem.estimates = replace(problem.estimates, pins=None, repeats=1)
        if self._steps <= IDLE_STEPS and self._start.warm is None:
            return self._perturbed(sample)
        self.fresh_starts += 1
        return Start(self._differenced_again(sample))

    def _variation(self) -> float:
        return self._certifier.yardsticks.standard(self.outcome).objective_variation

    def _on_shorter_scales(self, estimates: Estimates) -> Start | None:
        if estimates is self._problem.estimates:
            return None
        self._problem.estimates = replace(estimates, kinks={})
        return Start(self._differenced_again(self.outcome.sample))

    def _estimate_again(self, sample: Sample, pins: Pins | None, is_near: bool = True) -> bool:
        """Replace the estimates by those at a sample. Return whether to go on among cuts.

        If it `is_near` a solution, forward differences are no longer accurate enough.
        """
        problem, was_pinned = self._problem, self._problem.estimates.pins is not None
        problem.estimates = replace(problem.estimates, pins=pins)
        is_known = self._examined is not None and problem.estimates.is_near(self._examined, sample)
        if is_known and was_pinned == (pins is not None):
            problem.estimates, is_on_kink = with_kinks_and_jumps(problem, sample)
        else:
            self._examined, is_on_kink = sample.x, examine(problem, sample, self._certifier.start)
        is_on_kink |= self._start.is_on_kink and bool(problem.estimates.kinks)
        # Breakpoints suit any size, but not noisy differences.
        is_on_kink &= can_use_cuts(problem) or problem.gradient_precision <= NOISY
        if is_near and not is_on_kink:
            problem.estimates = replace(problem.estimates, is_central=True)
        return is_on_kink

    def _has_other_steps(self) -> bool:
        """Return whether other difference steps are due, and have not been too often."""
        x, estimates = self.outcome.sample.x, self._problem.estimates
        if self._step_changes >= MOST_STEP_CHANGES or not any(
            largest(np.log(each.step_lengths(x, estimates) / each.steps)) > np.log(OTHER_STEPS)
            for each in self._problem.difference_groups
        ):
            return False
        self._step_changes += 1
        return True

    def _after_restoration(self, sample: Sample) -> Start:
        """Begin again. A second loss of feasibility is blamed on forward differences."""
        problem, is_second = self._problem, self._has_been_restored
        self.fresh_starts, self._has_been_restored = self.fresh_starts + 1, True
        if not is_second or problem.estimates.is_central or self._start.is_on_kink:
            return Start(sample)
        problem.estimates = replace(problem.estimates, is_central=True)
        return Start(self._differenced_again(sample))

    def _pins(self, multipliers: Array) -> Pins | None:
        scale = self._certifier.yardsticks.standard(self.outcome).objective_scale
        return dominant_limits(self._problem, self.outcome.sample, multipliers, scale)

    def _resumed(self, is_on_kink: bool) -> Start:
        outcome = self.outcome
        sample = self._differenced_again(outcome.sample, is_on_kink)
        warm = WarmStart(outcome.multipliers, outcome.hessian)
        return Start(sample, warm, is_on_kink, self._start.relaxation)

    def _differenced_again(self, sample: Sample, is_on_kink: bool = False) -> Sample:
        """Return the sample with differences that suit the estimates; cuts take their own."""
        if is_on_kink or not self._problem.differences:
            return sample
        renewed = replace(sample)
        return renewed if self._problem.differentiate(renewed) else sample

    def _perturbed(self, sample: Sample) -> Start:
        problem, x = self._problem, sample.x
        reach = PERTURBATION * 3**self.fresh_starts * problem.scales(x)
        self.fresh_starts, self._perturbations = self.fresh_starts + 1, self._perturbations + 2
        reach *= np.sign(centred(x.size, self._perturbations))
        move = irregular(x.size, self._perturbations + 1) * problem.region.fitted(x, reach)
        return Start(start_at(problem, x + move) or sample)


Remedy = Callable[[Remedies], Start | Outcome | None]
R = Remedies
_RESCALINGS = R.examine_poles, R.examine_small, R.examine_far
_TESTS = R.examine_small_on_kink, R.certify, R.certify_lower, R.go_lower
_LAST_RESORTS = R.give_up_coarse, R.relax, R.restore, R.start_afresh

REMEDIES: dict[Stop, tuple[Remedy, ...]] = {
    Stop.CONVERGED: (*_TESTS, R.examine, R.average, R.try_cuts, *_LAST_RESORTS),
    Stop.STALLED: (R.check_slopes, R.examine, *_TESTS, R.average, R.try_cuts, *_LAST_RESORTS),
    Stop.VIOLATED: (
        R.check_slopes,
        R.examine_once,
        R.give_up_coarse,
        R.try_cuts,
        R.restore,
        R.start_afresh,
    ),
    Stop.OUTGROWN: (R.check_slopes, R.check_hessians, *_RESCALINGS, R.rescale),
    Stop.IN_DOUBT: (R.examine, R.resume),
    Stop.KINK: (R.check_slopes, R.give_up_coarse, *_RESCALINGS, R.use_cuts),
    Stop.SMOOTH: (R.leave_cuts,),
}
