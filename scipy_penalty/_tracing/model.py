"""Trace a call's functions, solve with their graphs, and fall back for any that does not serve."""

import time
from collections.abc import Callable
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
from .._interface.options import OPTIMALITY, Settings, read_options
from .._interface.slips import warn
from .._interface.spending import add_counts, remaining
from .._linalg.arrays import largest, outside
from .._problem.evaluation.budget import tolerating_errors
from .._problem.evaluation.function import Function
from .._problem.problem import Constraint, Problem
from .._semi_infinite import SemiInfiniteConstraint, has_semi_infinite
from .._types import Array
from .._verdict.outcome import Ending
from .answers import is_tight, starts_across_concave_kinks
from .checks import (
    disagreement,
    points_near_answer,
    points_near_start,
    reads_state,
    variation_near_answer,
    variation_of,
)
from .form import Form
from .frameworks import FRAMEWORKS, Differentiated, in_framework
from .function import Abandoned, TracedFunction
from .graphs.expressions import casadi
from .recording import Untraceable
from .recording.record import definition_of

MOST_NAMED = 3  # functions in the warning
MAX_LIFTED_SOLVES = 2  # that end off their kinks, before the kinks are left as they are
MIN_MOVE = 1e-5  # relative; a solve that ends nearer to an answer has found the same one
VERDICTS = Ending.SOLVED, Ending.INFEASIBLE, Ending.STALLED  # these rest on the slopes at x
CALLING_OPTIONS = "vectorized", "catch", "maxtime"
Table = list[Array]  # with an entry for each function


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
        if self._sources:
            with np.errstate(all="ignore"):
                self._compare_near_start()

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
        is_plain = has_semi_infinite(arguments.constraints) or arguments.options.get("variant")
        lifts_left = 0 if is_plain or isinstance(arguments.fun, SumOfSquares) else MAX_LIFTED_SOLVES
        guarded = self._guarded(arguments)
        spent: list[OptimizeResult] = []

        def run(call: Arguments) -> OptimizeResult:
            left = remaining(call.options, spent, time.perf_counter() - started)
            spent.append(solver(form.call(replace(call, options=left))))
            return spent[-1]

        while True:
            form = self._form(lifts_left > 0)
            try:
                found = _descended(run, form, _observed(form, arguments), guarded)
            except Abandoned as abandoned:
                place = next(k for k, each in self._sources.items() if each is abandoned.function)
                self._drop(place, abandoned.reason)
                spent.append(getattr(abandoned, "result", OptimizeResult(x=arguments.x0)))
                arguments = replace(arguments, x0=spent[-1].x[: arguments.x0.size])
                continue
            if self._confirm(result := form.restated(found, arguments), form, guarded):
                # Tied concave kinks have too many sides to try. Cuts will find the one that falls.
                is_tied = form.has_lifts and bool(_starts_across(form, found, arguments, guarded))
                if not form.has_lifts or (not is_tied and _holds_unlifted(found, form, arguments)):
                    others = [each for each in spent if each is not found]
                    return OptimizeResult(add_counts(result, others), traced=self.names)
                arguments, lifts_left = (
                    replace(arguments, x0=result.x),
                    (lifts_left - 1) * (not is_tied),
                )

    def report(self) -> None:
        """Warn once of all the functions that have not been traced, and why."""
        faults, self._faults = self._faults, []
        if faults:
            rest = f" So are {len(faults) - MOST_NAMED} more." if faults[MOST_NAMED:] else ""
            warn(" ".join(faults[:MOST_NAMED]) + rest)

    def _with_own(self, arguments: Arguments) -> Arguments:
        own = self._arguments
        return replace(
            arguments, fun=own.fun, jac=own.jac, args=own.args, constraints=own.constraints
        )

    def _confirm(self, result: OptimizeResult, form: Form, guarded: Problem) -> bool:
        """Call the functions around the answer. If the graphs agree, report the true values."""
        if not self._sources:
            return True
        with np.errstate(all="ignore"):
            near = []
            if result.status in VERDICTS:
                near = points_near_answer(guarded, result.x, self._arguments.x0)
            points, tables = self._sampled(guarded, near)
            table = self._true_values(result.x)
            points, tables = [result.x, *points], [table, *tables]
            variations = [
                variation_near_answer(np.array(column), near_start) if points[1:] else near_start
                for near_start, *column in zip(self._variations, *tables, strict=True)
            ]
            if not self._compare(form.values, points, tables, variations, "at the answer"):
                return False
        for place in self._sources:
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
            self._forms[lifts] = Form(self._arguments, self._functions, self._sources, lifts)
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

    def _compare_near_start(self) -> None:
        x0, guarded = self._arguments.x0, self._guarded(self._arguments)
        points, tables = self._sampled(guarded, points_near_start(guarded, x0))
        self._variations = [variation_of(np.array(column)) for column in zip(*tables, strict=True)]
        self._compare(
            lambda place, x: self._sources[place].values(x),
            points,
            tables,
            self._variations,
            "near x0",
        )
        if len(points) > 1:
            self._protect_readers_of_state(*points[:2])

    def _guarded(self, arguments: Arguments) -> Problem:
        objective = Function.zero(arguments.x0.size)
        return Problem(objective, self._functions[1:], arguments.lower, arguments.upper)

    def _sampled(self, guarded: Problem, wanted: list[Array]) -> tuple[list[Array], list[Table]]:
        """Return the points at which the functions may be called, and their own values there."""
        points, tables = [], []
        for x in wanted:
            with tolerating_errors():
                if guarded.region.admits(x):
                    tables.append(self._true_values(x))
                    points.append(x)
        return points, tables

    def _compare(
        self, traced: Callable[[int, Array], Array], points: list[Array], tables: list[Table],
        variations: Table, where: str,
    ) -> bool:  # fmt: skip
        """Drop each graph whose `traced` values are not its function's. Return whether all stay."""
        count = len(self._sources)
        for place, source in list(self._sources.items()):
            precision = variations[place], self._functions[place].function.resolution
            try:
                for x, table in zip(points, tables, strict=True):
                    if reason := disagreement(traced(place, x), table[place], *precision, where):
                        raise Abandoned(source, reason)
            except Abandoned as abandoned:
                self._drop(place, abandoned.reason)
        return len(self._sources) == count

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

    def _true_values(self, x: Array) -> Table:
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


def _observed(form: Form, arguments: Arguments) -> Arguments:
    """Return the call with a callback that sees only the user's variables and constraints."""
    if arguments.callback is None:
        return arguments
    observe = observer_of(arguments.callback)
    return replace(
        arguments,
        callback=lambda intermediate_result: observe(form.restated(intermediate_result, arguments)),
    )


def _starts_across(
    form: Form, found: OptimizeResult, arguments: Arguments, guarded: Problem
) -> list[Array]:
    """Return a start on each side of any concave kink that a success lies on."""
    if not found.success:
        return []
    with np.errstate(all="ignore"):
        return list(starts_across_concave_kinks(form, found, arguments, guarded.region.admits))


def _descended(run: Solver, form: Form, arguments: Arguments, guarded: Problem) -> OptimizeResult:
    """Return the form's result, having gone on across any concave kink that hid a way down."""
    try:
        found, n = run(arguments), arguments.x0.size
        while True:
            starts = _starts_across(form, found, arguments, guarded)
            for other in (run(replace(arguments, x0=start)) for start in starts):
                is_lower = other.fun < found.fun and (other.success or other.maxcv <= found.maxcv)
                has_moved = (np.abs(other.x - found.x) > MIN_MOVE * found.scales)[:n].any()
                if (is_lower and has_moved) or other.status not in VERDICTS:
                    found = other
                    break
            else:
                return found
    except Abandoned:
        raise
    except BaseException as error:
        held = getattr(error, "result", None)
        if isinstance(held, OptimizeResult) and held.x.size == form.size:
            error.result = form.restated(held, arguments)  # type: ignore[attr-defined]
        raise


def _holds_unlifted(found: OptimizeResult, form: Form, arguments: Arguments) -> bool:
    """Return whether the ending of a lifted solve is that of the user's problem too."""
    if found.status not in VERDICTS:
        return True
    given = {name: arguments.options.get(name) for name in OPTIMALITY}
    tolerances = read_options(given, arguments.tol, arguments.x0.size).tolerances
    with np.errstate(all="ignore"):
        return found.status != Ending.STALLED and is_tight(
            form, found, arguments, tolerances.optimality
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
