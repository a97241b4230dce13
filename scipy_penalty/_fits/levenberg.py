"""Levenberg and Marquardt's method, for a dense fit that has no constraints but its bounds.

A trial that the residuals did not follow is first bent back, as in the geodesic acceleration of
Transtrum and Sethna (2012), *Improvements to the Levenberg-Marquardt algorithm for nonlinear
least-squares minimization*. Only the certificate makes its end a success.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.linalg import norm

from .._engine.monitor import Monitor
from .._linalg.arrays import dense, largest
from .._problem.probing.pieces import halved_bends
from .._problem.sample import Sample
from .._types import EPSILON, Array
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome
from .damped_steps import SLACK, DampedSteps
from .problem import FitProblem

FIRST_RADIUS = 0.5  # of the variables' scales
MAX_RADIUS = 10.0
POOR, GOOD = 0.25, 0.7  # shares of the predicted gain, at which the radius falls and grows
SUFFICIENT = 1e-4  # the least share for which a step is taken
RADIUS_GROWTH, RADIUS_CUT = 2.0, 0.35  # times the latest step
FIRST_SHARE = 0.2  # of the way to a bound, that a step leaves; it is squared while the bound holds
LONG = 1.0  # of the scales: a step that could leave the basin
MAX_BEND = 0.75  # of the residuals' predicted change: the most that such a step may be off
MAX_CORRECTIONS = 8  # of one trial, each of which must halve the last
SHORT = 1e-2  # of the scales: a step whose failure casts doubt on the Jacobian
REMAINDER = 1e-4  # of `ftol`: SciPy's fits still take the step that gains less than it
STAGNANT = 0.5  # of the last predicted gain: one that has not fallen below this is mostly error
INSIGNIFICANT = 0.05  # standard errors: a step that is not worth taking through noise
MAX_NOISY_STEP = 0.3  # the same: the longest whose failure may be put down to noise
MAX_NOISE = 10.0  # times the cost: a larger miss is a wall, or a step that is far too long
MAX_ASYMMETRY = 0.3  # of a step's errors: by which those of its reverse may differ from a rule
MAX_COST_MISS = 3.0  # times the most by which the residuals' errors could change the cost
MAX_BISECTIONS = 10  # of a step, towards a jump or a kink
MIN_ROUGH_BEND = 0.2  # of its errors: a second difference over a part of it that shows roughness
SETTLED = 0.1  # of the certificate's tolerance: a fall after which a variable is not chased further
MAX_REFUTATIONS = 8  # by the certificate, after which the general engine takes over
FAST = 1e-2  # of the cost: a step that leaves less converges faster than linearly
SLOW = 1e-3  # of the cost: the most that a slow step gains
MAX_SLOW_STEPS = 10  # in a row and within a short radius, after which that engine takes over too
MAX_STEPS = 1000


class Levenberg:
    """One descent, to a success, the end of a budget, or a stall for others to take up."""

    def __init__(self, certifier: Certifier, monitor: Monitor, method: str) -> None:
        assert isinstance(certifier.problem, FitProblem)
        self._problem, self._certifier = certifier.problem, certifier
        self._monitor, self._method = monitor, method
        self._sample, self._radius = certifier.start, FIRST_RADIUS
        self._shares = np.full(self._sample.x.size, FIRST_SHARE)

    def run(self) -> Outcome:
        problem = self._problem
        self._monitor.offer(problem, self._outcome)
        for _ in range(MAX_REFUTATIONS):
            if (ending := self._descend()) is not None:
                return self._outcome(ending)
            if problem.mend_slopes(self._sample):
                self._radius = FIRST_RADIUS
                continue
            if (mismatch := problem.mismatch) is not None:
                return replace(self._outcome(), mismatch=mismatch)
            self._linearise()
            gain = self._gain(self._steps.within(self._target, 1.0))
            hessian = None if problem.is_sparse else dense(self._here.hessian)
            candidate = replace(self._outcome(), hessian=hessian, gain=gain)
            outcome = self._certifier.judge(candidate)
            problem.objective.keep(self._here)
            if not outcome.success and problem.turns_to_kink(self._sample):
                return self._outcome()
            if (lower := outcome.lower) is None:
                return outcome
            if (ending := self._move_to(problem.evaluate(lower.x))) is not None:
                return self._outcome(ending)
            self._radius = FIRST_RADIUS
        return self._outcome()

    def _outcome(self, ending: Ending = Ending.STALLED) -> Outcome:
        return Outcome.without_multipliers(ending, self._sample, self._method)

    def _descend(self) -> Ending | None:
        """Step until no step is worth taking, or until something ends the whole solve."""
        last_gain, last_fall, slow_steps = np.inf, np.inf, 0
        first_scales = self._problem.rescale(self._problem.linearisation(self._sample))
        for _ in range(MAX_STEPS):
            self._linearise()
            cost, newton = self._sample.value, self._steps.step(self._target)
            gain, length = self._gain(newton), largest(newton)
            if gain <= self._least_gain(gain / last_gain) or length <= EPSILON:
                return None
            if (ending := self._monitor.exhausted()) is not None:
                return ending
            if (trial := self._search(gain)) is None:
                return None
            if trial is self._sample:  # with a better Jacobian, or a known noise
                last_gain = np.inf
                continue
            if (ending := self._move_to(trial)) is not None:
                return ending
            fall = abs(cost - trial.value)
            # Towards a singular root at zero, the scales shrink as fast as the steps.
            is_linear = trial.value > FAST * cost
            shrinkage = np.minimum(self._scales / first_scales, 1.0)
            is_last = is_linear and largest(newton * shrinkage) <= self._problem.squares.xtol
            if is_last or max(fall, last_fall) <= self._least_fall(length):
                return None
            # Large residuals have a curvature of their own, which the general engine learns.
            is_slow = fall < SLOW * cost and self._radius < SHORT and not self._noise()
            if (slow_steps := slow_steps + 1 if is_slow else 0) > MAX_SLOW_STEPS:
                break
            last_gain, last_fall = gain, fall
        return Ending.STALLED

    def _least_gain(self, rate: float) -> float:
        """Return the least that is worth a step, if the predicted gains fall by this factor."""
        noise, by_ftol = self._noise(), self._problem.squares.ftol * self._sample.value
        if not noise:
            return by_ftol if rate > STAGNANT else REMAINDER * by_ftol
        insignificant = self._gain_within(INSIGNIFICANT)
        if rate < STAGNANT**2:
            return min(noise, insignificant)
        return min(noise + insignificant, self._gain_within(MAX_NOISY_STEP))

    def _least_fall(self, newton_length: float) -> float:
        """Where a variable runs off, the model promises much, and each step gains ever less."""
        problem, sample = self._problem, self._sample
        if newton_length > 1:
            return SETTLED * self._certifier.tolerances.optimality * problem.least_scale(sample)
        return REMAINDER * problem.squares.ftol * sample.value

    def _linearise(self) -> None:
        problem, x = self._problem, self._sample.x
        self._here = here = problem.linearisation(self._sample)
        self._scales = scales = problem.rescale(here)
        self._matrix, self._target = dense(here.root) * scales, here.slopes / here.weights
        left = 1 - self._shares
        self._walls = left * (problem.lower - x) / scales, left * (problem.upper - x) / scales
        self._steps = DampedSteps(self._matrix, *self._walls)

    def _gain(self, step: Array) -> float:
        change = self._matrix.dot(step)
        return -float(change.dot(self._target + change / 2))

    def _noise(self) -> float:
        noise = self._problem.estimates.noise
        return 0.0 if noise is None else float(noise.deviation[0])

    def _gain_within(self, standard_errors: float) -> float:
        """Return the gain of a step to the minimum from this far away."""
        freedom = max(self._target.size - self._scales.size, 1)
        return standard_errors**2 * self._sample.value / freedom

    def _search(self, most_gain: float) -> Sample | None:
        """Shorten a step until it gains a share of what it promises."""
        problem, here = self._problem, self._sample
        while True:
            step = self._steps.within(self._target, self._radius)
            gain, length = self._gain(step), float(norm(step))
            if not (gain > EPSILON * here.value and min(length, self._radius) > EPSILON):
                return None
            trial, errors = self._bent(step, gain)
            ratio = (here.value + 2 * self._noise() - trial.value) / gain
            if not ratio > POOR and length < SHORT:
                is_close = min(most_gain, gain / REMAINDER) <= problem.squares.ftol * here.value
                if is_close or gain < self._noise():
                    return trial if ratio > SUFFICIENT else None
                if self._learns_from(step, errors, abs(here.value - gain - trial.value)):
                    self._radius = max(self._radius, SHORT)
                    return here
                if problem.mismatch is not None:
                    return None
            if not ratio > POOR:
                # That is where a parabola through the trial has its least.
                self._radius = np.fmax(1 / (2 - ratio), RADIUS_CUT) * min(
                    length, SLACK * self._radius
                )
            elif ratio > GOOD:
                self._radius = min(max(self._radius, RADIUS_GROWTH * length), MAX_RADIUS)
            if ratio > SUFFICIENT:
                is_held = (step <= 0.99 * self._walls[0]) | (step >= 0.99 * self._walls[1])
                self._shares = np.where(is_held, self._shares**2, FIRST_SHARE)
                return trial

    def _learns_from(self, step: Array, errors: Array, miss: float) -> bool:
        """Return whether a short step has failed by a poor Jacobian, or by noise that is news."""
        problem = self._problem
        if not miss < np.inf:
            return False
        # Curvature makes the same error both ways. A bound may leave room only for half the step.
        share = -1.0 if (np.clip(-step, *self._walls) == -step).all() else 0.5
        other = self._errors_at(problem.probe(self._point(share * step)))
        if not norm(other / share**2 - errors) > MAX_ASYMMETRY * norm(errors):
            return False
        is_odd = norm(other / share - errors) < MAX_ASYMMETRY * norm(errors)
        is_slight = self._gain(step) < self._gain_within(MAX_NOISY_STEP)
        if (is_odd or not is_slight) and problem.mend_slopes(self._sample):
            return True
        is_news = 2 * self._noise() <= miss <= MAX_NOISE * self._sample.value
        if problem.mismatch is not None or not (is_slight and is_news):
            return False
        # A robust loss has a curvature of its own, which the residuals' errors do not explain.
        if miss > MAX_COST_MISS * norm(errors) * (norm(self._target) + norm(errors)):
            return False
        if not self._is_rough(step, errors):
            return False
        problem.note_noise(self._sample, miss / 2, float(norm(errors)))
        problem.mend_slopes(self._sample)
        return True

    def _is_rough(self, step: Array, errors: Array) -> bool:
        """Close in on a step's worst part. The bend of a kink fades; noise or a jump stays."""

        def errors_at(share: float) -> Array:
            return self._errors_at(self._problem.probe(self._point(share * step)))

        least = MIN_ROUGH_BEND * norm(errors)
        halvings = halved_bends(errors_at, (0.0 * errors, errors), lambda rows: norm(rows, axis=1))
        for bends in islice(halvings, MAX_BISECTIONS):
            if bends.min() > least or bends.max() < least:
                break
        return not bends.max() < least

    def _bent(self, step: Array, gain: float) -> tuple[Sample, Array]:
        """Return the trial at a step, corrected while that promises to save it, and its errors."""
        problem, here = self._problem, self._here
        trial, errors = self._trial(step)
        first, error, bent, last = errors, norm(errors), step, float(norm(step))
        is_wild = largest(step) > LONG and not error <= MAX_BEND * norm(self._matrix.dot(step))
        for _ in range(MAX_CORRECTIONS if error < np.inf and not is_wild else 0):
            if trial.value < self._sample.value - POOR * gain:
                break
            better = self._steps.step(self._target + errors)
            expected = here.residuals + errors / here.weights
            expected += here.jacobian.dot(self._scales * better)
            is_hopeful = problem.squares.loss.cost(expected) < self._sample.value - POOR * gain
            if not (is_hopeful and (change := float(norm(better - bent))) < MAX_BEND * last):
                break
            (trial, errors), bent, last = self._trial(better), better, change
        return replace(trial, value=np.inf) if is_wild else trial, first

    def _trial(self, step: Array) -> tuple[Sample, Array]:
        """Return the sample after a step, and the weighted error of the residuals' prediction."""
        trial = self._problem.evaluate(self._point(step))
        return trial, self._errors_at(trial)

    def _point(self, step: Array) -> Array:
        return self._problem.region.clip(self._here.x + self._scales * step)

    def _errors_at(self, trial: Sample) -> Array:
        here = self._here
        if not np.isfinite(trial.value):
            return np.nan * here.residuals
        change = self._problem.objective.residuals_at(trial.x) - here.residuals
        return here.weights * (change - here.jacobian.dot(trial.x - here.x))

    def _move_to(self, trial: Sample) -> Ending | None:
        if not self._problem.differentiate(trial):
            return Ending.STALLED
        self._sample = trial
        is_stopped = self._monitor.record(trial, trial.rows.copy, self._method)
        return Ending.CALLBACK if is_stopped else None
