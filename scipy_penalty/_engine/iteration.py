"""What every descent has: a scaling, a current point, and the best point so far."""

import numpy as np

from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.scaling import Point, ScaledProblem
from .._types import Array
from .._verdict.judge import Judge
from .._verdict.outcome import Ending, Outcome
from .monitor import Monitor
from .progress import OUTGROWN

RUNNING = 1e3  # a fall in the scaled objective that may be without end


class Iteration:
    """The state of one run of steps under one scaling.

    Attributes
    ----------
    needs_renewal : bool
        Whether it stopped while still moving, because a fresh start is more promising.
    """

    def __init__(
        self, problem: Problem, start: Sample, judge: Judge, monitor: Monitor, method: str
    ) -> None:
        self.problem, self.monitor, self.judge, self.method = problem, monitor, judge, method
        self.scaled = ScaledProblem(problem, start)
        judge.note_row_lengths(self.scaled.row_lengths)
        self.multipliers = np.zeros(self.scaled.floor.size)
        self.steps, self.needs_renewal, self.usual_sizes = 0, False, problem.known.usual
        self.first = self.point = self.scaled.attach(self.scaled.point(start))
        self._best = self.point, self.multipliers

    @property
    def is_indefinite(self) -> bool | None:
        """Whether the true Hessian bends down along the active set; None if it is not known."""
        return None

    @property
    def has_outrun_its_scaling(self) -> bool:
        """Whether the objective has fallen so far that the first slope no longer suits it."""
        return bool(abs(self.point.value) * OUTGROWN < self.first.value)

    def record(self) -> bool:
        """Count a step. Return whether an observer asked to stop."""
        self.steps += 1
        return self.monitor.record(self.point.sample, self._user_multipliers, self.method)

    def outcome(self, ending: Ending) -> Outcome:
        """Return the outcome at the current point."""
        return self._outcome_at(ending, self.point, self.multipliers)

    def best_outcome(self) -> Outcome:
        """Return a stall at the lowest feasible point seen, or at the least infeasible."""
        return self._outcome_at(Ending.STALLED, *self._best)

    def _move_to(self, trial: Point, multipliers: Array) -> None:
        self.judge.remember(self.point.sample)
        self.point, self.multipliers, best = trial, multipliers, self._best[0]
        if max(trial.violation, best.violation) <= self.scaled.feasible:
            is_better = trial.value <= best.value
        else:
            is_better = trial.violation <= best.violation
        if is_better:
            self._best = trial, multipliers

    def _ending_after_a_step(self) -> Ending | None:
        point = self.point
        if self.record():
            return Ending.CALLBACK
        if (
            point.value < self.first.value - RUNNING
            and point.violation <= self.scaled.feasible * point.size
            and self.judge.has_run_away(point.sample)
        ):
            return Ending.UNBOUNDED
        return None

    def _user_multipliers(self) -> Array:
        return self.scaled.user_multipliers(self.multipliers)

    def _estimate(self) -> Array | None:
        """Return the curvature in the user's units, if it could serve a warm start."""
        return None

    def _outcome_at(self, ending: Ending, point: Point, multipliers: Array) -> Outcome:
        multipliers = self.scaled.user_multipliers(multipliers)
        return Outcome(ending, point.sample, multipliers, self.method, None, self._estimate())
