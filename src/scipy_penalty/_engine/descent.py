"""One method's iteration under one scaling, until it converges, stalls or is stopped."""

from typing import Any

import numpy as np

from .._linalg.arrays import all_finite, largest
from .._problem.problem import Problem, Sample
from .._types import EPSILON, Array
from .active_set import ActiveSetSolver, WorkingSetSolver
from .curvature import CurvatureFactory
from .interior import InteriorSolver
from .model import ModelSolver, Step, Strategy
from .monitor import Monitor
from .outcome import Ending, Outcome, WarmStart
from .progress import ProgressWatch
from .quasi_newton import DenseQuasiNewton
from .scaling import Point, ScaledProblem
from .search import line_search
from .verdict import Judge

FIRST_RADIUS = 10.0  # the longest first trial, in units of the variables' sizes
RADIUS_GROWTH = 4.0
REVISIONS = 12  # model solves for one step
RETRIES = 3  # failed line searches at one point, each with more damping
VIOLATION_CAP = 100.0  # times the violation at the start
WORTH_JUDGING = 30.0  # times the tolerance: scaled residuals above this cannot pass
RUNAWAY = 1e20
DEBUG = 0
USE_W = 1


class Descent:
    """The loop that all methods share: minimise the model, test the step, learn from it."""

    def __init__(
        self,
        problem: Problem,
        method: type[Strategy],
        start: Sample,
        judge: Judge,
        monitor: Monitor,
        curvature: CurvatureFactory,
        warm: WarmStart | None = None,
    ) -> None:
        self.problem, self.judge, self.monitor = problem, judge, monitor
        self.scaled = scaled = ScaledProblem(problem, start)
        self.point = self._best = scaled.attach(scaled.point(start))
        self.multipliers = np.zeros(scaled.floor.size)
        if warm is not None:
            self.multipliers = scaled.own_multipliers(warm.multipliers)
        self.strategy = method(scaled, self.multipliers, warm is not None)
        self.curvature = curvature(scaled, None if warm is None else warm.hessian)
        self.solver = _model_solver(scaled, method)
        self.step: Step | None = None
        self._best_multipliers = self.multipliers
        self._radius, self._damping = FIRST_RADIUS, 0.0
        self._most_violation = VIOLATION_CAP * max(1.0, self.point.violation)
        self._watch = ProgressWatch()

    def run(self) -> Outcome:
        """Iterate to an ending. After a stall it may be called again."""
        while True:
            self._hessian = self.curvature.hessian(self.point, self.multipliers)
            self.solver.load(self.point, self._hessian, self.curvature.is_convex)
            self.step = step = self._minimise_model()
            if step is None:
                return self._outcome(Ending.STALLED)
            if (outcome := self._judged(step)) is not None:
                return outcome
            if (ending := self.monitor.exhausted()) is not None:
                return self._outcome(ending, best=True)
            if self._watch.is_stuck(self.point, step) or self._is_trapped(step) or not self._take(step):
                return self._outcome(Ending.STALLED)
            if self.monitor.record(self.point.sample, self.user_multipliers, self.strategy.name):
                return self._outcome(Ending.CALLBACK)
            if self._has_run_away():
                return self._outcome(Ending.UNBOUNDED)

    def user_multipliers(self) -> Array:
        return self.scaled.user_multipliers(self.multipliers)

    def _minimise_model(self) -> Step | None:
        """Return the model's step, once the method is content with it and it is not far too long."""
        point, step = self.point, None
        penalty = self.strategy.penalty(point)
        for _ in range(REVISIONS):
            step = self.solver.minimise(penalty, self._damping, self._radius)
            if step is None or not step.length + abs(step.curvature) < np.inf:
                step = None
                self._damping = max(100 * self._damping, 1e-4)
            elif (revised := self.strategy.revised(point, step)) is not None:
                penalty = revised
            elif step.length > 2 * self._radius and not self.curvature.is_convex and self._damp(step):
                continue
            else:
                break
        return step

    def _damp(self, step: Step) -> bool:
        """Raise the damping to bring a long step near the radius, unless the rows force it."""
        if step.slope > 0 and self._damping > 0:
            return False
        squared = float(step.direction.dot(step.direction))
        wanted = max(abs(step.curvature), abs(step.slope)) / squared * step.length / self._radius
        self._damping = max(wanted, 4 * self._damping)
        return True

    def _judged(self, step: Step) -> Outcome | None:
        """Return the outcome if the current point is within tolerance."""
        point, limits = self.point, self.judge.tolerances
        if point.violation > 1e3 * limits.feasibility * (1 + point.rows.size) ** 0.5 * (1 + largest(point.x)):
            return None
        slope = largest(point.gradient)
        if slope and step.stationarity > WORTH_JUDGING * limits.optimality * max(slope * (1 + largest(point.x)), min(10.0, self.scaled.objective_factor)):
            return None
        multipliers = self.scaled.user_multipliers(step.multipliers * bool(slope))
        residuals = self.judge.measure(point.sample, multipliers)
        if DEBUG: print("   ", residuals)
        if not self.judge.is_within_tolerance(residuals):
            return None
        self.multipliers = step.multipliers * bool(slope)
        ending = Ending.SOLVED if self.judge.accepts(point.sample, residuals) else Ending.STALLED
        outcome = self._outcome(ending)
        outcome.residuals = residuals
        return outcome

    def _is_trapped(self, step: Step) -> bool:
        """Return whether the point is infeasible and the violation is stationary there."""
        point = self.point
        if point.violation < 1e-6:
            return False
        left = self.scaled.violations(step.rows)
        return bool(left.dot(left) > 0.99 * point.violation**2 and self.violation_slope() < 1e-5)

    def violation_slope(self) -> float:
        """Return the rate at which a move inside the box can cut the violation, relatively."""
        point, scaled = self.point, self.scaled
        slope = point.transposed.dot(scaled.violations(point.rows)) / (point.violation + 1e-300)
        room = np.where(slope > 0, point.x - scaled.lower, scaled.upper - point.x)
        reach = np.minimum(room, np.maximum(1.0, np.abs(point.x)))
        return largest(slope * reach) / max(min(point.violation, 1.0), 1e-300)

    def _take(self, step: Step | None) -> bool:
        """Move along the step, or along a more damped one if it fails. Return whether we moved."""
        point = self.point
        for _ in range(RETRIES + 8):
            if step is None:
                return False
            merit = self.strategy.merit(point, step)
            noise = self._noise(step)
            found = None
            size = 1.0 + largest(point.x)
            if merit.slope < noise and step.length > EPSILON * size * 1e-3:
                first = min(1.0, self._radius / step.length)
                found = line_search(
                    self.scaled, self.solver, point, step, merit, share=first,
                    shortest=self._resolution() * size, noise=noise,
                    most_violation=self._most_violation,
                )  # fmt: skip
            if DEBUG: print(f"{self.monitor.nit:4} f={point.sample.value:.8g} v={point.violation:.1e} st={step.stationarity:.1e} len={step.length:.1e} w={largest(step.multipliers):.1e} slope={merit.slope:.1e} a={found and found[1]} damp={self._damping:.1e} nf={self.problem.objective.nfev}", self.strategy.debug())
            if found is not None:
                self._accept(step, *found)
                return True
            if not self.strategy.sharpen(fully=False):
                if self.curvature.is_convex or _ >= RETRIES:
                    return False
                squared = float(step.direction.dot(step.direction)) + 1e-300
                self._damping = max(10 * self._damping, 10 * abs(step.curvature) / squared, 1e-4)
            self.step = step = self._minimise_model()
        return False

    def _resolution(self) -> float:
        """Return the shortest move that the derivatives can say anything about."""
        return 1e-9 if self.problem.differences and not self.problem.is_sharpened else 1e-13

    def _noise(self, step: Step) -> float:
        """Return the noise in a merit value."""
        objective, point = self.problem.objective, self.point
        noise = 10 * objective.precision * (abs(point.value) + largest(step.multipliers))
        if self.problem.is_sharpened:
            rows = self.problem.per_row("noise") * self.scaled.user_multipliers(step.multipliers)
            noise += 3 * self.scaled.objective_factor * (np.sum(objective.noise) + np.linalg.norm(rows))
        return float(noise)

    def _accept(self, step: Step, trial: Point, share: float) -> None:
        earlier, self.point = self.point, trial
        self.judge.remember(earlier.sample)
        self.solver.advance(share)
        self.strategy.advance(trial, step, share)
        self.multipliers = step.multipliers if USE_W else self.strategy.multipliers
        self.curvature.update(earlier, trial, self.multipliers)
        moved = share * step.length
        if share == 1 or moved >= 0.99 * self._radius:
            self._radius = max(self._radius, RADIUS_GROWTH * moved)
            self._damping = 0.0
        else:
            self._radius = max(SHRINK * moved, MINRAD * self._radius)
            self._damping = 0.0
        if (max(trial.violation, 1e-6), trial.value) <= (max(self._best.violation, 1e-6), self._best.value):
            self._best, self._best_multipliers = trial, self.multipliers

    def _has_run_away(self) -> bool:
        point = self.point
        size = largest(point.x)
        far = size > RUNAWAY**0.75 or point.value < -RUNAWAY
        return far and point.violation <= 1e-6 * max(size, 1.0)

    def refresh(self) -> bool:
        """Differentiate the current point again, and forget the recent lack of progress."""
        sample = self.point.sample
        renewed = Sample(sample.x, sample.value, sample.rows)
        if not self.problem.differentiate(renewed):
            return False
        self.point = self.scaled.attach(self.scaled.point(renewed, self.point.x))
        self._watch, self._damping = ProgressWatch(), 0.0
        self._radius = max(self._radius, 1.0)
        return True

    def _outcome(self, ending: Ending, best: bool = False) -> Outcome:
        point, multipliers = self.point, self.multipliers
        if best:
            point, multipliers = self._best, self._best_multipliers
        elif ending is Ending.STALLED and self.step is not None:
            multipliers = self.step.multipliers
        outcome = Outcome(ending, point.sample, self.scaled.user_multipliers(multipliers), self.strategy.name)
        if isinstance(self.curvature, DenseQuasiNewton):
            outcome.hessian = self.scaled.user_hessian(self.curvature.matrix)
        return outcome

SHRINK = 4.0
MINRAD = 0.1

def _model_solver(scaled: ScaledProblem, method: type[Strategy]) -> ModelSolver:
    if method.is_smooth or scaled.problem.is_sparse:
        return InteriorSolver(scaled)
    if np.count_nonzero(~scaled.is_equality) > 4 * scaled.units.size + 200:
        return WorkingSetSolver(scaled)
    return ActiveSetSolver(scaled.lower, scaled.upper, scaled.floor)
