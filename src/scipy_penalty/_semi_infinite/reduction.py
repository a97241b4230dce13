"""The default scheme: a working set with local reduction, solved in rounds by the engine.

Each round solves a relaxation, whose rows are a coarse grid, the points that earlier rounds found
broken, and the deepest dips, which are followed as x moves. Frozen points alone would converge
linearly (the exchange method); followed dips alone can vanish or be too few (Hettich and
Kortanek, 1993, *Semi-infinite programming: theory, methods, and applications*).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._engine.monitor import Monitor
from .._engine.outcome import Ending, Outcome, WarmStart
from .._linalg.arrays import largest
from .._methods.auto import solve_with
from .._problem.problem import Sample
from .._types import Array
from .lower_level import SAME, LowerLevel
from .polish import Dips
from .run import Run
from .scan import make_scan
from .subproblem import FollowingRows, Rows, Subproblem

GRID_POINTS = 9, 25, 32  # in one, two, and more dimensions
FOLLOWED = 6  # dips of one family, besides one a variable
IDLE_ROUNDS = 3  # a frozen point is dropped after this many rounds without a multiplier
IDLE_SHARE = 1e-6  # of the largest multiplier; the smooth methods give no exact zeros
FIRST_STEPS = int(__import__('os').environ.get('FS',10)) # of a round, before the dips are looked for again
REACH = 10.0  # of a round, in units of the variables' sizes
SETBACKS = 4  # rounds that fail, or take no step, before the solve is given up
FAILURES = Ending.STALLED, Ending.INFEASIBLE, Ending.UNDEFINED
import os
DEBUG = os.environ.get("DBG")
FOLLOW_FIRST = int(os.environ.get("FF", 0))
GROWTH=1.5
NEAR=float(os.environ.get('NEAR',.3))
HESS = int(os.environ.get("HESS", 1))


class WorkingSet:
    """The frozen points of one family."""

    def __init__(self, level: LowerLevel, x: Array) -> None:
        self.level, self.family = level, level.family
        dimension = self.family.dimension
        count = max(GRID_POINTS[min(dimension, len(GRID_POINTS)) - 1], 2 * x.size + 1)
        self.points = make_scan(dimension, count).points
        self._lives = np.full(len(self.points), np.inf)  # idle rounds left; the grid stays

    def rows(self, x: Array, dips: Dips, follow: bool) -> Rows:
        """Return the next round's rows, and keep the broken dips for the rounds after it."""
        followed = dips[dips.margins <= NEAR * self.level.typical][: (FOLLOWED + x.size) * follow]
        self._add(dips.points[(dips.margins < 0) | (np.arange(len(dips)) < 1)])
        frozen = self.points[np.isfinite(self.family.defined_values(x, self.points))]
        if not len(followed):
            return Rows(self.family, frozen)
        return FollowingRows(self.level, x, followed, frozen[_apart(frozen, followed.points)])

    def age(self, points: Array, multipliers: Array) -> None:
        """Drop the points that have long been without a multiplier."""
        sizes = np.abs(multipliers)
        is_idle = _apart(self.points, points[sizes > IDLE_SHARE * largest(sizes)])
        self._lives = np.where(is_idle, self._lives - 1, np.maximum(self._lives, IDLE_ROUNDS))
        self.points, self._lives = self.points[self._lives > 0], self._lives[self._lives > 0]

    def _add(self, points: Array) -> None:
        kept = _apart(self.points, points) | (self._lives == np.inf)
        self.points = np.vstack([self.points[kept], points])
        self._lives = np.r_[self._lives[kept], np.full(len(points), IDLE_ROUNDS)]


def _apart(points: Array, others: Array) -> Array:
    return cdist(points, others).min(axis=1, initial=np.inf) > SAME


class Round(Monitor):
    """Reports to the whole solve's monitor, and cuts a round short when its rows grow stale.

    It searches the box every so many `steps`, and after a long move: a relaxation may be unbounded
    when the problem is not.
    """

    def __init__(self, run: Run, x: Array, steps: int) -> None:
        super().__init__(run.problem, run.monitor.budget)
        self._run, self._steps, self._anchor = run, steps, x
        self.went_far = self.was_cut = False

    def record(self, sample: Sample, multipliers: Callable[[], Array], method: str) -> bool:
        self.nit += 1
        if self._run.monitor.record(sample, multipliers, method):
            return True
        far = largest(sample.x - self._anchor) > REACH * max(largest(self._anchor), 1.0)
        if far or self.nit % self._steps == 0:
            self.was_cut = not self._run.check(sample, densely=far)
        if far:
            self._anchor, self.went_far = sample.x, True
        return self.was_cut

    def exhausted(self) -> Ending | None:
        return self._run.monitor.exhausted()


def solve_by_reduction(run: Run) -> Outcome:
    """Solve in rounds, until one ends at a point where the dense scan finds nothing broken."""
    x, warm = run.x0, run.call.warm_start
    sets = [WorkingSet(level, x) for level in run.levels]
    run.search(x)
    follow, steps, setbacks = FOLLOW_FIRST or warm is not None, FIRST_STEPS + x.size, 0
    while True:
        earlier = run.problem
        problem = run.pose([s.rows(x, dips, follow) for s, dips in zip(sets, run.dips, strict=True)])
        if warm is not None:
            warm = WarmStart(_carried(warm.multipliers, earlier, problem), warm.hessian)
        monitor = Round(run, x, steps)
        outcome = solve_with(run.method, problem, x, run.tolerances, monitor, warm)
        x, ending = outcome.sample.x, outcome.ending
        problem.move_to(x)
        failed = ending in FAILURES
        is_finished = failed or ending in (Ending.SOLVED, Ending.UNBOUNDED)
        holds = not monitor.was_cut and run.check(outcome.sample, densely=is_finished)
        if DEBUG: print(follow, ending.name, monitor.nit, outcome.sample.value, [(len(r.points), len(d), d.violation) for r, d in zip(problem.rows, run.dips)], [l.family.nfev for l in run.levels], x[:6])
        if not (is_finished or monitor.was_cut) or (holds and not failed):
            return outcome
        if failed and not follow and (holds or ending is not Ending.STALLED):
            return outcome
        if (spent := run.monitor.exhausted()) is not None:
            return replace(outcome, ending=spent)
        setbacks += failed or not monitor.nit
        if setbacks > SETBACKS:
            return replace(outcome, ending=ending if failed else Ending.STALLED)
        for working, rows in zip(sets, problem.rows, strict=True):
            working.age(rows.points, outcome.multipliers[problem.part(rows)])
        if monitor.was_cut and not monitor.went_far:
            steps = int(steps * GROWTH)
        follow = not (failed and follow)
        warm = None if failed or monitor.went_far else WarmStart(outcome.multipliers, outcome.hessian if HESS else None)


def _carried(multipliers: Array, old: Subproblem, new: Subproblem) -> Array:
    """Return the multipliers for new rows: each family's go to its nearest new points."""
    parts = [multipliers[part] for part in old.slices]
    for before, after in zip(old.rows, new.rows, strict=True):
        index, moved = before.family.index, np.zeros(len(after.points))
        if moved.size:
            np.add.at(moved, cdist(before.points, after.points).argmin(axis=1), parts[index])
        parts[index] = moved
    return np.concatenate(parts)
