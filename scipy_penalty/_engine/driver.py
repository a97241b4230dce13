"""A whole solve: descents by one method or several, and the restarts between them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import centred, irregular
from .._problem.knowledge.examination import examined, shows_infeasibility, start_at
from .._problem.knowledge.kinks import short_steps
from .._problem.knowledge.noise import learn_jumps
from .._problem.knowledge.scales import learn_scales
from .._problem.knowledge.survey import equilibrate
from .._problem.points import clear_of_bounds, differentiated
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.curvature.sources import CurvatureFactory, choose_curvature
from .._step.model import Strategy
from .._types import Array, BudgetSpent
from .._verdict.judge import CLEARLY, Judge
from .._verdict.outcome import Ending, Outcome, WarmStart, undefined_start
from .._verdict.residuals import Tolerances
from .._verdict.size_check import sizes_mislead
from .bundle_descent import BundleDescent, can_use_cuts
from .descent import Descent
from .finish import finish
from .iteration import Iteration
from .monitor import Monitor
from .restoration import restore
from .saddles import better_start
from .stalls import converge

ENOUGH_INFEASIBLE = 3  # descents that end at a minimum of the violation, before we give up
PERTURBATION = 0.1  # the first relative move away from a point where nothing else works; it triples
IDLE_STEPS = 2  # a descent this short would only repeat itself from the same point
JUMP_SEARCHES = 3  # each takes 40 values
SMOOTH_STEPS = (4, 8, 16, np.inf)  # that need no cuts, before the method takes over again
RESCALINGS = 4  # descents that end in need of a new scaling, and so do not count as stalls
ESCAPES = 3  # from saddles


class Attempt(NamedTuple):
    """One method's attempt at a problem."""

    method: type[Strategy]
    descents: int  # that may stall before the attempt ends
    curvature: CurvatureFactory | None = None  # if not the problem's best
    resumes: bool = False  # whether it goes on from the best point so far


def solve(
    problem: Problem,
    x0: Array,
    plan: Callable[[Problem], Sequence[Attempt]],
    tolerances: Tolerances,
    monitor: Monitor,
    warm: WarmStart | None = None,
    curvature: CurvatureFactory | None = None,
) -> Outcome:
    """Solve a problem from a point of its box. A failure returns the best point seen.

    The `plan` is asked for its attempts once the first Jacobian has shown the problem's sparsity.
    """
    with np.errstate(all="ignore"):  # overflow at a trial point is a step to back away from
        if problem.movable is not None and not problem.movable.size:
            judge = Judge(problem, problem.evaluate(x0), tolerances)
            return judge.verdict_without_freedom(plan(problem)[0].method.name)
        start = examined(problem, x0)
        if start is None and np.isfinite(problem.evaluate(x0).value):
            start = examined(problem, clear_of_bounds(problem, x0))  # as at a root's end
        if start is None:
            return undefined_start(problem, x0, plan(problem)[0].method.name)
        judge = Judge(problem, start, tolerances)
        driver = _Driver(problem, judge, monitor, curvature or choose_curvature(problem))
        outcome = judge.with_residuals(driver.run(plan(problem), start, warm))
        return judge.held_to_tolerance(outcome)


class _Driver:
    def __init__(
        self, problem: Problem, judge: Judge, monitor: Monitor, curvature: CurvatureFactory
    ) -> None:
        self._problem, self._judge, self._monitor = problem, judge, monitor
        self._curvature = curvature
        self._failures: list[Outcome] = []
        self._infeasible: list[Outcome] = []
        self._latest: Iteration | None = None
        self._solution: Outcome | None = None
        self._jump_searches, self._rescalings = JUMP_SEARCHES, RESCALINGS

    def run(self, attempts: Sequence[Attempt], start: Sample, warm: WarmStart | None) -> Outcome:
        """Let each method try, until one settles the matter or a budget runs out."""
        self._start = Outcome.without_multipliers(Ending.STALLED, start, attempts[0].method.name)
        self._monitor.offer(self._problem, self._best_so_far)
        try:
            return self._attempt_each(attempts, start, warm)
        except BudgetSpent:
            if self._solution is None or not self._judge.reviewed(self._solution).success:
                self._solution = None
                raise
            return self._solution  # only its polish is lost

    def _best_so_far(self) -> Outcome:
        if self._solution is not None:
            return self._solution
        latest = [] if self._latest is None else [self._latest.best_outcome()]
        return min([*latest, *self._failures, self._start], key=self._judge.rough_rank)

    def _attempt_each(
        self, attempts: Sequence[Attempt], start: Sample, warm: WarmStart | None
    ) -> Outcome:
        for attempt in attempts:
            origin = min(self._failures, key=self._judge.rank).sample if attempt.resumes else start
            stalls = 0
            while stalls < attempt.descents:
                descent, outcome = self._descend(attempt, origin, warm)
                if outcome.success:
                    descent, outcome = self._with_sound_sizes(attempt, descent, outcome)
                if outcome.success:
                    # After a warm start, a variable that did not move is no sign of anything.
                    descent, outcome = self._improved(attempt, descent, outcome, not warm)
                    if outcome.success:
                        return outcome
                outcome, warm = self._with_news(descent, outcome), None
                if outcome.ending in (Ending.CALLBACK, Ending.UNBOUNDED):
                    return outcome
                outcome = self._judge.with_residuals(outcome)
                self._failures += [outcome, self._judge.with_residuals(descent.best_outcome())]
                if outcome.ending is Ending.INFEASIBLE:
                    self._infeasible.append(outcome)
                if outcome.ending not in (Ending.STALLED, Ending.INFEASIBLE):
                    return self._best_failure(outcome.ending)
                if len(self._infeasible) >= ENOUGH_INFEASIBLE and not self._has_been_feasible():
                    return self._best_failure()
                is_free = descent.needs_renewal and attempt is attempts[-1]
                is_rescaled = self._problem.known.usual is not descent.usual_sizes
                is_rescaled |= descent.has_outrun_its_scaling and attempt is attempts[-1]
                if is_rescaled and self._rescalings:
                    is_free, self._rescalings = True, self._rescalings - 1
                origin = self._restart(descent, outcome, stalls)
                stalls += not is_free
        return self._best_failure()

    def _descend(
        self, attempt: Attempt, start: Sample, warm: WarmStart | None, is_on_kink: bool = False
    ) -> tuple[Iteration, Outcome]:
        """Run the method from a start, and go on among cuts from any kink that it meets."""
        problem, method, judge, monitor = self._problem, attempt.method, self._judge, self._monitor
        curvature = attempt.curvature or self._curvature
        is_on_kink |= self._latest is None and bool(problem.known.kinks)
        if starts_on_kink := is_on_kink and can_use_cuts(problem):
            outcome = Outcome.without_multipliers(Ending.STALLED, start, method.name)
        if method.is_smooth and warm is None and not starts_on_kink:  # a warm start's bounds hold
            inside = clear_of_bounds(problem, start.x)
            if np.count_nonzero(inside != start.x):
                start = start_at(problem, inside) or start
        for smooth_steps in SMOOTH_STEPS:
            if not starts_on_kink:
                self._latest = descent = Descent(
                    problem, method, start, judge, monitor, curvature, warm
                )
                outcome = converge(descent)
                if not (descent.has_met_kink and outcome.ending is Ending.STALLED):
                    return descent, outcome
            equilibrate(problem, [outcome.sample, judge.start], may_shrink=False)
            with short_steps(problem, outcome.sample):
                self._latest = among_cuts = BundleDescent(problem, outcome, judge, monitor)
                outcome, starts_on_kink = among_cuts.run(smooth_steps), False
            if not among_cuts.has_left_kinks:
                break
            start, warm = outcome.sample, WarmStart(outcome.multipliers, outcome.hessian)
        return among_cuts, outcome

    def _with_sound_sizes(
        self, attempt: Attempt, descent: Iteration, outcome: Outcome
    ) -> tuple[Iteration, Outcome]:
        """Go on from a solution whose sizes were wrong. It stands if that finds nothing lower."""
        problem, judge = self._problem, self._judge
        for _ in range(RESCALINGS):
            if not (outcome.success and sizes_mislead(problem, outcome, judge.start)):
                break
            start = differentiated(problem, outcome.sample.x) or outcome.sample
            is_on_kink = outcome.measured.kink is not None and problem.known.is_beside_kink
            other, found = self._descend(attempt, start, None, is_on_kink)
            if found.success and found.sample.value > outcome.sample.value:
                return descent, judge.reviewed(outcome)
            if found.ending in (Ending.STALLED, Ending.INFEASIBLE):
                best = judge.with_residuals(other.best_outcome())
                if best.sample.value >= outcome.sample.value - CLEARLY * best.objective_scale:
                    return descent, judge.reviewed(outcome)
            descent, outcome = other, found
        return descent, outcome

    def _with_news(self, descent: Iteration, outcome: Outcome) -> Outcome:
        """Return the point to go on from: a rival, the same with new noise, or one restored."""
        problem, sample = self._problem, None
        is_suspect = problem.known.is_irregular or (
            problem.known.is_rough and not descent.needs_renewal
        )
        if outcome.rival is not None:
            sample = start_at(problem, outcome.rival.x)
            problem.visited.forget(problem.known.failures.values)
        elif outcome.ending is Ending.STALLED and is_suspect and self._jump_searches:
            self._jump_searches -= 1
            if learn_jumps(problem, outcome.sample.x):
                sample, descent.needs_renewal = start_at(problem, outcome.sample.x), True
        if sample is None:
            return self._restored(descent, outcome)
        return Outcome.without_multipliers(Ending.STALLED, sample, outcome.method)

    def _restored(self, descent: Iteration, outcome: Outcome) -> Outcome:
        """Return the outcome of minimising the violation, if the descent stalled outside."""
        # A descent that is still moving is seldom feasible.
        passing = 1.0 if descent.needs_renewal else descent.scaled.feasible
        if outcome.ending is not Ending.STALLED or descent.point.violation <= passing:
            return outcome
        sample, ending = restore(self._problem, outcome.sample, self._monitor, outcome.method)
        return Outcome.without_multipliers(ending, sample, outcome.method)

    def _restart(self, descent: Iteration, outcome: Outcome, stalls: int) -> Sample:
        """Return where to start afresh: here, or nearby if the descent ended infeasible or idle."""
        problem, sample = self._problem, outcome.sample
        learn_scales(problem, sample)
        if not descent.needs_renewal and outcome.rival is None:
            equilibrate(
                problem, [sample], may_shrink=bool(self._infeasible and problem.differences)
            )
        has_moved = descent.steps > IDLE_STEPS or sample is not descent.point.sample
        if (has_moved or descent.needs_renewal) and outcome.ending is not Ending.INFEASIBLE:
            is_stale = problem.known.is_rough or problem.known.usual is not descent.usual_sizes
            is_stale &= bool(problem.differences)
            return (is_stale and differentiated(problem, sample.x)) or sample
        seed, x = len(self._failures), sample.x
        reach = PERTURBATION * 3**stalls * np.sign(centred(x.size, seed)) * problem.sizes(x)
        move = irregular(x.size, seed + 1) * problem.region.fitted(x, reach)
        return start_at(problem, x + move) or sample

    def _improved(
        self, attempt: Attempt, descent: Iteration, outcome: Outcome, may_escape: bool
    ) -> tuple[Iteration, Outcome]:
        """Finish a solution, after leaving it for a lower one if it is only a saddle."""
        problem, self._solution = self._problem, outcome
        for _ in range(ESCAPES * may_escape):
            x = better_start(problem, outcome, descent.first.sample.x, descent.is_indefinite)
            start = None if x is None else start_at(problem, problem.region.clip(x))
            if start is None:
                break
            (other, found), value = self._descend(attempt, start, None), outcome.sample.value
            if found.ending in (Ending.CALLBACK, Ending.UNBOUNDED):
                return other, found
            wanted = value - self._judge.tolerances.optimality * abs(value)
            if not (found.success and found.sample.value < wanted):
                if not (outcome := self._judge.reviewed(outcome)).success:
                    self._solution = None
                    return other, outcome
                break
            descent, outcome, self._solution = other, found, found
        return descent, finish(descent, outcome) if isinstance(descent, Descent) else outcome

    def _best_failure(self, ending: Ending | None = None) -> Outcome:
        """Return the lowest feasible point, or else the least infeasible one."""
        best = min(self._failures, key=self._judge.rank)
        if not self._infeasible or self._has_been_feasible():
            return replace(best, ending=ending or Ending.STALLED)
        nearest = min(self._infeasible, key=self._judge.rank).sample
        if ending is None and not shows_infeasibility(self._problem, nearest):
            return replace(best, ending=Ending.STALLED)
        return replace(best, ending=ending or Ending.INFEASIBLE, least_infeasible=nearest)

    def _has_been_feasible(self) -> bool:
        return any(self._judge.is_feasible(failure.measured) for failure in self._failures)
