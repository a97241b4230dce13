"""One call of `minimize`: its arguments as given, and the same in canonical form."""

import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.monitor import Monitor, Observer, Progress
from .._problem.evaluation.budget import UNLIMITED, Meter
from .._problem.evaluation.function import Function
from .._problem.evaluation.rules import CallRules, Mapper
from .._problem.problem import Constraint, Problem
from .._types import Array, BudgetSpent, OutOfTime
from .._verdict.derivatives import Mismatch, wrong_derivatives
from .._verdict.outcome import Ending, Outcome, WarmStart
from .._workers.transport import Portable
from .callback import read_callback
from .constraints import read_constraints
from .display import StepLog, print_ending
from .messages import explain
from .objective import read_objective, scheme_of
from .options import Settings
from .result import attach_result, describe
from .slips import looks_wrong
from .warm_start import read_warm_start

LONG_RUN = 100  # steps; a smaller `maxiter` is explanation enough, and may be there to save calls


@dataclass(slots=True)
class Arguments:
    """The arguments of `minimize`, with `x0` finite and inside the bounds, and `method` ours."""

    fun: Any
    x0: Array
    args: tuple[Any, ...]
    method: str
    jac: Any
    hess: Any
    hessp: Any
    lower: Array
    upper: Array
    has_bounds: bool
    constraints: list[Any]
    tol: Any
    callback: Any
    options: Mapping[str, Any]


Solver = Callable[[Arguments], OptimizeResult]


def read_rules(arguments: Arguments, settings: Settings, mapper: Mapper | None = None) -> CallRules:
    """Return how the user's functions are to be called."""
    if settings.vectorized and arguments.jac is True:
        raise ValueError("`vectorized` cannot be used with `jac=True`; give `jac` as a function.")
    return CallRules(
        scheme_of(arguments.jac), settings.relative_step, settings.absolute_step, None, mapper,
        settings.vectorized, settings.catch, arguments.x0,
    )  # fmt: skip


def read_problem(
    arguments: Arguments,
    settings: Settings,
    mapper: Mapper | None = None,
    any_start: bool = False,
    calls_fun: bool = True,
) -> Problem:
    """Return the canonical problem, having called its functions in order at `x0`.

    `mapper` spreads the differences. With `any_start`, a ``keep_feasible`` row that `x0` breaks is
    not kept, rather than refused. Without `calls_fun`, only the constraints are called.
    """
    rules = read_rules(arguments, settings, mapper)
    objective = read_objective(
        arguments.fun, arguments.args, arguments.jac, arguments.hess, arguments.hessp, rules
    )
    first = objective if calls_fun else None
    constraints = read_constraints(arguments.constraints, arguments.x0, rules, any_start, first)
    keep_unportable_here(objective, constraints)
    problem = Problem(objective, constraints, arguments.lower, arguments.upper)
    problem.is_sparse = settings.is_sparse
    return problem


def keep_unportable_here(objective: Function, constraints: list[Constraint]) -> None:
    """Take off the workers each constraint that cannot be sent, unless the objective cannot be."""
    if objective.rules.mapper and (objective.jac is not None or is_portable(objective.call)):
        for function in (constraint.function for constraint in constraints):
            if function.jac is None and not is_portable(function.call):
                function.rules = replace(function.rules, mapper=None)


def is_portable(fun: Any) -> bool:
    """Return whether a function can be sent to another process."""
    try:
        pickle.dumps(Portable(fun))
    except Exception:  # each pickler has errors of its own
        return False
    return True


def _no_fields(_: Outcome) -> dict[str, Any]:
    return {}


class Call:
    """Everything around a solve: the monitor with its observers going in, the result coming out.

    Attributes
    ----------
    own_fields : callable
        Gives the fields that a route adds to the result for an outcome.
    step_fields : list of dict
        The same for each step of the history.
    """

    def __init__(self, arguments: Arguments, settings: Settings, problem: Problem) -> None:
        self.arguments, self.settings, self.problem = arguments, settings, problem
        self.own_fields: Callable[[Outcome], dict[str, Any]] = _no_fields
        self.step_fields: list[dict[str, Any]] = []
        self.warm_start = None
        if settings.warm_start is not None:
            self.warm_start = read_warm_start(settings.warm_start, problem)
        observers: list[Observer] = []
        self._log = StepLog(settings)
        if self._log.is_wanted:
            observers.append(self._report_step)
        if arguments.callback is not None:
            observers.append(read_callback(arguments.callback, self._describe))
        self.monitor = Monitor(problem, settings.budget, observers)
        self._first_problem = problem
        self._replaced: list[Mismatch] = []

    def run(self, solve: Callable[[], OptimizeResult]) -> OptimizeResult:
        """Return ``solve()``. Whatever cuts it short, the best point so far is not lost."""
        arguments, settings, problem = self.arguments, self.settings, self._first_problem
        with np.errstate(all="ignore"):  # overflow at a trial point is a step to back away from
            start = Problem.evaluate(problem, arguments.x0)
            unmoved = partial(Outcome.without_multipliers, Ending.STALLED, start, arguments.method)
            self.monitor.offer(problem, unmoved)
            try:
                if settings.budget.evaluations < np.inf or settings.budget.seconds < np.inf:
                    seconds = settings.budget.seconds - self.monitor.seconds
                    problem.objective.budget = Meter(settings.budget.evaluations, seconds)
                return self._within_budget(solve)
            except BaseException as error:
                attach_result(error, self._interrupted(error))
                raise
            finally:
                self._log.close()
                self.monitor.close()
                self.own_fields = _no_fields

    def _within_budget(self, solve: Callable[[], OptimizeResult]) -> OptimizeResult:
        arguments, settings = self.arguments, self.settings
        try:
            if settings.check_derivatives and (
                wrong := wrong_derivatives(self._first_problem, arguments.x0)
            ):
                raise ValueError(
                    f"{looks_wrong(wrong)} This was found near `x0`, by `check_derivatives`."
                )
            self._log.open(arguments.method, arguments.options)
            return solve()
        except BudgetSpent as spent:
            is_late = isinstance(spent, OutOfTime)
            outcome = self._best(Ending.TIME_LIMIT if is_late else Ending.EVALUATION_LIMIT)
            return self.result(outcome, f"{self._explain(outcome)} {spent}".rstrip())

    def with_true_derivatives(self, solve: Callable[[Array], Outcome]) -> Outcome:
        """Solve from `x0`, and go on by differences for each derivative that proves wrong."""
        outcome = solve(self.arguments.x0)
        while (mismatch := self._to_blame(outcome)) is not None:
            function = mismatch.function
            if self.monitor.exhausted() or not (
                mismatch.is_in_hessian or self.problem.can_difference(function)
            ):
                return replace(outcome, mismatch=mismatch)
            if mismatch.is_in_hessian:
                function.hess = None
            else:
                self.problem.use_differences(function)
            self._replaced.append(mismatch)
            warm = WarmStart(outcome.multipliers, outcome.hessian)
            self.warm_start = warm if mismatch.is_coarse else None
            outcome = solve(outcome.sample.x)
        return outcome

    def _to_blame(self, outcome: Outcome) -> Mismatch | None:
        """Return a derivative that explains a failure. Some errors show only beside the point."""
        if outcome.mismatch is None and self._may_blame_derivatives(outcome):
            with suppress(BudgetSpent):
                return next(iter(wrong_derivatives(self.problem, outcome.sample.x)), None)
        return outcome.mismatch

    def result(self, outcome: Outcome, message: str | None = None) -> OptimizeResult:
        """Return the result for an outcome of this call's problem, and leave the model at its x."""
        self._log.close()
        with np.errstate(all="ignore"):
            message = message or self._explain(outcome)
            if outcome.mismatch is not None:
                advice = "Correct it, or leave it out to have it estimated."
                message = f"{looks_wrong([outcome.mismatch])} {advice} {message}"
            self.problem.objective.budget = UNLIMITED
            self.problem.visit(outcome.sample.x)
            result = self._assembled(outcome, message)
        if self.settings.verbosity > 0:
            print_ending(result)
        return result

    def _interrupted(self, error: BaseException) -> OptimizeResult:
        message = (
            f"Interrupted by {type(error).__name__} after {self.monitor.nit} steps. This is the "
            "best point so far; go on from its x with `warm_start`."
        )
        outcome, latest = self._best(Ending.INTERRUPTED), self.monitor.latest
        if latest is not None and np.array_equal(outcome.sample.x, self.arguments.x0):
            # Steps along curved limits stay a little outside, so a feasible start outranks them.
            sample, multipliers, method = latest
            outcome = Outcome(Ending.INTERRUPTED, sample, multipliers(), method)
        return self._assembled(outcome, message)

    def _best(self, ending: Ending) -> Outcome:
        assert self.monitor.best is not None
        self.problem, best = self.monitor.best
        return replace(best(), ending=ending)

    def _assembled(self, outcome: Outcome, message: str) -> OptimizeResult:
        """Return the result without calling any of the user's functions."""
        monitor, own = self.monitor, self.own_fields(outcome)
        last = Progress(
            monitor.nit, monitor.seconds, outcome.sample, outcome.multipliers, outcome.method
        )
        result = describe(self.problem, self.arguments.has_bounds, last)
        for name in (each.function.name for each in self._replaced if each.is_coarse):
            message = (
                f"{message.rstrip('.')}. Differences took over from the coarse `jac` of `{name}`."
            )
        if result["ncaught"]:
            message = f"{message.rstrip('.')}. `catch` turned {result.ncaught} exceptions into NaN."
        result.update(own, success=outcome.success, status=int(outcome.ending), message=message)
        result["scales"] = self.problem.scales(outcome.sample.x)
        result["wrong_derivatives"] = [str(each) for each in self._replaced if not each.is_coarse]
        if outcome.hessian is not None:
            result["hess"] = outcome.hessian
        if self.settings.history:
            for step, added in zip(self._log.history, self.step_fields, strict=False):
                step.update(added)
            result["history"] = self._log.history
        return result

    def _explain(self, outcome: Outcome) -> str:
        settings = self.settings
        return explain(
            self.problem, outcome, settings.tolerances, settings.budget, self.arguments.x0
        )

    def _may_blame_derivatives(self, outcome: Outcome) -> bool:
        if outcome.ending is Ending.ITERATION_LIMIT:
            return self.monitor.nit >= LONG_RUN
        is_stuck = outcome.ending is Ending.STALLED or outcome.ending is Ending.INFEASIBLE
        return is_stuck and outcome.sample.gradient is not None and not self.monitor.exhausted()

    def _describe(self, progress: Progress) -> OptimizeResult:
        with np.errstate(all="ignore"):  # a callback runs under the caller's settings
            return describe(self.problem, self.arguments.has_bounds, progress)

    def _report_step(self, progress: Progress) -> bool:
        self._log.add(self._describe(progress))
        return False
