"""The variants by name, and a call of `minimize` that asks for one."""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.outcome import Ending, Outcome
from .._interface.call import Arguments, Call, read_problem
from .._interface.messages import explain
from .._interface.options import read_options
from .._interface.workers import opened_mapper
from .._linalg.arrays import check_fits
from .._problem.problem import Problem, Sample
from .form import Form
from .gomes import Exterior, Multipliers
from .inner import InnerSolver
from .interior import confined, phase_one, without_objective
from .parameters import READERS, read_parameters
from .run import Run
from .sanches import Centres, Flow, InverseBarrier, LogBarrier
from .santos import Bands, HyperbolicLagrangian

# Each class has the variant's options as its fields, and the algorithm as its `solve`.
VARIANTS: dict[str, tuple[str, Any]] = {
    "bands": ("hyperbolic", Bands),
    "lagrangian": ("hyperbolic", HyperbolicLagrangian),
    "exterior": ("auglag", Exterior),
    "multipliers": ("auglag", Multipliers),
    "log": ("barrier", LogBarrier),
    "inverse": ("barrier", InverseBarrier),
    "centres": ("barrier", Centres),
    "flow": ("barrier", Flow),
}
OPTIONS = ("variant", *READERS)


def minimize_variant(arguments: Arguments) -> OptimizeResult:
    """Solve with the published algorithm that ``options["variant"]`` names."""
    options = arguments.options
    name = _read_name(options["variant"], arguments.method)
    method, kind = VARIANTS[name]
    own = [field.name for field in fields(kind)]
    variant = kind(**read_parameters(options, own))
    known = ["variant", "history", *own]
    settings = read_options(options, arguments.tol, arguments.x0.size, also_known=known)
    with opened_mapper(settings.workers) as mapper:
        problem = read_problem(arguments, settings, mapper)
        is_interior = method == "barrier"
        if is_interior:
            _refuse_equalities(problem, name)
        call = Call(arguments, settings, _prepared(confined(problem) if is_interior else problem))
        with np.errstate(all="ignore"):
            outcome, message, history = _solve(call, problem, variant, method)
        result = call.result(outcome, message)
    if options.get("history"):
        result["history"] = history
    return result


def _read_name(given: Any, method: str) -> str:
    name = str(given).lower()
    if name not in VARIANTS:
        raise ValueError(f"`variant` must be one of {tuple(VARIANTS)}; got {given!r}.")
    owner = VARIANTS[name][0]
    if method not in (owner, "auto"):
        raise ValueError(
            f"`variant` {name!r} belongs to method {owner!r}, not {method!r}. Use "
            f"method={owner!r}, or leave `method` out."
        )
    return name


def _refuse_equalities(problem: Problem, name: str) -> None:
    if (is_equality := problem.row_lower == problem.row_upper).any():
        row = problem.row_name(int(is_equality.argmax()))
        raise ValueError(
            f"`variant` {name!r} needs an interior, but {row} is an equality. The default barrier "
            "method takes equalities: use method='barrier' without `variant`."
        )


def _prepared(problem: Problem) -> Problem:
    """Make the matrices dense, and the differences accurate enough for SciPy's line searches."""
    n = problem.lower.size
    remedy = "Leave `variant` out: the default methods keep it sparse."
    check_fits("The Jacobian of a published variant", problem.row_lower.size + 2 * n, n, remedy)
    problem.is_sparse = False
    for differences in problem.differences.values():
        differences.central = True
    return problem


def _solve(
    call: Call, given: Problem, variant: Any, method: str
) -> tuple[Outcome, str | None, list[dict[str, Any]]]:
    """Return the outcome, any message of the variant's own, and the history."""
    problem, settings, x = call.problem, call.settings, call.arguments.x0
    is_interior, no_multipliers = method == "barrier", np.zeros(problem.row_lower.size)
    if is_interior:
        search = Form(_prepared(without_objective(given)), bounds_as_rows=True)
        entry = phase_one(search, x, variant, call.monitor)
        if not (entry.g > 0).all():
            return *_without_interior(call, entry.sample, method), []
        x = entry.x
    form = Form(problem, bounds_as_rows=is_interior)
    start = form.evaluate(x)
    if not form.differentiate(start):
        return Outcome(Ending.UNDEFINED, start.sample, no_multipliers, method), None, []
    run = Run(InnerSolver(form, x, variant, call.monitor), start, settings.tolerances, method)
    outcome, reason = run.conclude(None if call.monitor.exhausted() else variant.solve(run))
    if reason is None:
        return outcome, None, run.history
    usual = explain(problem, outcome, settings.tolerances, settings.budget)
    return outcome, f"{reason}. {usual}", run.history


def _without_interior(call: Call, last: Sample, method: str) -> tuple[Outcome, str | None]:
    """Return the outcome of a failed phase I, in which the objective was never called."""
    problem, sample = call.problem, Sample(last.x, np.nan, last.rows)
    room = np.minimum(last.rows - problem.row_lower, problem.row_upper - last.rows)
    row = int(room.argmin())
    ending = Ending.INFEASIBLE if np.isfinite(room[row]) else Ending.UNDEFINED
    outcome = Outcome(call.monitor.exhausted() or ending, sample, np.zeros(room.size), method)
    if outcome.ending is not ending:
        return outcome, None
    return outcome, (
        f"Phase I found no interior point: {problem.row_name(row)} is {last.rows[row]:.1e}, which "
        "is not strictly inside its limits. Try another x0, or use method='barrier' without "
        "`variant`, which needs no interior."
    )
