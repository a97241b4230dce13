"""One call of `minimize`: its arguments as given, and the same in canonical form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.monitor import Monitor, Observer, Progress
from .._engine.outcome import Ending, Outcome
from .._problem.function import Differencing, Mapper
from .._problem.problem import Problem
from .._types import Array
from .callback import read_callback
from .constraints import read_constraints
from .display import print_ending, print_step
from .messages import explain
from .objective import read_objective, scheme_of
from .options import Settings
from .result import describe
from .warm_start import read_warm_start


@dataclass(frozen=True, slots=True)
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


def read_problem(arguments: Arguments, settings: Settings, mapper: Mapper | None = None) -> Problem:
    """Return the canonical problem. `mapper` spreads the objective's differences."""
    asked = scheme_of(arguments.jac), settings.relative_step, settings.absolute_step
    objective = read_objective(
        arguments.fun, arguments.args, arguments.jac, arguments.hess, arguments.hessp,
        Differencing(*asked, mapper=mapper),
    )  # fmt: skip
    constraints = read_constraints(arguments.constraints, arguments.x0, Differencing(*asked))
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
        if settings.verbosity > 1:
            observers.append(self._print_step)
        if arguments.callback is not None:
            observers.append(read_callback(arguments.callback, self._describe))
        self.monitor = Monitor(problem, settings.budget, observers)

    def result(self, outcome: Outcome, message: str | None = None) -> OptimizeResult:
        """Return the result for an outcome of this call's problem."""
        settings, monitor = self.settings, self.monitor
        last = Progress(
            monitor.nit, monitor.seconds, outcome.sample, outcome.multipliers, outcome.method
        )
        result = self._describe(last)
        result.update(
            success=outcome.ending is Ending.SOLVED,
            status=int(outcome.ending),
            message=message or explain(self.problem, outcome, settings.tolerances, settings.budget),
        )
        if outcome.hessian is not None:
            result["hess"] = outcome.hessian
        if settings.verbosity > 0:
            print_ending(result)
        return result

    def _describe(self, progress: Progress) -> OptimizeResult:
        with np.errstate(all="ignore"):
            return describe(self.problem, self.arguments.has_bounds, progress)

    def _print_step(self, progress: Progress) -> bool:
        print_step(self._describe(progress))
        return False
