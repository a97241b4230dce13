"""What every descent has: a start, a scaling, a current point, and a reason to stop."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from .._problem.sample import Sample
from .._step.scaling import Point, ScaledProblem
from .._types import Array
from .._verdict.certificate import Certifier
from .._verdict.outcome import Ending, Outcome, WarmStart
from .monitor import Monitor

RUNNING = 1e3  # a fall in the scaled objective that may be without end
NEARLY_FEASIBLE = 1e-3  # a scaled violation below which noise or a kink may be all that is wrong


class Stop(Enum):
    """Why a descent ended, unless that ends the whole solve."""

    CONVERGED = auto()  # the KKT residuals are within tolerance
    STALLED = auto()  # no step makes progress, at a point that is nearly feasible
    VIOLATED = auto()  # the same, at a point that is not
    OUTGROWN = auto()  # it still makes progress, but its scaling no longer suits it
    IN_DOUBT = auto()  # a step has cast doubt on the scales, or on the functions' precision
    KINK = auto()  # a step crossed a kink
    SMOOTH = auto()  # the steps among kinks no longer need any cut


@dataclass(frozen=True, slots=True)
class Start:
    """Where a descent begins, and with what.

    Attributes
    ----------
    warm : WarmStart or None
        The multipliers and curvature to go on with.
    is_on_kink : bool
        Whether the descent is to be among cuts.
    relaxation : ndarray or None
        What is added to each row's limits.
    """

    sample: Sample
    warm: WarmStart | None = None
    is_on_kink: bool = False
    relaxation: Array | None = None


class Iteration:
    """The state of one run of steps under one scaling."""

    def __init__(self, start: Start, certifier: Certifier, monitor: Monitor, method: str) -> None:
        self.problem, self.certifier = certifier.problem, certifier
        self.monitor, self.method, self.steps = monitor, method, 0
        self.scaled = ScaledProblem(self.problem, start.sample, start.relaxation)
        certifier.yardsticks.note_row_variations(self.scaled.row_lengths)
        self.multipliers = np.zeros(self.scaled.floor.size)
        self.first = self.point = self.scaled.attach(self.scaled.point(start.sample))
        self._best = self.point, self.multipliers

    def run(self) -> tuple[Stop | None, Outcome]:
        """Iterate until there is a reason to stop. It is None if the outcome ends the solve."""
        raise NotImplementedError

    def _stall(self) -> Stop:
        is_near = self.point.violation < NEARLY_FEASIBLE + self.scaled.feasible
        return Stop.STALLED if is_near else Stop.VIOLATED

    def record(self) -> bool:
        """Count a step. Return whether an observer asked to stop."""
        self.steps += 1
        self.certifier.trail.add(self.point.sample.x)
        # The monitor outlives the descent, and must not keep its factors in memory.
        multipliers = partial(self.scaled.user_multipliers, self.multipliers)
        return self.monitor.record(self.point.sample, multipliers, self.method)

    def outcome(self, ending: Ending) -> Outcome:
        """Return the outcome at the current point."""
        return self._outcome_at(ending, self.point, self.multipliers)

    def best_outcome(self) -> Outcome:
        """Return a stall at the lowest feasible point seen, or at the least infeasible."""
        return self._outcome_at(Ending.STALLED, *self._best)

    def _move_to(self, trial: Point, multipliers: Array) -> None:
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
            and self.certifier.has_run_away(point.sample)
        ):
            return Ending.UNBOUNDED
        return None

    def _estimate(self) -> Array | None:
        """Return the curvature in the user's units, if it could serve a warm start."""
        return None

    def _outcome_at(self, ending: Ending, point: Point, multipliers: Array) -> Outcome:
        multipliers = self.scaled.user_multipliers(multipliers)
        return Outcome(ending, point.sample, multipliers, self.method, None, self._estimate())
