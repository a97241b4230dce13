"""A whole solve: descents by one method or several, and the restarts between them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import centred, irregular
from .._problem.points import clear_of_bounds, differentiated
from .._problem.problem import Problem, Sample
from .._problem.sizes import refine_typical_sizes
from .._types import Array
from .curvature import CurvatureFactory, choose_curvature
from .descent import Descent
from .finish import finish
from .model import Strategy
from .monitor import Monitor
from .outcome import Ending, Outcome, WarmStart, undefined_start
from .restoration import restore
from .saddles import better_start
from .scaling import FEASIBLE
from .stalls import converge
from .verdict import Judge, Tolerances

ENOUGH_TRAPS = 3  # descents that end at a minimum of the violation, before we call it infeasible
SHAKE = 0.1  # the first relative move away from a point where nothing else works; it triples
IDLE_STEPS = 2  # a descent this short would only repeat itself from the same point
ESCAPES = 3  # from saddles


class Turn(NamedTuple):
    """One method's turn at a problem."""

    method: type[Strategy]
    descents: int  # that may stall before the turn ends
    curvature: CurvatureFactory | None = None  # if not the problem's best
    resumes: bool = False  # whether it goes on from the best point so far


def solve(
    problem: Problem,
    x0: Array,
    plan: Callable[[Problem], Sequence[Turn]],
    tolerances: Tolerances,
    monitor: Monitor,
    warm: WarmStart | None = None,
    curvature: CurvatureFactory | None = None,
) -> Outcome:
    """Solve a problem from a point of its box. A failure returns the best point seen.

    The `plan` is asked for its turns once the first Jacobian has shown the problem's sparsity.
    """
    with np.errstate(all="ignore"):  # overflow at a trial point is a step to back away from
        if problem.movable is not None and not problem.movable.size:
            return _without_freedom(problem, x0, plan(problem)[0].method.name, tolerances)
        start = _start_at(problem, x0)
        if start is None and np.isfinite(problem.evaluate(x0).value):
            start = _start_at(problem, clear_of_bounds(problem, x0))  # as at a root's end
        if start is None:
            return undefined_start(problem, x0, plan(problem)[0].method.name)
        if problem.is_noisy:
            problem.sharpen(start.x)
            start = _start_at(problem, start.x) or start
        judge = Judge(problem, start, tolerances)
        driver = _Driver(problem, judge, monitor, curvature or choose_curvature(problem))
        outcome = driver.run(plan(problem), start, warm)
        outcome.residuals = outcome.residuals or judge.measure(outcome.sample, outcome.multipliers)
        return outcome


class _Driver:
    def __init__(
        self, problem: Problem, judge: Judge, monitor: Monitor, curvature: CurvatureFactory
    ) -> None:
        self._problem, self._judge, self._monitor = problem, judge, monitor
        self._curvature = curvature
        self._failures: list[Outcome] = []
        self._traps: list[Outcome] = []

    def run(self, turns: Sequence[Turn], start: Sample, warm: WarmStart | None) -> Outcome:
        """Give each method its turn until one settles the matter."""
        for turn in turns:
            origin = min(self._failures, key=self._rank).sample if turn.resumes else start
            stalls = 0
            while stalls < turn.descents:
                descent = self._descent(turn, origin, warm)
                outcome = converge(descent)
                if outcome.ending is Ending.SOLVED:
                    # After a warm start, a variable that did not move is no sign of anything.
                    return self._improved(turn, descent, outcome, 0 if warm else ESCAPES)
                outcome, warm = self._restored(descent, outcome), None
                if outcome.ending in (Ending.CALLBACK, Ending.UNBOUNDED):
                    return outcome
                self._failures += [outcome, descent.best_outcome()]
                if outcome.ending is Ending.INFEASIBLE:
                    self._traps.append(outcome)
                if outcome.ending not in (Ending.STALLED, Ending.INFEASIBLE):
                    return self._best_failure(outcome.ending)
                if len(self._traps) >= ENOUGH_TRAPS and not self._has_been_feasible():
                    return self._best_failure()
                origin = self._restart(descent, outcome, stalls)
                stalls += not (descent.needs_renewal and turn is turns[-1])
        return self._best_failure()

    def _descent(self, turn: Turn, start: Sample, warm: WarmStart | None) -> Descent:
        problem, curvature = self._problem, turn.curvature or self._curvature
        if turn.method.is_smooth and warm is None:  # a warm start's bounds are likely to hold
            inside = clear_of_bounds(problem, start.x)
            if np.count_nonzero(inside != start.x):
                start = _start_at(problem, inside) or start
        return Descent(problem, turn.method, start, self._judge, self._monitor, curvature, warm)

    def _restored(self, descent: Descent, outcome: Outcome) -> Outcome:
        """Return the outcome of minimising the violation, if the descent stalled outside."""
        passing = 1.0 if descent.needs_renewal else FEASIBLE  # a moving descent is seldom feasible
        if outcome.ending is not Ending.STALLED or descent.point.violation <= passing:
            return outcome
        sample, ending = restore(self._problem, outcome.sample, self._monitor, outcome.method)
        return Outcome.without_multipliers(ending, sample, outcome.method)

    def _restart(self, descent: Descent, outcome: Outcome, stalls: int) -> Sample:
        """Return where to start afresh: here, or nearby if the descent was trapped or idle."""
        problem, sample = self._problem, outcome.sample
        refine_typical_sizes(problem, sample)
        has_moved = descent.steps > IDLE_STEPS or sample is not descent.point.sample
        if has_moved and outcome.ending is not Ending.INFEASIBLE:
            return sample
        seed, x = len(self._failures), sample.x
        reach = SHAKE * 3**stalls * np.sign(centred(x.size, seed)) * problem.sizes(x)
        move = irregular(x.size, seed + 1) * problem.region.fitted(x, reach)
        return _start_at(problem, x + move) or sample

    def _improved(self, turn: Turn, descent: Descent, outcome: Outcome, escapes: int) -> Outcome:
        """Finish a solution, after leaving it for a lower one if it is only a saddle."""
        problem = self._problem
        for _ in range(escapes):
            x = better_start(problem, outcome, descent.first.sample.x, descent.is_indefinite)
            start = None if x is None else _start_at(problem, problem.region.clip(x))
            if start is None:
                break
            rival = self._descent(turn, start, None)
            found = converge(rival)
            if found.ending in (Ending.CALLBACK, Ending.UNBOUNDED):
                return found
            wanted = outcome.sample.value - self._judge.tolerances.optimality * abs(
                outcome.sample.value
            )
            if found.ending is not Ending.SOLVED or found.sample.value >= wanted:
                break
            descent, outcome = rival, found
        return finish(descent, outcome)

    def _best_failure(self, ending: Ending | None = None) -> Outcome:
        """Return the lowest feasible point, or else the least infeasible one."""
        best = min(self._failures, key=self._rank)
        if self._traps and not self._has_been_feasible():
            best.trap = min(self._traps, key=self._rank).sample
        best.ending = ending or (Ending.STALLED if best.trap is None else Ending.INFEASIBLE)
        return best

    def _has_been_feasible(self) -> bool:
        return any(self._rank(failure)[0] == 0 for failure in self._failures)

    def _rank(self, failure: Outcome) -> tuple[float, float]:
        judge, sample = self._judge, failure.sample
        failure.residuals = failure.residuals or judge.measure(sample, failure.multipliers)
        return judge.rank(sample, failure.residuals)


def _start_at(problem: Problem, x: Array) -> Sample | None:
    """Return the sample at x, with derivatives that suit the units it shows; None if undefined."""
    sample = differentiated(problem, x)
    if sample is not None and refine_typical_sizes(problem, sample) and problem.differences:
        return sample if problem.differentiate(sample) else None
    return sample


def _without_freedom(problem: Problem, x: Array, method: str, tolerances: Tolerances) -> Outcome:
    """Judge the only point there is."""
    sample = problem.evaluate(x)
    allowed = tolerances.feasibility * np.minimum(np.abs(sample.rows), 1.0)
    ending = (
        Ending.SOLVED if (problem.violations(sample.rows) <= allowed).all() else Ending.INFEASIBLE
    )
    ending = ending if sample.is_defined else Ending.UNDEFINED
    return Outcome.without_multipliers(ending, sample, method)
