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
from .._linalg.arrays import largest
from .._methods.auto import solve_with
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array, Mask
from .._verdict.outcome import Ending, Outcome, WarmStart
from .lower_level.polish import Dips
from .lower_level.scan import make_scan
from .lower_level.search import SAME, LowerLevel
from .run import Run
from .subproblem import FollowingRows, Rows, Subproblem

GRID_POINTS = 5, 9, 8  # in one, two, and more dimensions; more would wall in the first round
FOLLOWED = 6  # dips of one family, besides one a variable
NEAR = 0.3  # a dip is not worth following if its margin is above this share of a typical one
IDLE_ROUNDS = 3  # a frozen point is dropped after this many rounds without a multiplier
IDLE_SHARE = 1e-6  # of the largest multiplier; the smooth methods give no exact zeros
FIRST_INTERVAL = 4  # steps between searches within a round, besides one a variable
INTERVAL_GROWTH = 1.5  # after each cut, so that some round is left to converge
FROZEN_INTERVALS = 10  # frozen rows are expected to go stale, and are searched less often
REACH = 10.0  # a move of this many times the size of x calls for a dense scan
SETBACKS = 4  # rounds that fail, or do not move, before the solve is given up
FAILURES = Ending.STALLED, Ending.INFEASIBLE, Ending.UNDEFINED


def solve_by_reduction(run: Run) -> Outcome:
    """Solve in rounds, until one ends at a point where the dense scan finds nothing broken.

    The first round, and one that comes after a failure, has frozen points only. That is cheaper far
    from the solution, and its rows are as smooth as the caller's function.
    """
    x, warm = run.x0, run.call.warm_start
    sets = [WorkingSet(level, x.size) for level in run.levels]
    run.search(x)
    follow, interval, setbacks = warm is not None, float(FIRST_INTERVAL + x.size), 0
    while True:
        earlier = run.problem
        rows = [each.rows(x, dips, follow) for each, dips in zip(sets, run.dips, strict=True)]
        problem = run.pose(rows)
        if warm is not None:
            warm = WarmStart(_carried(warm.multipliers, earlier, problem), warm.hessian)
        monitor = Round(run, sets, x, int(interval) * (1 if follow else FROZEN_INTERVALS))
        outcome = solve_with(run.method, problem, x, run.tolerances, monitor, warm)
        problem.move_to(outcome.sample.x)

        if outcome.mismatch is not None:
            return outcome
        ending, failed = outcome.ending, outcome.ending in FAILURES
        is_finished = failed or outcome.success or ending is Ending.UNBOUNDED
        if is_finished or not monitor.was_cut:
            holds = run.check(outcome.sample, densely=is_finished)
            # More rows can cure a stall, but not an infeasible relaxation.
            is_hopeless = not follow and (holds or ending is not Ending.STALLED)
            if not is_finished or (is_hopeless if failed else holds):
                return outcome
        if (spent := run.monitor.exhausted()) is not None:
            return replace(outcome, ending=spent)
        setbacks += failed or np.array_equal(outcome.sample.x, x)
        if setbacks > SETBACKS:
            return replace(outcome, ending=ending if failed else Ending.STALLED)

        for each, own in zip(sets, rows, strict=True):
            each.age(own.points, outcome.multipliers[problem.part(own)])
        if monitor.was_cut and not monitor.went_far:
            interval *= INTERVAL_GROWTH
        x, follow = outcome.sample.x, not (failed and follow)
        warm = (
            None if failed or monitor.went_far else WarmStart(outcome.multipliers, outcome.hessian)
        )


class WorkingSet:
    """Chooses one family's rows for each round, and keeps its frozen points."""

    def __init__(self, level: LowerLevel, variables: int) -> None:
        self._level, self._most_followed = level, FOLLOWED + variables
        dimension = level.family.dimension
        count = max(GRID_POINTS[min(dimension, len(GRID_POINTS)) - 1], 2 * variables + 1)
        self._points = make_scan(dimension, count).points
        self._lives = np.full(len(self._points), np.inf)  # idle rounds left; the grid stays

    def rows(self, x: Array, dips: Dips, follow: bool) -> Rows:
        """Return the next round's rows, and keep the deepest and the broken dips for later ones."""
        family = self._level.family
        self._add(dips.points[: max(np.count_nonzero(dips.margins < 0), 1)])
        is_usable = np.isfinite(family.defined_values(x, self._points))
        if not (follow and len(followed := self._worth_following(dips))):
            return Rows(family, self._points[is_usable])
        is_usable &= ~self._is_implied(x, followed)
        return FollowingRows(self._level, x, followed, self._points[is_usable])

    def misses(self, rows: Rows, dips: Dips) -> bool:
        """Return whether a dip that is worth following has no row."""
        return bool(_apart(self._worth_following(dips).points, rows.points).any())

    def age(self, points: Array, multipliers: Array) -> None:
        """Drop the frozen points that have long been without a multiplier."""
        sizes = np.abs(multipliers)
        is_idle = _apart(self._points, points[sizes > IDLE_SHARE * largest(sizes)])
        lives = np.where(is_idle, self._lives - 1, np.maximum(self._lives, IDLE_ROUNDS))
        self._points, self._lives = self._points[lives > 0], lives[lives > 0]

    def _worth_following(self, dips: Dips) -> Dips:
        return dips[dips.margins <= NEAR * self._level.typical][: self._most_followed]

    def _is_implied(self, x: Array, followed: Dips) -> Mask:
        """Return the points at a followed dip, and those off the grid that lie on its slopes.

        Their rows add nothing, yet their linearisations would block steps as the dip moves.
        """
        is_implied, added = ~_apart(self._points, followed.points), np.isfinite(self._lives)
        for side in np.unique(followed.sides):
            bottoms = self._level.polish(x, Dips.guessed(self._points[added], side))
            is_implied[added] |= ~_apart(bottoms.places, followed.places)
        return is_implied

    def _add(self, points: Array) -> None:
        kept = _apart(self._points, points) | (self._lives == np.inf)
        self._points = np.vstack([self._points[kept], points])
        self._lives = np.concatenate([self._lives[kept], np.full(len(points), IDLE_ROUNDS)])


class Round(Monitor):
    """Reports to the whole solve's monitor, and cuts a round short when its rows are stale.

    It searches the boxes every `interval` steps, and after a long move: a relaxation may be
    unbounded when the problem is not.
    """

    def __init__(self, run: Run, sets: list[WorkingSet], x: Array, interval: int) -> None:
        super().__init__(run.problem, run.monitor.budget)
        self.nit = self._first = run.monitor.nit
        self._run, self._sets, self._anchor, self._interval = run, sets, x, interval
        self.went_far = self.was_cut = False

    def record(self, sample: Sample, multipliers: Callable[[], Array], method: str) -> bool:
        run = self._run
        self.nit += 1
        if run.monitor.record(sample, multipliers, method):
            return True
        self.went_far = largest(sample.x - self._anchor) > REACH * max(largest(self._anchor), 1.0)
        if self.went_far:
            self._anchor, self.was_cut = sample.x, not run.check(sample, densely=True)
        elif (self.nit - self._first) % self._interval == 0:
            self.was_cut = not run.check(sample, densely=False) or any(
                map(WorkingSet.misses, self._sets, run.problem.rows, run.dips)
            )
        return self.was_cut

    def offer(self, problem: Problem, best: Callable[[], Outcome]) -> None:
        self._run.monitor.offer(problem, best)

    def exhausted(self) -> Ending | None:
        return self._run.monitor.exhausted()


def _apart(points: Array, others: Array) -> Mask:
    return cdist(points, others).min(axis=1, initial=np.inf) > SAME


def _carried(multipliers: Array, old: Subproblem, new: Subproblem) -> Array:
    """Return the multipliers for new rows: each family's go to its nearest new points."""
    parts = [multipliers[part] for part in old.slices]
    for before, after in zip(old.rows, new.rows, strict=True):
        index, moved = before.family.index, np.zeros(len(after.points))
        if moved.size:
            np.add.at(moved, cdist(before.points, after.points).argmin(axis=1), parts[index])
        parts[index] = moved
    return np.concatenate(parts)
