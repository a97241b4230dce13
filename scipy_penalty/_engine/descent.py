"""One method's iteration under one scaling, until it converges, stalls or is stopped."""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import dot, largest
from .._problem.derivatives.differences import NOISY
from .._problem.probing.pieces import kink_between
from .._problem.probing.scales import has_far_variables
from .._problem.problem import Problem
from .._step.curvature.quasi_newton import DenseQuasiNewton
from .._step.curvature.sources import CurvatureFactory
from .._step.model import FIRST_SHIFT, Step, Strategy
from .._step.scaling import GRADIENT_NORM, Point
from .._step.solvers.choice import AnyPenaltySolver
from .._types import TINY, Array
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome
from .bundle_descent import can_use_cuts
from .iteration import Iteration, Start, Stop
from .monitor import Monitor
from .progress import ProgressWatch
from .search import LineSearch

REVISIONS = 12  # model solves for one step
RETRIES = 3  # failed line searches at one point, each with more damping than the last
HIDDEN_SMOOTHING = 1e-3  # of the merit's noise: a smoothing that no longer shows
LOST_STEPS = 8  # in a row whose predicted reduction is lost in the noise, before a descent ends
FAR_TOO_LONG = 1e-2  # a first step that must be cut to this length
RETRY_CUT = 10.0  # how much shorter the step of a retry should be
DAMPING_GROWTH = 4.0  # the least factor by which the damping rises
FAILED_DAMPING = 100.0  # that after a model that could not be solved
SHORTEST_STEP = 1e-6  # relative, with forward differences
FORWARD_ERROR = 1e-4  # a relative stationarity that their error may explain
WORTH_MEASURING = 3.0  # times the tolerance: scaled residuals above this will not pass
LARGEST_SCALE = 1e3  # in the user's units, of an objective at an interior minimum
NOISY_MULTIPLIER = 1.0  # the most that the noise of dependent rows may move a scaled multiplier
CREDIBLE = 20.0  # times the gradient: the most force of the curvature that multipliers may balance


class Descent(Iteration):
    """The loop that all methods share: minimise the model, test the step, learn from it."""

    def __init__(
        self, method: type[Strategy], curvature: CurvatureFactory, start: Start,
        certifier: Certifier, monitor: Monitor,
    ) -> None:  # fmt: skip
        super().__init__(start, certifier, monitor, method.name)
        scaled, warm = self.scaled, start.warm
        if warm is not None:
            self.multipliers = scaled.own_multipliers(warm.multipliers)
        self.strategy = method(scaled, self.multipliers, warm is not None)
        self.solver = AnyPenaltySolver(scaled)
        self.step: Step | None = None
        self._curvature = curvature(scaled, None if warm is None else warm.hessian)
        self._damping, self._weights, self._lost_steps = 0.0, self.multipliers, 0
        self._is_noisy = self.problem.gradient_precision > NOISY
        self._is_coarse = max(map(self.problem.precision, self.problem.functions)) > NOISY
        self._is_forward = bool(self.problem.differences) and not self.problem.estimates.is_central
        self._search = LineSearch(scaled, self.solver, self.point)
        self._interruption: Stop | None = None
        self._best = self.point, self.multipliers

    def run(self) -> tuple[Stop | None, Outcome]:
        watch = ProgressWatch(self.scaled)
        while (step := self.propose()) is not None:
            if (candidate := self.candidate(step)) is not None:
                return Stop.CONVERGED, candidate
            if (ending := self.monitor.exhausted()) is not None:
                return None, self.outcome(ending)
            if watch.is_outgrown(self.point, self.steps):
                return Stop.OUTGROWN, self.outcome(Ending.STALLED)
            if watch.is_stuck(self.point, step) or not self._take(step):
                break
            if (ending := self._ending_after_a_step()) is not None:
                return None, self.outcome(ending)
            if self._interruption is not None:
                return self._interruption, self.outcome(Ending.STALLED)
        multipliers = self.multipliers if self.step is None else self.step.multipliers
        return self._stall(), self._outcome_at(Ending.STALLED, self.point, multipliers)

    def propose(self) -> Step | None:
        """Build the model at the current point, and return its step."""
        hessian = self._curvature.hessian(self.point, self._weights)
        self.solver.load(self.point, hessian, self._curvature.is_convex)
        self._damping = 0.0
        return self._minimise_model()

    def candidate(self, step: Step) -> Outcome | None:
        """Return the outcome at the current point if it is worth putting to the certificate."""
        # Forward differences are too inexact to steer a step that is hardly longer than theirs.
        is_spent = self._is_forward and step.length < SHORTEST_STEP * self.point.size
        if not (is_spent or self._is_coarse or self._has_a_chance(step)):
            return None
        multipliers = step.multipliers if self.point.slope else 0.0 * step.multipliers
        outcome = self.certifier.measured(self._outcome_at(Ending.STALLED, self.point, multipliers))
        residuals, tolerances = outcome.measured, self.certifier.tolerances
        if is_spent and residuals.stationarity < FORWARD_ERROR:
            residuals = replace(residuals, stationarity=0.0)
        return outcome if residuals.are_within(tolerances) else None

    def _has_a_chance(self, step: Step) -> bool:
        """Return whether the step is small enough for the residuals to be worth measuring."""
        point, tolerances = self.point, self.certifier.tolerances
        factor = self.scaled.objective_factor
        scale = max(point.slope * point.size, min(GRADIENT_NORM, factor))
        allowed, rows = WORTH_MEASURING * tolerances.optimality, 1 + point.rows.size
        largest_scale = max(scale, min(abs(point.value), LARGEST_SCALE * factor))
        if point.slope and step.stationarity > allowed * largest_scale:
            return False
        if point.slope and abs(step.slope) > allowed * scale * rows:
            return False
        length = GRADIENT_NORM * point.size * rows**0.5
        return point.violation <= WORTH_MEASURING * tolerances.feasibility * length

    def _minimise_model(self) -> Step | None:
        """Return the step, once the method is content with it and it is not far too long."""
        point, radius, step = self.point, self._search.radius, None
        penalty = self.strategy.penalty(point)
        least_delta = largest(self.scaled.row_noise) / NOISY_MULTIPLIER if self._is_noisy else 0.0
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
            noise = self._search.noise(self.point, step, merit) if self._is_noisy else -np.inf
            if -merit.slope < noise:
                if step.mu > HIDDEN_SMOOTHING * noise and self.strategy.reduce_smoothing(False):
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

    def _accept(self, step: Step, trial: Point, alpha: float) -> None:
        problem, earlier = self.problem, self.point
        self._move_to(trial, step.multipliers)
        self.solver.advance(alpha)
        self.strategy.advance(trial, step, alpha)
        self._weights = _curvature_weights(earlier, step)
        is_setback = alpha < 1 or trial.violation > max(earlier.violation / 2, self.scaled.feasible)
        # Whoever gives a Hessian has a smooth model; if not, a stall will still show the kink.
        is_watched = is_setback and problem.objective.hess is None and _may_act_on_kinks(problem)
        if is_watched and (kinks := kink_between(problem, earlier.sample, trial.sample)):
            problem.estimates = problem.estimates.with_kinks(kinks)
            self._interruption = Stop.KINK
            return
        # With given derivatives, this is the first sign that the scales are too large.
        is_cut_short = alpha < 1 and alpha * step.length < FAR_TOO_LONG and not self.monitor.nit
        if is_cut_short and not problem.differences and has_far_variables(problem, trial.sample.x):
            self._interruption = Stop.IN_DOUBT
        self._curvature.update(earlier, trial, self._weights)

    def _estimate(self) -> Array | None:
        if isinstance(self._curvature, DenseQuasiNewton):
            return self.scaled.user_hessian(self._curvature.matrix)
        return None


def _may_act_on_kinks(problem: Problem) -> bool:
    """Return whether a step that looks kinked is evidence, and there is a remedy."""
    if problem.estimates.kinks:
        return can_use_cuts(problem)
    return problem.gradient_precision <= NOISY


def _curvature_weights(point: Point, step: Step) -> Array:
    """Return the multipliers that weigh the rows' curvature in the next model.

    Far from feasible, multipliers mostly balance ``B @ d`` and not the gradient. Taken whole, they
    would raise B, and B would raise them, without limit.
    """
    credible = CREDIBLE * max(point.slope, GRADIENT_NORM)
    if step.stationarity <= credible:
        return step.multipliers
    return step.multipliers * (credible / step.stationarity)
