"""A whole solve: descents by one method or several, and the remedies tried between them."""

from collections.abc import Callable, Sequence

import numpy as np

from .._linalg.arrays import all_finite, irregular, largest
from .._problem.problem import Problem, Sample
from .._problem.sizes import refine_typical_sizes
from .._types import Array
from .curvature import CurvatureFactory, choose_curvature
from .descent import Descent
from .finish import finish
from .model import Strategy
from .monitor import Monitor
from .outcome import Ending, Outcome, WarmStart
from .restoration import restore
from .scaling import FEASIBLE
from .second_look import better_start, differences_mislead
from .verdict import Judge, Tolerances

Plan = Callable[[Problem], Sequence[type[Strategy]]]  # asked once the sparsity is known

PUSH = 1e-2  # how far inside its bounds a smooth method starts, relatively
WARM_PUSH = 1e-6
DESCENTS = 6  # that may stall in one solve, shared evenly among its methods
ENOUGH_TRAPS = 3  # descents that end at a minimum of the violation, before we call it infeasible
SHAKE = 0.1  # the first relative move away from a point where nothing else works; it triples
NEARLY_FEASIBLE = 1e-3  # scaled violation below which noise may be what stops a descent
ESCAPES = 3  # from saddles
DEBUG = 0
SECOND = 1


def solve(
    problem: Problem,
    x0: Array,
    plan: Plan,
    tolerances: Tolerances,
    monitor: Monitor,
    warm: WarmStart | None = None,
    curvature: CurvatureFactory | None = None,
) -> Outcome:
    """Solve a problem from a point of its box. A failure returns the best point seen."""
    with np.errstate(all="ignore"):  # overflow at a trial point is a step to back away from
        if problem.movable is not None and not problem.movable.size:
            return _without_freedom(problem, x0, plan(problem)[0].name, tolerances)
        start = _differentiated(problem, x0)
        if start is None and np.isfinite(problem.evaluate(x0).value):
            start = _differentiated(problem, _pushed(problem, x0, PUSH))  # as at a root's end
        if start is None:
            return _undefined(problem, x0, plan(problem)[0].name)
        if problem.is_noisy:
            problem.sharpen(start.x)
            start = _differentiated(problem, start.x) or start
        judge = Judge(problem, start, tolerances)
        driver = _Driver(problem, judge, monitor, curvature or choose_curvature(problem))
        outcome = driver.run(plan(problem), start, warm)
        if outcome.residuals is None:
            outcome.residuals = judge.measure(outcome.sample, outcome.multipliers)
        return outcome


class _Driver:
    def __init__(
        self, problem: Problem, judge: Judge, monitor: Monitor, curvature: CurvatureFactory
    ) -> None:
        self._problem, self._judge, self._monitor = problem, judge, monitor
        self._curvature = curvature
        self._failures: list[Outcome] = []

    def run(self, methods: Sequence[type[Strategy]], start: Sample, warm: WarmStart | None) -> Outcome:
        """Give each method its turn from the start, until one settles the matter."""
        for method in methods:
            origin, stalls = start, 0
            while stalls < DESCENTS // len(methods):
                descent = self._descent(method, origin, warm)
                outcome, was_warm, warm = self._converge(descent), warm is not None, None
                if DEBUG: print("ending", outcome.ending.name, outcome.residuals)
                if outcome.ending is Ending.SOLVED:
                    if was_warm:  # an unmoved variable is then no sign of anything
                        return finish(descent, outcome)
                    return self._improved(method, descent, outcome, origin.x)
                if outcome.ending is Ending.STALLED and descent.point.violation > FEASIBLE and not (descent.ran_long and descent.point.violation < 1.0):
                    outcome = self._restored(outcome)
                    if DEBUG: print("restored", outcome.ending.name, outcome.sample.value, self._monitor.nit)
                if outcome.ending in (Ending.CALLBACK, Ending.UNBOUNDED):
                    return outcome
                self._failures += [outcome, descent.best_outcome(outcome.ending)]
                if outcome.ending not in (Ending.STALLED, Ending.INFEASIBLE):
                    return self._best_failure(outcome.ending)
                if sum(f.ending is Ending.INFEASIBLE for f in self._failures[::2]) >= ENOUGH_TRAPS:
                    return self._best_failure()
                origin = self._restart(descent, outcome, stalls)
                stalls += not (descent.ran_long and method is methods[-1])
        return self._best_failure()

    def _descent(self, method: type[Strategy], start: Sample, warm: WarmStart | None) -> Descent:
        problem = self._problem
        if method.is_smooth:
            inside = _pushed(problem, start.x, PUSH if warm is None else WARM_PUSH)
            if np.count_nonzero(inside != start.x):
                start = _differentiated(problem, inside) or start
        return Descent(problem, method, start, self._judge, self._monitor, self._curvature, warm)

    def _converge(self, descent: Descent) -> Outcome:
        """Run a descent, and take it up again after the stalls that have a local remedy."""
        problem, judge = self._problem, self._judge
        outcome = descent.run()
        if outcome.ending is Ending.SOLVED and problem.differences and differences_mislead(problem, outcome):
            outcome.ending = Ending.STALLED
            if DEBUG: print("misled")
        elif outcome.ending is not Ending.STALLED or descent.ran_long:
            return outcome
        if descent.point.violation < NEARLY_FEASIBLE and (problem.differences or not problem.is_sharpened):
            refine_typical_sizes(problem, outcome.sample)
            problem.sharpen(outcome.sample.x)
            if DEBUG: print("sharpen")
            if descent.refresh():
                outcome = descent.run()
        for may_relax in True, False:
            if outcome.ending is not Ending.STALLED:
                return outcome
            if descent.point.violation < NEARLY_FEASIBLE:
                judge.probe(outcome.sample)
            residuals = outcome.residuals = judge.measure(outcome.sample, outcome.multipliers, True)
            if judge.accepts(outcome.sample, residuals):
                outcome.ending = Ending.SOLVED
            elif not judge.is_feasible(residuals):
                return outcome
            elif may_relax and descent.point.violation > 0:
                if DEBUG: print("relax")
                descent.relax()
                outcome = descent.run()
            else:
                break
        return outcome

    def _restored(self, stall: Outcome) -> Outcome:
        """Return the outcome of minimising the violation from a stall."""
        sample, ending = restore(self._problem, stall.sample, self._monitor, stall.method)
        ending = Ending.STALLED if ending is Ending.SOLVED else ending
        return Outcome(ending, sample, np.zeros(sample.rows.size), stall.method)

    def _restart(self, descent: Descent, outcome: Outcome, stalls: int) -> Sample:
        """Return where to start afresh: here, or nearby if the descent was trapped or idle."""
        problem, sample = self._problem, outcome.sample
        refine_typical_sizes(problem, sample)
        if outcome.ending is not Ending.INFEASIBLE and (descent.steps > 2 or sample is not descent.point.sample):
            return sample
        seed, x = len(self._failures), sample.x
        reach = SHAKE * 3**stalls * np.sign(irregular(x.size, seed) - 0.7) * problem.sizes(x)
        move = irregular(x.size, seed + 1) * problem.region.fitted(x, reach)
        return _differentiated(problem, x + move) or sample

    def _improved(
        self, method: type[Strategy], descent: Descent, outcome: Outcome, origin: Array
    ) -> Outcome:
        """Finish a solution, after leaving it for a lower one if it is only a saddle."""
        problem = self._problem
        for _ in range(ESCAPES * SECOND):
            x = better_start(problem, outcome, origin, descent.is_indefinite)
            start = None if x is None else _differentiated(problem, problem.region.clip(x))
            if start is None:
                break
            if DEBUG: print("escape")
            rival = self._descent(method, start, None)
            found = self._converge(rival)
            if found.ending in (Ending.CALLBACK, Ending.UNBOUNDED):
                return found
            margin = self._judge.tolerances.optimality * abs(outcome.sample.value)
            if found.ending is not Ending.SOLVED or found.sample.value >= outcome.sample.value - margin:
                break
            descent, outcome, origin = rival, found, start.x
        return finish(descent, outcome)

    def _best_failure(self, ending: Ending | None = None) -> Outcome:
        """Return the lowest feasible point, or else the least infeasible one."""
        judge = self._judge

        def rank(outcome: Outcome) -> tuple[float, float]:
            outcome.residuals = outcome.residuals or judge.measure(outcome.sample, outcome.multipliers)
            violation = largest(self._problem.violations(outcome.sample.rows))
            return 0.0 if judge.is_feasible(outcome.residuals) else violation, outcome.sample.value

        best = min(self._failures, key=rank)
        trapped = any(failure.ending is Ending.INFEASIBLE for failure in self._failures)
        best.ending = ending or (Ending.INFEASIBLE if trapped and rank(best)[0] else Ending.STALLED)
        return best


def _differentiated(problem: Problem, x: Array) -> Sample | None:
    """Return the sample at x with its derivatives, or None if any of it is not finite."""
    sample = problem.evaluate(x)
    if not (abs(sample.value) < np.inf and all_finite(sample.rows) and problem.differentiate(sample)):
        return None
    if refine_typical_sizes(problem, sample) and problem.differences:
        return sample if problem.differentiate(sample) else None
    return sample


def _pushed(problem: Problem, x: Array, share: float) -> Array:
    margin = share * np.minimum(problem.sizes(x), problem.upper - problem.lower)
    return np.minimum(np.maximum(x, problem.lower + margin), problem.upper - margin)


def _undefined(problem: Problem, x: Array, method: str) -> Outcome:
    sample = problem.evaluate(x)
    if abs(sample.value) < np.inf and all_finite(sample.rows):
        problem.differentiate(sample)  # so that the message can name the derivative
    return Outcome(Ending.UNDEFINED, sample, np.zeros(sample.rows.size), method)


def _without_freedom(problem: Problem, x: Array, method: str, tolerances: Tolerances) -> Outcome:
    """Judge the only point there is."""
    sample = problem.evaluate(x)
    allowed = tolerances.feasibility * np.minimum(np.abs(sample.rows), 1.0)
    ending = Ending.SOLVED if (problem.violations(sample.rows) <= allowed).all() else Ending.INFEASIBLE
    if not (abs(sample.value) < np.inf and all_finite(sample.rows)):
        ending = Ending.UNDEFINED
    return Outcome(ending, sample, np.zeros(sample.rows.size), method)
