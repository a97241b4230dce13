"""One method's iteration under one scaling, until it converges, stalls or is stopped."""

import numpy as np

from .._linalg.arrays import largest
from .._problem.problem import Problem, Sample
from .._types import TINY, Array
from .curvature import CurvatureFactory
from .model import FIRST_SHIFT, Step, Strategy
from .monitor import Monitor
from .outcome import Ending, Outcome, WarmStart
from .progress import ProgressWatch
from .quasi_newton import DenseQuasiNewton
from .scaling import FEASIBLE, Point, ScaledProblem
from .search import LineSearch
from .solvers import model_solver
from .verdict import Judge

REVISIONS = 12  # model solves for one step
RETRIES = 3  # failed line searches at one point, each with more damping than the last
WORTH_JUDGING = 5.0  # times the tolerance: scaled residuals above this will not pass
OUTGROWN = 1e6  # a scaled gradient or variable that calls for a new scaling
RUNNING = 1e3  # a fall in the scaled objective that may be without end
BLOWN_UP = 1e8  # multipliers that feed on the curvature they create never come back
DEBUG = 0


class Descent:
    """The loop that all methods share: minimise the model, test the step, learn from it.

    Attributes
    ----------
    ran_long : bool
        Whether it ended only because it took so many steps that a fresh start is worth trying.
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
        self.problem, self.monitor, self._judge = problem, monitor, judge
        self.scaled = scaled = ScaledProblem(problem, start)
        judge.note_row_lengths(scaled.row_lengths)
        self.point = self.first = scaled.attach(scaled.point(start))
        self.multipliers = np.zeros(scaled.floor.size)
        if warm is not None:
            self.multipliers = scaled.own_multipliers(warm.multipliers)
        self.strategy = method(scaled, self.multipliers, warm is not None)
        self.solver = model_solver(scaled, method.is_smooth)
        self.step: Step | None = None
        self.steps, self.ran_long = 0, False
        self._curvature = curvature(scaled, None if warm is None else warm.hessian)
        self._search = LineSearch(scaled, self.solver, self.point)
        self._best = self.point, self.multipliers
        self._damping = self._slope = 0.0
        self._worth_judging = WORTH_JUDGING * (4 if problem.differences else 1)
        self._watch = ProgressWatch(self.point.x.size)
        self._is_at_limit = problem.is_noisy

    def run(self) -> Outcome:
        """Iterate to an ending. After a stall it may be called again."""
        while True:
            step = self.propose()
            if step is None:
                return self.outcome(Ending.STALLED)
            if (outcome := self.verdict(step)) is not None:
                return outcome
            if (ending := self.monitor.exhausted()) is not None:
                return self.outcome(ending)
            self.ran_long = self._watch.is_overdue(self.steps) or max(self._slope, self.point.size) > OUTGROWN
            stuck = self.ran_long or self._watch.is_stuck(self.point, step) or self._is_trapped(step)
            if stuck or not self._take(step):
                return self.outcome(Ending.STALLED)
            if self.record():
                return self.outcome(Ending.CALLBACK)
            if self._has_run_away():
                return self.outcome(Ending.UNBOUNDED)

    def propose(self) -> Step | None:
        """Build the model at the current point, and return its step."""
        hessian = self._curvature.hessian(self.point, self.multipliers)
        self.solver.load(self.point, hessian, self._curvature.is_convex)
        self._damping = 0.0
        return self._minimise_model()

    def verdict(self, step: Step) -> Outcome | None:
        """Return the outcome if the current point is within tolerance."""
        point, judge = self.point, self._judge
        slope = largest(point.gradient)
        self._slope = slope
        limit = judge.tolerances.optimality * self._worth_judging
        limit *= 100 if self._is_at_limit else 1
        allowed = limit * max(slope * point.size, min(10.0, self.scaled.objective_factor))
        if slope and (step.stationarity > allowed or abs(step.slope) > allowed * (1 + point.rows.size)):
            return None
        if point.violation > 100 * judge.tolerances.feasibility * point.size * (1 + point.rows.size) ** 0.5:
            return None
        multipliers = step.multipliers if slope else 0.0 * step.multipliers
        residuals = judge.measure(point.sample, self.scaled.user_multipliers(multipliers), self._is_at_limit)
        if DEBUG: print("   ", residuals)
        if not judge.is_within_tolerance(residuals):
            return None
        ending = Ending.SOLVED if judge.accepts(point.sample, residuals) else Ending.STALLED
        outcome = self._outcome_at(ending, point, multipliers)
        outcome.residuals = residuals
        return outcome

    def record(self) -> bool:
        """Count a step. Return whether an observer asked to stop."""
        self.steps += 1
        return self.monitor.record(self.point.sample, self._user_multipliers, self.strategy.name)

    def outcome(self, ending: Ending) -> Outcome:
        """Return the outcome at the current point."""
        stalled = ending is Ending.STALLED and self.step is not None
        return self._outcome_at(ending, self.point, self.step.multipliers if stalled else self.multipliers)

    def best_outcome(self, ending: Ending) -> Outcome:
        """Return the outcome at the lowest feasible point seen, or the least infeasible."""
        return self._outcome_at(ending, *self._best)

    @property
    def is_indefinite(self) -> bool | None:
        """Whether the true Hessian bends down along the active set; None if it is not known."""
        return None if self._curvature.is_convex else self.solver.shift >= 0.1 * FIRST_SHIFT and not self._damping

    def refresh(self) -> bool:
        """Differentiate the current point again. Return whether that can change anything."""
        sample = self.point.sample
        renewed = Sample(sample.x, sample.value, sample.rows)
        if not (self.problem.differences and self.problem.differentiate(renewed)):
            return False
        self._is_at_limit = self.problem.is_noisy
        self._resume(renewed)
        return True

    def relax(self) -> None:
        """Stop chasing a violation that is already within tolerance.

        Where no multipliers exist, the estimates grow without limit as the violation falls. The
        problem with its limits moved by that violation has them, and can be solved.
        """
        self.scaled.move_limits_to(self.point)
        self._is_at_limit = True
        self._resume(self.point.sample)

    def _resume(self, sample: Sample) -> None:
        self.point = self.scaled.attach(self.scaled.point(sample, self.point.x))
        self._watch = ProgressWatch(self.point.x.size)
        self._search = LineSearch(self.scaled, self.solver, self.point)

    def _minimise_model(self) -> Step | None:
        """Return the step, once the method is content with it and it is not far too long."""
        point, radius, step = self.point, self._search.radius, None
        penalty = self.strategy.penalty(point)
        for _ in range(REVISIONS):
            step = self.solver.minimise(penalty, self._damping, radius)
            if step is None or not step.length + abs(step.curvature) < np.inf:
                step, self._damping = None, max(100 * self._damping, FIRST_SHIFT)
            elif (revised := self.strategy.revised(point, step)) is not None:
                penalty = revised
            elif step.length <= 2 * radius or self._curvature.is_convex:
                break
            elif step.slope > 0 and self._damping:  # the rows force its length
                break
            else:
                self._damp(step, step.length / radius)
        self.step = step
        return step

    def _damp(self, step: Step, factor: float) -> None:
        """Raise the damping enough to shorten a step by about this factor."""
        squared = float(step.direction.dot(step.direction)) + TINY
        needed = factor * max(abs(step.curvature), abs(step.slope)) / squared
        self._damping = max(needed, 4 * self._damping)

    def _is_trapped(self, step: Step) -> bool:
        """Return whether the point is infeasible, and no penalty is going to change that."""
        if not step.is_elastic or self.point.violation < FEASIBLE:
            return False
        if largest(step.multipliers) * min(self.point.violation, 1.0) > BLOWN_UP * max(1.0, 0.1 * largest(self.point.gradient)):
            return True
        left = self.scaled.violations(step.rows)
        return bool(left.dot(left) > 0.99 * self.point.violation**2 and self.scaled.violation_slope(self.point) < 1e-5)

    def _has_run_away(self) -> bool:
        point = self.point
        return (
            point.value < self.first.value - RUNNING
            and point.violation <= FEASIBLE * point.size
            and self._judge.has_run_away(point.sample)
        )

    def _take(self, step: Step | None) -> bool:
        """Move along the step, or along a sharper or more damped one. Return whether we moved."""
        point, retries = self.point, 0
        while step is not None:
            merit = self.strategy.merit(point, step)
            found = self._search.run(point, step, merit)
            if DEBUG: print(f"{self.monitor.nit:4} f={point.sample.value:.8g} v={point.violation:.1e} st={step.stationarity:.1e} len={step.length:.1e} w={largest(step.multipliers):.1e} slope={merit.slope:.1e} a={found and found[1]:.2} sh={self.solver.shift:.1e} nf={self.problem.objective.nfev}" if found else f"fail len={step.length:.1e} slope={merit.slope:.1e}", self.strategy.debug())
            if found is not None:
                self._accept(step, *found)
                return True
            if merit.slope < 0 or not self.strategy.sharpen(fully=False):
                if retries == (1 if self._curvature.is_convex else RETRIES):
                    break
                retries += 1
                if not (self.strategy.sharpen(fully=False) or not self._curvature.is_convex):
                    break
                self._damp(step, 10.0)
            step = self._minimise_model()
        return False

    def _accept(self, step: Step, trial: Point, share: float) -> None:
        earlier, self.point, self.multipliers = self.point, trial, step.multipliers
        self._judge.remember(earlier.sample)
        self.solver.advance(share)
        self.strategy.advance(trial, step, share)
        self._curvature.update(earlier, trial, step.multipliers)
        best = self._best[0]
        if (max(trial.violation, FEASIBLE), trial.value) <= (max(best.violation, FEASIBLE), best.value):
            self._best = trial, step.multipliers

    def _user_multipliers(self) -> Array:
        return self.scaled.user_multipliers(self.multipliers)

    def _outcome_at(self, ending: Ending, point: Point, multipliers: Array) -> Outcome:
        multipliers = self.scaled.user_multipliers(multipliers)
        outcome = Outcome(ending, point.sample, multipliers, self.strategy.name)
        if isinstance(self._curvature, DenseQuasiNewton):
            outcome.hessian = self.scaled.user_hessian(self._curvature.matrix)
        return outcome
