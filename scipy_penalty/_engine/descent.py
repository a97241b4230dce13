"""One method's iteration under one scaling, until it converges, stalls or is stopped."""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import dot, largest
from .._problem.knowledge.kinks import learn_kink_between
from .._problem.knowledge.noise import learn_slope_errors
from .._problem.knowledge.survey import has_far_variables, survey_scales
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.curvature.quasi_newton import DenseQuasiNewton
from .._step.curvature.sources import CurvatureFactory
from .._step.model import FIRST_SHIFT, Step, Strategy
from .._step.scaling import GRADIENT_NORM, Point
from .._step.solvers.choice import model_solver
from .._types import TINY, Array
from .._verdict.judge import Judge
from .._verdict.outcome import Ending, Outcome, WarmStart
from .._verdict.residuals import MOST_OWN_SCALE, SEEN_ERROR_ALLOWANCE
from .bundle_descent import can_use_cuts
from .iteration import Iteration
from .monitor import Monitor
from .progress import ProgressWatch
from .search import LineSearch

REVISIONS = 12  # model solves for one step
RETRIES = 3  # failed line searches at one point, each with more damping than the last
SMOOTHING_SHARE = 1e-3  # of the merit's noise: a smoothing that no longer shows
LOST_STEPS = 8  # in a row whose predicted gain is lost in the noise, before a descent ends
FAR_TOO_LONG = 1e-2  # a first step that must be cut to this length
RETRY_CUT = 10.0  # how much shorter the step of a retry should be
DAMPING_GROWTH, FAILED_DAMPING = 4.0, 100.0  # the least rise, and that after an unsolvable model
WORTH_JUDGING = 3.0  # times the tolerance: scaled residuals above this will not pass
WORTH_JUDGING_IN_NOISE = 300.0  # the same, once noise is discounted
MET = 1e-12  # a scaled violation that is only rounding
DIVERGING = 1e5  # a scaled multiplier that suggests that none exists
GIVE = 0.1  # of the tolerance: how far the limit of such a row is moved
NOISY_MULTIPLIER = 1.0  # the most that the noise of dependent rows may move a scaled multiplier
CREDIBLE = 20.0  # times the gradient: the most force of the curvature that multipliers may balance


class Descent(Iteration):
    """The loop that all methods share: minimise the model, test the step, learn from it.

    Attributes
    ----------
    has_met_kink : bool
        Whether it stopped because a step crossed a kink, or because it rests on one.
    """

    def __init__(
        self,
        problem: Problem,
        method: type[Strategy],
        start: Sample,
        judge: Judge,
        monitor: Monitor,
        curvature: CurvatureFactory,
        warm: WarmStart | None,
    ) -> None:
        super().__init__(problem, start, judge, monitor, method.name)
        scaled, self.has_met_kink = self.scaled, False
        if warm is not None:
            self.multipliers = scaled.own_multipliers(warm.multipliers)
        self.strategy = method(scaled, self.multipliers, warm is not None)
        self.solver = model_solver(scaled, method.is_smooth)
        self.step: Step | None = None
        self._curvature = curvature(scaled, None if warm is None else warm.hessian)
        self._damping, self._weights = 0.0, self.multipliers
        self._least_scale = min(GRADIENT_NORM, scaled.objective_factor)
        self._begin(self.point, problem.known.is_noisy)
        self._best = self.point, self.multipliers

    def _begin(self, point: Point, is_at_limit: bool) -> None:
        self.point, self._is_at_limit = point, is_at_limit
        self.scaled.note_noise()
        self._is_rough = self.problem.known.is_rough and bool(self.problem.differences)
        self._lost_steps = 0
        self._watch = ProgressWatch(self.scaled)
        self._search = LineSearch(self.scaled, self.solver, point)
        self._leeway = (
            np.inf if self._is_rough else WORTH_JUDGING_IN_NOISE if is_at_limit else WORTH_JUDGING
        )

    def run(self) -> Outcome:
        """Iterate to an ending. After a stall it may be called again."""
        while (step := self.propose()) is not None:
            if (outcome := self.verdict(step)) is not None:
                return outcome
            if (ending := self.monitor.exhausted()) is not None:
                return self.outcome(ending)
            self.needs_renewal = self._watch.needs_renewal(self.point, self.steps)
            if self.needs_renewal or self._watch.is_stuck(self.point, step) or not self._take(step):
                break
            if (ending := self._ending_after_a_step()) is not None:
                return self.outcome(ending)
            if self.has_met_kink or self.needs_renewal:
                return self.outcome(Ending.STALLED)
        multipliers = self.multipliers if self.step is None else self.step.multipliers
        return self._outcome_at(Ending.STALLED, self.point, multipliers)

    def propose(self) -> Step | None:
        """Build the model at the current point, and return its step."""
        hessian = self._curvature.hessian(self.point, self._weights)
        self.solver.load(self.point, hessian, self._curvature.is_convex)
        self._damping = 0.0
        return self._minimise_model()

    def verdict(self, step: Step) -> Outcome | None:
        """Return the outcome if the current point is within tolerance."""
        point, judge = self.point, self.judge
        # The judge costs as much as a step, so first see whether the point has a chance.
        scale = max(point.slope * point.size, self._least_scale)
        allowed = self._leeway * judge.tolerances.optimality * scale
        if self.problem.known.slope_errors is not None:
            allowed *= SEEN_ERROR_ALLOWANCE
        largest_scale = min(abs(point.value), MOST_OWN_SCALE * self.scaled.objective_factor)
        if point.slope and step.stationarity > allowed * max(1.0, largest_scale / scale):
            return None
        rows = 1 + point.rows.size
        if point.slope and abs(step.slope) > allowed * rows:
            return None
        length = GRADIENT_NORM * point.size * rows**0.5
        if point.violation > self._leeway * judge.tolerances.feasibility * length:
            return None
        multipliers = step.multipliers if point.slope else 0.0 * step.multipliers
        outcome = judge.verdict(
            point.sample, self.scaled.user_multipliers(multipliers), self.strategy.name,
            self._is_at_limit and not self._is_rough,
        )  # fmt: skip
        if not judge.is_within_tolerance(outcome.measured):
            return None
        return replace(outcome, hessian=self._estimate())

    @property
    def is_indefinite(self) -> bool | None:
        """Whether the true Hessian bends down along the active set; None if it is not known."""
        if self._curvature.is_convex:
            return None
        return self.solver.shift >= 0.1 * FIRST_SHIFT and not self._damping

    def refresh(self) -> bool:
        """Differentiate the current point again. Return whether that can change anything."""
        sample = self.point.sample
        renewed = Sample(sample.x, sample.value, sample.rows)
        if not (self.problem.differences and self.problem.differentiate(renewed)):
            return False
        self._begin(
            self.scaled.attach(self.scaled.point(renewed, self.point.x)),
            self.problem.known.is_noisy,
        )
        return True

    def resume(self) -> None:
        """Get ready to go on from the current point, with the noise as it is now known."""
        self._begin(self.point, self.problem.known.is_noisy)

    def relax(self) -> bool:
        """Stop chasing a violation that is already within tolerance.

        Where no multipliers exist, the estimates grow without limit as the violation falls. The
        problem with its limits moved by that violation has them, and can be solved.
        """
        self._move_limits(self.scaled.violations(self.point.rows))
        return True

    def loosen(self) -> bool:
        """Give some tolerance to rows that are met yet have no multipliers; False if none.

        This is a last resort, since at a cusp it costs far more in the objective.
        """
        signs = np.sign(self.multipliers) * (np.abs(self.multipliers) > DIVERGING)
        if self.point.violation >= MET or not np.count_nonzero(signs):
            return False
        self._move_limits(-GIVE * GRADIENT_NORM * self.judge.tolerances.feasibility * signs)
        return True

    def _move_limits(self, moves: Array) -> None:
        self.scaled.move_limits(moves)
        point = self.scaled.point(self.point.sample, self.point.x)
        self._begin(self.scaled.attach(point), is_at_limit=True)

    def _minimise_model(self) -> Step | None:
        """Return the step, once the method is content with it and it is not far too long."""
        point, radius, step = self.point, self._search.radius, None
        penalty = self.strategy.penalty(point)
        least_delta = largest(self.scaled.row_noise) / NOISY_MULTIPLIER if self._is_rough else 0.0
        for _ in range(REVISIONS):
            penalty.delta = max(penalty.delta, least_delta)
            step = self.solver.minimise(penalty, self._damping, radius)
            if step is None or not step.length + abs(step.curvature) < np.inf:
                step, self._damping = None, max(FAILED_DAMPING * self._damping, FIRST_SHIFT)
            elif (revised := self.strategy.revised(point, step)) is not None:
                penalty = revised
            elif step.length <= 2 * radius or (self._damping and step.slope > 0):
                break  # an uphill step is long because the rows force it
            else:
                self._damp(step, step.length / radius)
        self.step = step
        return step

    def _damp(self, step: Step, factor: float) -> None:
        """Raise the damping enough to shorten a step by about this factor."""
        squared = dot(step.direction, step.direction) + TINY
        needed = factor * max(abs(step.curvature), abs(step.slope)) / squared
        self._damping = max(needed, DAMPING_GROWTH * self._damping)

    def _take(self, step: Step | None) -> bool:
        """Move along the step, or a less smoothed or more damped one. Return whether we moved."""
        retries = 1 if self._curvature.is_convex else RETRIES
        while step is not None:
            merit = self.strategy.merit(self.point, step)
            if self._is_rough and -merit.slope < (
                noise := self._search.noise(self.point, step, merit)
            ):
                if step.mu > SMOOTHING_SHARE * noise and self.strategy.reduce_smoothing(False):
                    step = self._minimise_model()
                    continue
                self._lost_steps += 1
                if self._lost_steps > LOST_STEPS:
                    return False
            else:
                self._lost_steps = 0
            if (found := self._search.run(self.point, step, merit)) is not None:
                self._accept(step, *found)
                return True
            # Without a predicted descent, the smoothing may be what hid one: that retry is free.
            if not (self.strategy.reduce_smoothing(fully=False) and merit.slope >= 0):
                if not retries:
                    break
                retries -= 1
                self._damp(step, RETRY_CUT)
            step = self._minimise_model()
        return False

    def _accept(self, step: Step, trial: Point, share: float) -> None:
        earlier = self.point
        self._move_to(trial, step.multipliers)
        self.solver.advance(share)
        self.strategy.advance(trial, step, share)
        self._weights = _curvature_weights(earlier, step)
        if self.problem.differences:
            learn_slope_errors(self.problem, earlier.sample, trial.sample)
        is_setback = share < 1 or trial.violation > max(earlier.violation / 2, self.scaled.feasible)
        # Whoever gives a Hessian has a smooth model; if not, a stall will still show the kink.
        if is_setback and self.problem.objective.hess is None and can_use_cuts(self.problem):
            self.has_met_kink = learn_kink_between(self.problem, earlier.sample, trial.sample)
        if share < 1 and share * step.length < FAR_TOO_LONG and not self.steps:
            # With given derivatives, this is the first sign that the sizes are too large.
            is_due = not self.problem.differences and has_far_variables(
                self.problem, trial.sample.x
            )
            self.needs_renewal = is_due and survey_scales(self.problem, trial.sample)
        if not self.has_met_kink:
            self._curvature.update(earlier, trial, self._weights)

    def _estimate(self) -> Array | None:
        if isinstance(self._curvature, DenseQuasiNewton):
            return self.scaled.user_hessian(self._curvature.matrix)
        return None


def _curvature_weights(point: Point, step: Step) -> Array:
    """Return the multipliers that weigh the rows' curvature in the next model.

    Far from feasible, multipliers mostly balance ``B @ d`` and not the gradient. Taken whole, they
    would raise B, and B would raise them, without limit.
    """
    credible = CREDIBLE * max(point.slope, GRADIENT_NORM)
    if step.stationarity <= credible:
        return step.multipliers
    return step.multipliers * (credible / step.stationarity)
