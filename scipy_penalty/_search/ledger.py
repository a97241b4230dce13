"""Runs a search's local solves under one budget, one callback, one history and one bar."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._blocks import BlockSum, read_block_problem
from .._fits import SumOfSquares, cost_of
from .._interface.call import Arguments, Solver, read_problem
from .._interface.callback import observer_of
from .._interface.display import StepLog
from .._interface.options import DEFAULTS, EVALUATIONS, Settings
from .._interface.spending import add_counts
from .._problem.evaluation.rules import Mapper
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._semi_infinite import SemiInfiniteConstraint
from .._types import Array, Mask
from .._verdict.outcome import Ending

Watcher = Callable[[OptimizeResult], bool]
# The ledger serves these itself, so a local solve does not get them.
OWN = (
    *EVALUATIONS, "maxiter", "maxtime", "disp", "iprint", "verbose", "history", "progress",
    "workers", "warm_start", "check_derivatives",
)  # fmt: skip
BUDGETS = {
    Ending.ITERATION_LIMIT: "maxiter",
    Ending.EVALUATION_LIMIT: "maxfev",
    Ending.TIME_LIMIT: "maxtime",
}


@dataclass(frozen=True)
class Job:
    """One local solve. It ends early after `steps`, or when `leaves` is true of a state.

    The one that `is_root` gets the caller's `warm_start` and `check_derivatives`.
    """

    x0: Array
    box: tuple[Array, Array] | None = None
    warm: Any = None
    steps: float = np.inf
    leaves: Watcher | None = None
    is_root: bool = False


class Ledger:
    """Keeps the accounts of a search.

    Attributes
    ----------
    problem : Problem
        The caller's functions, for values at single points.
    ending : Ending or None
        What has cut the search short: a budget, or the callback.
    latest : OptimizeResult or None
        The result of the last solve.
    """

    def __init__(
        self, solver: Solver, arguments: Arguments, settings: Settings, mapper: Mapper | None
    ) -> None:
        self.arguments, self.settings, self._mapper = arguments, settings, mapper
        self._solver, self._started = solver, time.perf_counter()
        self._options = {k: v for k, v in arguments.options.items() if k not in OWN}
        self._bare = replace(arguments, callback=None, options={})
        self._counts_steps = arguments.options.get("maxiter") is not None
        self.problem = _values_of(arguments, settings)
        self.ending: Ending | None = None
        self.latest: OptimizeResult | None = None
        self._total = OptimizeResult(nit=0, nfev=0)
        self._callback = None if arguments.callback is None else observer_of(arguments.callback)
        self._log = StepLog(settings)
        self._log.open("search", arguments.options)
        self._is_watched = self._callback is not None or self._log.is_wanted

    def evaluate(self, x: Array) -> Sample | None:
        """Return the values at a point, unless they are undefined or the search has ended."""
        if not self.goes_on():
            return None
        with np.errstate(all="ignore"):
            sample = self.problem.evaluate(x)
        return sample if sample.is_defined else None

    def is_nearly_met(self, rows: Array) -> Mask:
        """Return which rows are near enough to their limits to leave the verdict to a solve."""
        allowed = self.settings.tolerances.feasibility * np.maximum(np.abs(rows), 1.0)
        return self.problem.violations(rows) <= allowed

    def setting(self, ending: Ending) -> str:
        """Return the budget behind an ending, as the caller set it."""
        limits = dict(zip(BUDGETS, astuple(self.settings.budget), strict=True))
        return f"{limits[ending]:.12g}"

    def solve(self, job: Job) -> OptimizeResult | None:
        """Return the result of one solve; None if the search has ended."""
        return next(self.solve_all([job]), None)

    def solve_all(self, jobs: Sequence[Job]) -> Iterator[OptimizeResult]:
        """Yield the results in order, until the search ends. A counted budget runs them in turn."""
        is_counted = self._counts_steps or self.settings.budget.evaluations < np.inf
        if self._mapper is None or len(jobs) < 2 or is_counted:
            for job in jobs:
                if self.latest is None or self.goes_on():
                    call = replace(self._bare, **self._changes(job, self._mapper))
                    watch = self._observe if self._is_watched else None
                    yield self._booked(_solved(self._solver, call, watch, job.leaves))
        elif self.goes_on():
            # The caller's functions go with the task, which can carry closures.
            work = partial(_solved_apart, self._solver, self._bare, self._is_watched)
            for result, states in self._mapper(work, [(self._changes(j), j.leaves) for j in jobs]):
                if any(map(self._observe, states)):
                    return
                yield self._booked(result)

    def interrupted(self, found: Any) -> None:
        """Count the solve that an exception has cut short, given that exception's `result`."""
        if isinstance(found, OptimizeResult) and "nfev" in found:
            self._booked(found)
        self.ending = Ending.INTERRUPTED

    def finished(self, best: OptimizeResult) -> OptimizeResult:
        """Return a result with the counts of the whole search, and leave the model at its x."""
        self._log.close()
        if self.ending is not Ending.INTERRUPTED and self._left["maxfev"] >= 0:
            with np.errstate(all="ignore"):
                for function in self.problem.functions:
                    function.forget()
                self.problem.visit(best.x)
        own = {
            "nfev": self.problem.objective.nfev,
            "ntrial": self.problem.objective.nfev,
            "constr_nfev": [each.function.nfev for each in self.problem.constraints],
        }
        result = add_counts(best, [self._total, own], is_included=True)
        result.execution_time = time.perf_counter() - self._started
        if self.settings.history:
            result.history = self._log.history
        return result

    @property
    def _calls(self) -> int:
        return self._total.nfev + self.problem.objective.nfev

    @property
    def _left(self) -> dict[str, float]:
        """What remains of each budget. One call is kept back for the visit to the answer."""
        budget = self.settings.budget
        return {
            "maxiter": budget.steps - self._total.nit if self._counts_steps else np.inf,
            "maxfev": budget.evaluations - self._calls - 1,
            "maxtime": budget.seconds - (time.perf_counter() - self._started),
        }

    def goes_on(self) -> bool:
        """Return whether nothing has ended the search, noting any budget that has run out."""
        left = self._left
        for ending, option in BUDGETS.items():
            if self.ending is None and left[option] <= 0:
                self.ending = ending
        return self.ending is None

    def _changes(self, job: Job, mapper: Mapper | None = None) -> dict[str, Any]:
        given, left = self.arguments, self._left
        most = left["maxiter"] if self._counts_steps else DEFAULTS.budget.steps
        left["maxiter"] = min(most, job.steps)
        options = self._options | {
            name: max(each, 0) for name, each in left.items() if each < np.inf
        }
        options |= {"warm_start": job.warm, "workers": mapper}
        if job.is_root:
            options |= {
                name: given.options.get(name) for name in ("warm_start", "check_derivatives")
            }
        lower, upper = job.box or (given.lower, given.upper)
        return {
            "x0": np.clip(job.x0, lower, upper), "lower": lower, "upper": upper,
            "has_bounds": given.has_bounds or job.box is not None, "options": options,
        }  # fmt: skip

    def _booked(self, result: OptimizeResult) -> OptimizeResult:
        self._total = result if self.latest is None else add_counts(result, [self._total])
        self.latest = result
        if (ending := result.status) in BUDGETS and (
            ending != Ending.ITERATION_LIMIT or self._left["maxiter"] <= 0
        ):
            self.ending = Ending(ending)
        return result

    def _observe(self, state: OptimizeResult) -> bool:
        state = add_counts(state, [self._total, {"nfev": self.problem.objective.nfev}])
        state.execution_time = time.perf_counter() - self._started
        self._log.add(state)
        if self._callback is not None and self._callback(state):
            self.ending = Ending.CALLBACK
        return self.ending is Ending.CALLBACK


def _solved(solver: Solver, call: Arguments, *watchers: Watcher | None) -> OptimizeResult:
    def watch(intermediate_result: OptimizeResult) -> bool:
        return any(each(intermediate_result) for each in watchers if each is not None)

    return solver(replace(call, callback=watch) if any(watchers) else call)


def _solved_apart(
    solver: Solver, call: Arguments, keeps_states: bool, job: tuple[Any, Watcher | None]
) -> tuple[OptimizeResult, list[OptimizeResult]]:
    """Solve on a worker, and bring the states back for the observers."""
    states: list[OptimizeResult] = []

    def keep(state: OptimizeResult) -> bool:
        states.append(state)
        return False

    return _solved(solver, replace(call, **job[0]), keep if keeps_states else None, job[1]), states


def _values_of(arguments: Arguments, settings: Settings) -> Problem:
    """Return the problem without any semi-infinite constraint, which has no plain values."""
    finite = [c for c in arguments.constraints if not isinstance(c, SemiInfiniteConstraint)]
    arguments = replace(arguments, constraints=finite)
    if isinstance(arguments.fun, BlockSum):
        return read_block_problem(replace(arguments, options={}))
    if isinstance(squares := arguments.fun, SumOfSquares):
        cost = partial(cost_of, squares.residuals, squares.loss)
        arguments = replace(arguments, fun=cost, jac=None)
    return read_problem(arguments, settings, calls_fun=settings.budget.evaluations > 1)
