"""One call of `minimize`: its arguments as given, and the same in canonical form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.monitor import Monitor, Observer, Progress
from .._problem.evaluation.function import Differencing, Mapper
from .._problem.problem import Problem
from .._types import Array
from .._verdict.diagnosis.derivatives import wrong_derivatives
from .._verdict.outcome import Ending, Outcome
from .callback import read_callback
from .constraints import read_constraints
from .display import ProgressBar, print_ending, print_step
from .messages import explain
from .objective import read_objective, scheme_of
from .options import Settings
from .result import describe
from .warm_start import read_warm_start

HISTORY = ("nit", "nfev", "x", "fun", "maxcv", "optimality", "execution_time", "method")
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


def read_problem(
    arguments: Arguments, settings: Settings, mapper: Mapper | None = None, any_start: bool = False
) -> Problem:
    """Return the canonical problem.

    `mapper` spreads the objective's differences. With `any_start`, a ``keep_feasible`` row that
    `x0` breaks is not kept, rather than refused.
    """
    scheme = scheme_of(arguments.jac)
    differencing = Differencing(scheme, settings.relative_step, settings.absolute_step)
    own = differencing if mapper is None else replace(differencing, mapper=mapper)
    objective = read_objective(
        arguments.fun, arguments.args, arguments.jac, arguments.hess, arguments.hessp, own
    )
    constraints = read_constraints(arguments.constraints, arguments.x0, differencing, any_start)
    problem = Problem(objective, constraints, arguments.lower, arguments.upper)
    problem.is_sparse = settings.is_sparse
    return problem


class Call:
    """Everything around a solve: the monitor with its observers going in, the result coming out."""

    def __init__(self, arguments: Arguments, settings: Settings, problem: Problem) -> None:
        self.arguments, self.settings, self.problem = arguments, settings, problem
        self.warm_start = None
        if settings.warm_start is not None:
            self.warm_start = read_warm_start(settings.warm_start, problem)
        observers: list[Observer] = []
        if settings.verbosity > 1 or settings.history or settings.progress:
            observers.append(self._report_step)
        if arguments.callback is not None:
            observers.append(read_callback(arguments.callback, self._describe))
        self.monitor = Monitor(problem, settings.budget, observers)
        if settings.check_derivatives and (wrong := self._wrong_derivatives(arguments.x0)):
            raise ValueError(f"{wrong} This was found near `x0`, by `check_derivatives`.")
        self._history: list[dict[str, Any]] = []
        self._bar = None
        if settings.progress:
            is_limited = arguments.options.get("maxiter") not in (None, np.inf)
            self._bar = ProgressBar(arguments.method, settings.budget.steps if is_limited else None)

    def result(self, outcome: Outcome, message: str | None = None) -> OptimizeResult:
        """Return the result for an outcome of this call's problem.

        After a failure, this may call the user's functions again.
        """
        settings, monitor, problem = self.settings, self.monitor, self.problem
        if self._bar is not None:
            self._bar.close()
        with np.errstate(all="ignore"):
            message = message or explain(
                problem, outcome, settings.tolerances, settings.budget, self.arguments.x0
            )
            if self._may_blame_derivatives(outcome) and (
                wrong := self._wrong_derivatives(outcome.sample.x)
            ):
                message = f"{wrong} Correct it, or leave it out to have it estimated. {message}"
            last = Progress(
                monitor.nit, monitor.seconds, outcome.sample, outcome.multipliers, outcome.method
            )
            result = describe(problem, self.arguments.has_bounds, last)
        result.update(success=outcome.success, status=int(outcome.ending), message=message)
        if outcome.hessian is not None:
            result["hess"] = outcome.hessian
        if settings.history:
            result["history"] = self._history
        if settings.verbosity > 0:
            print_ending(result)
        return result

    def _may_blame_derivatives(self, outcome: Outcome) -> bool:
        if outcome.ending is Ending.ITERATION_LIMIT:
            return self.monitor.nit >= LONG_RUN
        is_stuck = outcome.ending is Ending.STALLED or outcome.ending is Ending.INFEASIBLE
        return is_stuck and outcome.sample.gradient is not None and not self.monitor.exhausted()

    def _wrong_derivatives(self, x: Array) -> str:
        with np.errstate(all="ignore"):
            return wrong_derivatives(self.problem, x)

    def _describe(self, progress: Progress) -> OptimizeResult:
        with np.errstate(all="ignore"):  # a callback runs under the caller's settings
            return describe(self.problem, self.arguments.has_bounds, progress)

    def _report_step(self, progress: Progress) -> bool:
        state = self._describe(progress)
        if self.settings.history:
            self._history.append({name: state[name] for name in HISTORY})
        if self.settings.verbosity > 1:
            print_step(state)
        if self._bar is not None:
            self._bar.show(state)
        return False
