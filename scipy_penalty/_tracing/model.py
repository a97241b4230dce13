"""Trace a call's functions, solve with their graphs, and fall back for any that does not serve."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult

from .._blocks import BlockSum
from .._fits import SumOfSquares
from .._interface.call import Arguments, Solver, read_rules
from .._interface.callback import observer_of
from .._interface.constraints import read_constraints
from .._interface.objective import read_objective
from .._interface.options import Settings, read_options
from .._interface.slips import warn
from .._interface.spending import add_counts, remaining
from .._linalg.arrays import largest, outside
from .._problem.evaluation.budget import tolerating_errors
from .._problem.evaluation.function import Function
from .._problem.problem import Constraint, Problem
from .._semi_infinite import SemiInfiniteConstraint, has_semi_infinite
from .._types import Array
from .._verdict.outcome import Ending
from .checks import comparison_points, disagreement, reads_state, variation_of
from .form import Form
from .frameworks import FRAMEWORKS, Differentiated, in_framework
from .function import Abandoned, TracedFunction
from .graphs.expressions import casadi
from .recording import Untraceable
from .recording.record import definition_of

MOST_NAMED = 3  # functions in the warning
CALLING_OPTIONS = "vectorized", "catch", "maxtime"


def read_trace(trace: Any) -> bool | str:
    """Return the option `trace`, checked."""
    if trace is None or isinstance(trace, bool | np.bool_):
        return bool(trace)
    if not (isinstance(trace, str) and trace in FRAMEWORKS):
        raise ValueError(f"`trace` must be True, False, 'jax' or 'torch', got {trace!r}.")
    return trace


class TracedModel:
    """A call's functions, traced once for many solves, from other starts or in smaller boxes.

    The functions have a place each: 0 for the objective, and k + 1 for constraint k.
    """

    def __init__(self, arguments: Arguments, trace: bool | str) -> None:
        if trace is True:
            casadi()
        if isinstance(arguments.fun, BlockSum):
            raise ValueError("`trace` cannot be used with a BlockSum. Give `jac` to each Block.")
        # Without its callback and options, the model can be sent to workers.
        self._arguments = replace(arguments, callback=None, options={})
        given = {name: arguments.options.get(name) for name in CALLING_OPTIONS}
        settings = read_options(given, None, arguments.x0.size)
        deadline = time.perf_counter() + settings.budget.seconds
        self._sources: dict[int, Any] = {}
        self._faults: list[str] = []
        self._forms: dict[bool, Form] = {}
        if trace is not True:
            self._arguments = self._in_framework(self._arguments, str(trace))
        self._functions = _read_functions(self._arguments, settings)
        if trace is True:
            self._trace_all(settings.vectorized, deadline)

    @property
    def names(self) -> list[str]:
        """Those of the functions that are traced."""
        return [self._functions[k].function.name.strip('"') for k in sorted(self._sources)]

    def plain(self, arguments: Arguments) -> Arguments:
        """Return a call with the graphs in place of the functions, in the same variables."""
        return self._form(lifts=False).call(self._with_own(arguments))

    def solve(self, solver: Solver, arguments: Arguments) -> OptimizeResult:
        """Solve with the graphs. If one fails on the way or at the answer, go on without it."""
        arguments, started = self._with_own(arguments), time.perf_counter()
        spent: list[OptimizeResult] = []
        while True:
            left = remaining(arguments.options, spent, time.perf_counter() - started)
            result, is_final = self._attempt(solver, replace(arguments, options=left))
            if is_final:
                return OptimizeResult(add_counts(result, spent), traced=self.names)
            spent.append(result)
            if result.status == Ending.INTERRUPTED:
                arguments = replace(arguments, x0=result.x)

    def report(self) -> None:
        """Warn once of all the functions that have not been traced, and why."""
        faults, self._faults = self._faults, []
        if faults:
            rest = f" So are {len(faults) - MOST_NAMED} more." if faults[MOST_NAMED:] else ""
            warn(" ".join(faults[:MOST_NAMED]) + rest)

    @property
    def _graphs(self) -> dict[int, TracedFunction]:
        return {k: s for k, s in self._sources.items() if isinstance(s, TracedFunction)}

    def _with_own(self, arguments: Arguments) -> Arguments:
        own = self._arguments
        return replace(
            arguments, fun=own.fun, jac=own.jac, args=own.args, constraints=own.constraints
        )

    def _attempt(self, solver: Solver, arguments: Arguments) -> tuple[OptimizeResult, bool]:
        is_plain = has_semi_infinite(arguments.constraints) or arguments.options.get("variant")
        form = self._form(lifts=not (is_plain or isinstance(arguments.fun, SumOfSquares)))
        call = form.call(arguments)
        if arguments.callback is not None:
            observe = observer_of(arguments.callback)
            call.callback = lambda intermediate_result: observe(
                form.restated(intermediate_result, arguments.has_bounds)
            )
        try:
            result = form.restated(solver(call), arguments.has_bounds)
        except Abandoned as abandoned:
            place = next(k for k, each in self._sources.items() if each is abandoned.function)
            self._drop(place, abandoned.reason)
            unmoved = OptimizeResult(x=arguments.x0, status=Ending.INTERRUPTED)
            result = OptimizeResult(getattr(abandoned, "result", unmoved))
            result.x = result.x[: arguments.x0.size]
            return result, False
        except BaseException as error:
            if (
                isinstance(found := getattr(error, "result", None), OptimizeResult)
                and found.x.size == call.x0.size
            ):
                error.result = form.restated(found, arguments.has_bounds)  # type: ignore[attr-defined]
            raise
        return result, self._confirm(result)

    def _confirm(self, result: OptimizeResult) -> bool:
        """Call the functions at the answer. If the graphs agree, report the true values."""
        if not (graphs := self._graphs):
            return True
        with np.errstate(all="ignore"):
            table = self._true_values(result.x)
            for place, source in graphs.items():
                found = source.values(result.x)
                if reason := disagreement(
                    found, table[place], self._variations[place], "at the answer"
                ):
                    self._drop(place, reason)
        if not graphs.keys() <= self._sources.keys():
            return False
        for place in graphs:
            if place:
                result.constr[place - 1] = table[place]
            elif isinstance(squares := self._arguments.fun, SumOfSquares):
                result.update(residuals=table[0], fun=np.float64(squares.loss.cost(table[0])))
            else:
                result.fun = table[0][0]
        if not has_semi_infinite(self._arguments.constraints):
            pairs = zip(table[1:], self._functions[1:], strict=True)
            excess = max(
                (largest(outside(rows, c.lower, c.upper)) for rows, c in pairs), default=0.0
            )
            result.maxcv = result.constr_violation = np.float64(excess)
        return True

    def _form(self, lifts: bool) -> Form:
        if lifts not in self._forms:
            self._forms[lifts] = Form(self._arguments, self._functions, self._graphs, lifts)
        return self._forms[lifts]

    def _in_framework(self, arguments: Arguments, framework: str) -> Arguments:
        """Give each function that lacks a derivative the framework's. No graph is needed."""

        def differentiated(place: int, fun: Any, args: Any) -> Differentiated | None:
            try:
                self._sources[place] = Differentiated(framework, fun, tuple(args), arguments.x0)
            except Untraceable as reason:
                self._note(f"constraints[{place - 1}]" if place else "fun", fun, reason)
            return self._sources.get(place)

        return in_framework(arguments, differentiated)

    def _trace_all(self, in_columns: bool, deadline: float) -> None:
        x0 = self._arguments.x0
        for place, function in enumerate(each.function for each in self._functions):
            if function.jac is None and function.size:
                try:
                    self._sources[place] = TracedFunction(
                        function.fun, function.args, x0, in_columns, deadline
                    )
                except Untraceable as reason:
                    self._note(function.name, function.fun, reason)
        if self._sources:
            with np.errstate(all="ignore"):
                self._compare_near_start()

    def _compare_near_start(self) -> None:
        arguments = self._arguments
        guarded = Problem(
            Function.zero(arguments.x0.size), self._functions[1:], arguments.lower, arguments.upper
        )
        points, tables = [], []
        for x in comparison_points(guarded, arguments.x0):
            with tolerating_errors():
                if guarded.region.admits(x):
                    tables.append(self._true_values(x))
                    points.append(x)
        self._variations = [variation_of(np.array(column)) for column in zip(*tables, strict=True)]
        for place, source in list(self._sources.items()):
            try:
                for x, table in zip(points, tables, strict=True):
                    if reason := disagreement(
                        source.values(x), table[place], self._variations[place], "near x0"
                    ):
                        raise Abandoned(source, reason)
            except Abandoned as abandoned:
                self._drop(place, abandoned.reason)
        if len(points) > 1:
            self._protect_readers_of_state(*points[:2])

    def _protect_readers_of_state(self, here: Array, there: Array) -> None:
        """Keep calling every function that comes before one which reads what they leave behind."""
        for place, each in reversed(list(enumerate(self._functions))):
            earlier = [k for k in self._sources if k < place]
            if place in self._sources or each.function.linear or not earlier:
                continue
            if reads_state(
                each.function, [self._functions[k].function for k in earlier], here, there
            ):
                for k in earlier:
                    advice = "Let each function compute all that it needs from x."
                    self._drop(k, Untraceable(f"state that `{each.function.name}` reads", advice))
                return

    def _true_values(self, x: Array) -> list[Array]:
        return [each.function.values(x) for each in self._functions]

    def _drop(self, place: int, reason: Untraceable) -> None:
        function = self._functions[place].function
        del self._sources[place]
        self._forms.clear()
        self._note(function.name, function.fun, reason)

    def _note(self, name: str, fun: Any, reason: Untraceable) -> None:
        place = reason.place or definition_of(fun)
        self._faults.append(
            f"`{name}` is differenced and not traced: {f'at {place} ' if place else ''}it uses "
            f"{reason.operation}. {reason.advice}"
        )


def _read_functions(arguments: Arguments, settings: Settings) -> list[Constraint]:
    """Return the objective and the constraints in canonical form, having called them at `x0`."""
    x0, rules = arguments.x0, read_rules(arguments, settings)
    if isinstance(squares := arguments.fun, SumOfSquares):
        objective = Function("fun", squares.residuals, squares.jac, rules=rules)
    else:
        objective = read_objective(
            arguments.fun, arguments.args, arguments.jac, arguments.hess, arguments.hessp, rules
        )
    idle = LinearConstraint(np.zeros((0, x0.size)))
    finite = [idle if isinstance(c, SemiInfiniteConstraint) else c for c in arguments.constraints]
    constraints = read_constraints(finite, x0, rules, any_start=True, objective=objective)
    # Lower is better for an objective. A residual has two limits, as it is wanted at zero.
    zeros = np.zeros(objective.size)
    return [
        Constraint(objective, zeros - np.inf if objective.is_scalar else zeros, zeros),
        *constraints,
    ]
