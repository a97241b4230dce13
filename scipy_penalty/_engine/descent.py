"""One method's iteration under one scaling, until it converges, stalls or is stopped."""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import dot
from .._problem.problem import Problem, Sample
from .._step.curvature.quasi_newton import DenseQuasiNewton
from .._step.curvature.sources import CurvatureFactory
from .._step.model import FIRST_SHIFT, Step, Strategy
from .._step.scaling import FEASIBLE, GRADIENT_NORM, Point, ScaledProblem
from .._step.solvers.choice import model_solver
from .._types import TINY, Array
from .._verdict.judge import Judge
from .._verdict.outcome import Ending, Outcome, WarmStart
from .monitor import Monitor
from .progress import ProgressWatch
from .search import LineSearch

REVISIONS = 12  # model solves for one step
RETRIES = 3  # failed line searches at one point, each with more damping than the last
RETRY_CUT = 10.0  # how much shorter the step of a retry should be
DAMPING_GROWTH, FAILED_DAMPING = 4.0, 100.0  # the least rise, and that after an unsolvable model
WORTH_JUDGING = 3.0  # times the tolerance: scaled residuals above this will not pass
WORTH_JUDGING_IN_NOISE = 300.0  # the same, once noise is discounted
MET = 1e-12  # a scaled violation that is only rounding
DIVERGING = 1e5  # a scaled multiplier that suggests that none exists
GIVE = 0.1  # of the tolerance: how far the limit of such a row is moved
RUNNING = 1e3  # a fall in the scaled objective that may be without end
CREDIBLE = 20.0  # times the gradient: the most force of the curvature that multipliers may balance


class Descent:
    """The loop that all methods share: minimise the model, test the step, learn from it.

    Attributes
    ----------
    needs_renewal : bool
        Whether it stopped while still moving, because a fresh start is more promising.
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
        self.problem, self.monitor, self.judge = problem, monitor, judge
        self.scaled = scaled = ScaledProblem(problem, start)
        judge.note_row_lengths(scaled.row_lengths)
        self.multipliers = np.zeros(scaled.floor.size)
        if warm is not None:
            self.multipliers = scaled.own_multipliers(warm.multipliers)
        self.strategy = method(scaled, self.multipliers, warm is not None)
        self.solver = model_solver(scaled, method.is_smooth)
        self.step: Step | None = None
        self.steps, self.needs_renewal = 0, False
        self._curvature = curvature(scaled, None if warm is None else warm.hessian)
        self._damping, self._weights = 0.0, self.multipliers
        self._least_scale = min(GRADIENT_NORM, scaled.objective_factor)
        self._begin(scaled.point(start), problem.known.is_noisy)
        self.first = self.point
        self._best = self.point, self.multipliers

    def _begin(self, point: Point, is_at_limit: bool) -> None:
        self.point, self._is_at_limit = self.scaled.attach(point), is_at_limit
        self._watch = ProgressWatch(self.scaled)
        self._search = LineSearch(self.scaled, self.solver, point)
        self._leeway = WORTH_JUDGING_IN_NOISE if is_at_limit else WORTH_JUDGING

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
            if self.record():
                return self.outcome(Ending.CALLBACK)
            if self.point.value < self.first.value - RUNNING and self._has_run_away():
                return self.outcome(Ending.UNBOUNDED)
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
        if point.slope and step.stationarity > allowed:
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
            self._is_at_limit,
        )  # fmt: skip
        if not judge.is_within_tolerance(outcome.measured):
            return None
        return replace(outcome, hessian=self._estimate())

    def record(self) -> bool:
        """Count a step. Return whether an observer asked to stop."""
        self.steps += 1
        return self.monitor.record(self.point.sample, self._user_multipliers, self.strategy.name)

    def outcome(self, ending: Ending) -> Outcome:
        """Return the outcome at the current point."""
        return self._outcome_at(ending, self.point, self.multipliers)

    def best_outcome(self) -> Outcome:
        """Return a stall at the lowest feasible point seen, or at the least infeasible."""
        return self._outcome_at(Ending.STALLED, *self._best)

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
        self._begin(self.scaled.point(renewed, self.point.x), self.problem.known.is_noisy)
        return True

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
        self._begin(self.scaled.point(self.point.sample, self.point.x), is_at_limit=True)

    def _minimise_model(self) -> Step | None:
        """Return the step, once the method is content with it and it is not far too long."""
        point, radius, step = self.point, self._search.radius, None
        penalty = self.strategy.penalty(point)
        for _ in range(REVISIONS):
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
        earlier, self.point, self.multipliers = self.point, trial, step.multipliers
        self.judge.remember(earlier.sample)
        self.solver.advance(share)
        self.strategy.advance(trial, step, share)
        self._weights = _curvature_weights(earlier, step)
        self._curvature.update(earlier, trial, self._weights)
        best = self._best[0]
        if trial.violation <= FEASIBLE and best.violation <= FEASIBLE:
            is_better = trial.value <= best.value
        else:
            is_better = trial.violation <= best.violation
        if is_better:
            self._best = trial, step.multipliers

    def _has_run_away(self) -> bool:
        point = self.point
        return point.violation <= FEASIBLE * point.size and self.judge.has_run_away(point.sample)

    def _user_multipliers(self) -> Array:
        return self.scaled.user_multipliers(self.multipliers)

    def _estimate(self) -> Array | None:
        if isinstance(self._curvature, DenseQuasiNewton):
            return self.scaled.user_hessian(self._curvature.matrix)
        return None

    def _outcome_at(self, ending: Ending, point: Point, multipliers: Array) -> Outcome:
        multipliers = self.scaled.user_multipliers(multipliers)
        return Outcome(
            ending, point.sample, multipliers, self.strategy.name, None, self._estimate()
        )


def _curvature_weights(point: Point, step: Step) -> Array:
    """Return the multipliers that weigh the rows' curvature in the next model.

    Far from feasible, multipliers mostly balance ``B @ d`` and not the gradient. Taken whole, they
    would raise B, and B would raise them, without limit.
    """
    credible = CREDIBLE * max(point.slope, GRADIENT_NORM)
    if step.stationarity <= credible:
        return step.multipliers
    return step.multipliers * (credible / step.stationarity)
