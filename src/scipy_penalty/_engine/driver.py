"""A whole solve: descents, with the remedies that are tried between them."""

from collections.abc import Callable, Sequence

import numpy as np

from .._linalg.arrays import all_finite, irregular, largest
from .._problem.hessians import SparseHessians
from .._problem.problem import Problem, Sample
from .._types import Array
from .curvature import choose_curvature
from .descent import Descent
from .model import Strategy
from .monitor import Monitor
from .outcome import Ending, Outcome
from .scaling import refine_typical_sizes
from .verdict import Judge, Tolerances

Plan = Callable[[Problem], Sequence[type[Strategy]]]

PUSH = 1e-2  # how far inside its bounds a smooth method starts
RESTARTS = 4
SHAKE = 0.1
DEBUG = 0


def solve(problem, x0, plan, tolerances, monitor, warm=None, curvature=None):
    with np.errstate(all="ignore"):
        return _Solve(problem, tolerances, monitor).run(x0, plan, warm, curvature)


class _Solve:
    def __init__(self, problem: Problem, tolerances: Tolerances, monitor: Monitor) -> None:
        self.problem, self.tolerances, self.monitor = problem, tolerances, monitor

    def run(self, x0, plan, warm, curvature):
        problem = self.problem
        if not np.count_nonzero(problem.lower < problem.upper):
            sample = problem.evaluate(x0)
            ok = largest(problem.violations(sample.rows)) <= self.tolerances.feasibility
            return Outcome(Ending.SOLVED if ok else Ending.INFEASIBLE, sample, np.zeros(sample.rows.size), plan(problem)[0].name)
        start = self._sample(x0) or self._sample(self._pushed(x0))
        if start is None:
            return Outcome(Ending.UNDEFINED, problem.evaluate(x0), np.zeros(problem.row_lower.size), "")
        self.judge = Judge(problem, start, self.tolerances)
        self.hessians = curvature or choose_curvature(problem)
        for method in plan(problem):
            outcome = self._run_method(method, start, warm)
            if outcome.ending not in (Ending.STALLED, Ending.INFEASIBLE):
                break
        if outcome.residuals is None:
            outcome.residuals = self.judge.measure(outcome.sample, outcome.multipliers)
        return outcome

    def _sample(self, x):
        problem = self.problem
        sample = problem.evaluate(x)
        if not (np.isfinite(sample.value) and all_finite(sample.rows) and problem.differentiate(sample)):
            return None
        if refine_typical_sizes(problem, sample) and problem.differences:
            problem.differentiate(sample)
        return sample

    def _pushed(self, x):
        problem = self.problem
        margin = PUSH * np.minimum(problem.sizes(x), problem.upper - problem.lower)
        return np.minimum(np.maximum(x, problem.lower + margin), problem.upper - margin)

    def _run_method(self, method, start, warm):
        problem, judge = self.problem, self.judge
        for attempt in range(RESTARTS):
            if method.is_smooth:
                inside = self._pushed(start.x)
                if not np.array_equal(inside, start.x):
                    start = self._sample(inside) or start
            descent = Descent(problem, method, start, judge, self.monitor, self.hessians, warm)
            before = self.monitor.nit
            outcome = descent.run()
            if DEBUG: print(outcome.ending)
            feasible = descent.point.violation < 1e-3
            if outcome.ending is Ending.STALLED and not problem.is_sharpened and feasible:
                problem.sharpen(outcome.sample.x)
                if DEBUG: print("sharpen")
                if descent.refresh():
                    outcome = descent.run()
            if outcome.ending is not Ending.STALLED:
                return outcome
            sample = outcome.sample
            if feasible:
                judge.probe(sample)
            outcome.residuals = judge.measure(sample, outcome.multipliers, at_limit=True)
            if DEBUG: print("limit", outcome.residuals)
            if judge.accepts(sample, outcome.residuals):
                outcome.ending = Ending.SOLVED
                return outcome
            trapped = not judge.is_feasible(outcome.residuals) and descent.violation_slope() < 1e-3
            if trapped:
                outcome.ending = Ending.INFEASIBLE
            start, warm = sample, None
            refine_typical_sizes(problem, sample)
            if trapped or self.monitor.nit - before < 3:
                x = sample.x
                signs = np.where(irregular(x.size, attempt + 7) > 0.7, 1.0, -1.0)
                move = irregular(x.size, attempt) * problem.region.fitted(x, signs * SHAKE * 3**attempt * problem.sizes(x))
                start = self._sample(x + move) or sample
        return outcome
