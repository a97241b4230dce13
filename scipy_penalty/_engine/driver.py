"""A whole solve: descents by one method or several, and the remedies between them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._problem.points import clear_of_bounds
from .._problem.probing.breakpoints import BreakpointFinder
from .._problem.probing.examination import first_sample, start_at
from .._problem.problem import Problem
from .._step.curvature.sources import CurvatureFactory, choose_curvature
from .._step.model import Strategy
from .._types import Array
from .._verdict.certificate import Certifier
from .._verdict.infeasibility import is_above_noise
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Ending, Outcome, WarmStart, undefined_start
from .bundle_descent import BundleDescent, can_use_cuts
from .cell_descent import CellDescent
from .descent import Descent
from .finish import FinishedDescent
from .iteration import Iteration, Start, Stop
from .monitor import Monitor
from .remedies import Remedies

RESTARTS = 12  # of any kind, for each fresh start that an attempt may make
ENOUGH_INFEASIBLE = 3  # minima of the violation, after which no other method is tried
SMOOTH_IN_CELL = Stop.CONVERGED, Stop.OUTGROWN, Stop.IN_DOUBT  # no sign of any other kink
SMOOTH_STEPS = 4, 8, 16, np.inf  # that need no cuts before the method takes over, each time


class Attempt(NamedTuple):
    """One method's attempt at a problem."""

    method: type[Strategy]
    fresh_starts: int  # with nothing learnt, after which the next attempt begins
    curvature: CurvatureFactory | None = None  # if not the problem's best
    resumes: bool = False  # whether it goes on from the best point so far
    descent: type[Descent] = FinishedDescent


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
            sample, method = problem.evaluate(x0), plan(problem)[0].method.name
            only = Outcome.without_multipliers(Ending.STALLED, sample, method)
            return Certifier(problem, sample, tolerances, origin=None).judge(only)
        start = first_sample(problem, x0)
        if start is None and np.isfinite(problem.evaluate(x0).value):
            start = first_sample(problem, clear_of_bounds(problem, x0))  # as at a root's end
        if start is None:
            return undefined_start(problem, x0, plan(problem)[0].method.name)
        certifier = Certifier(problem, start, tolerances, origin=start)
        driver = _Driver(certifier, monitor, curvature or choose_curvature(problem))
        outcome = certifier.measured(driver.run(plan(problem), warm))
        # Observers see the answer, even if it is the start or a point that the certificate found.
        is_seen = monitor.latest is not None and monitor.latest[0].x is outcome.sample.x
        is_due = outcome.success and not is_seen and monitor.exhausted() is None
        if is_due and monitor.record(outcome.sample, outcome.multipliers.copy, outcome.method):
            return replace(outcome, ending=Ending.CALLBACK)
        return outcome


class _Driver:
    def __init__(self, certifier: Certifier, monitor: Monitor, curvature: CurvatureFactory) -> None:
        self._problem, self._certifier, self._monitor = certifier.problem, certifier, monitor
        self._curvature, self._remedies = curvature, Remedies(certifier, monitor)
        self._finder = BreakpointFinder(self._problem, certifier.start.x)
        self._running: Iteration | CellDescent | None = None
        self._failures: list[Outcome] = []

    def run(self, attempts: Sequence[Attempt], warm: WarmStart | None) -> Outcome:
        """Let each method try, until one settles the matter or a budget runs out."""
        problem, first, name = self._problem, self._certifier.start, attempts[0].method.name
        self._failures.append(Outcome.without_multipliers(Ending.STALLED, first, name))
        self._monitor.offer(problem, self._best_so_far)
        start = Start(first, warm, is_on_kink=bool(problem.estimates.kinks))
        for attempt in attempts:
            if attempt is not attempts[0]:
                problem.estimates = replace(problem.estimates, pins=None, repeats=1)
                sample = self._best_so_far().sample if attempt.resumes else first
                start = Start(start_at(problem, sample.x) or sample)
            if (outcome := self._attempt(attempt, start, attempt is attempts[-1])) is not None:
                return outcome
        return self._best_failure()

    def _attempt(self, attempt: Attempt, start: Start, is_last: bool) -> Outcome | None:
        """Descend and apply a remedy, in turn. Return None if the next method should try."""
        remedies, bundles = self._remedies, iter(SMOOTH_STEPS)
        remedies.begin_attempt(is_last)
        breakpoints, stop, name = None, None, attempt.method.name
        for _ in range(RESTARTS * attempt.fresh_starts):
            has_met_kink = start.is_on_kink if breakpoints is None else stop not in SMOOTH_IN_CELL
            if has_met_kink:
                breakpoints = self._finder.more(start.sample.x)
            if breakpoints is not None:
                descend = partial(self._descent, attempt)
                self._running = CellDescent(start, breakpoints, descend, self._certifier, name)
            elif start.is_on_kink and can_use_cuts(self._problem):
                smooth_steps = next(bundles, np.inf)
                self._running = BundleDescent(
                    start, self._certifier, self._monitor, name, smooth_steps
                )
            else:
                self._running = self._descent(attempt, start)
            stop, outcome = self._running.run()
            # The certificate may need the memory that the descent's factors hold.
            steps, best, self._running = self._running.steps, self._running.best_outcome(), None
            self._failures.append(best)
            found = outcome if stop is None else remedies.apply(stop, outcome, start, steps)
            if isinstance(found, Outcome):
                if found.mismatch is not None:
                    return replace(self._best_failure(), mismatch=found.mismatch)
                is_spent = found.ending is self._monitor.exhausted()
                return self._best_failure(found.ending) if is_spent else found
            self._failures[-1:] = map(self._certifier.measured, (best, remedies.outcome))
            if len(remedies.minima) >= ENOUGH_INFEASIBLE and not self._has_been_feasible():
                return self._best_failure()
            if remedies.fresh_starts >= attempt.fresh_starts:
                break
            start = found
        return None

    def _descent(self, attempt: Attempt, start: Start) -> Iteration:
        if attempt.method.starts_inside and start.warm is None:  # a warm start's bounds hold
            inside = clear_of_bounds(self._problem, start.sample.x)
            if np.count_nonzero(inside != start.sample.x):
                start = replace(start, sample=start_at(self._problem, inside) or start.sample)
        curvature = attempt.curvature or self._curvature
        return attempt.descent(attempt.method, curvature, start, self._certifier, self._monitor)

    def _best_so_far(self) -> Outcome:
        running = [] if self._running is None else [self._running.best_outcome()]
        return min([*running, *reversed(self._failures)], key=self._certifier.rank)

    def _best_failure(self, ending: Ending | None = None) -> Outcome:
        """Return the lowest feasible point, or else the least infeasible one."""
        self._failures = list(map(self._certifier.measured, self._failures))
        best, minima = self._best_so_far(), self._remedies.minima
        if not minima or self._has_been_feasible():
            return replace(best, ending=ending or Ending.STALLED)
        nearest = min(minima, key=self._certifier.rank).sample
        if ending is None and not is_above_noise(self._problem, nearest):
            return replace(best, ending=Ending.STALLED)
        return replace(best, ending=ending or Ending.INFEASIBLE, least_infeasible=nearest)

    def _has_been_feasible(self) -> bool:
        return any(map(self._certifier.is_feasible, self._failures))
