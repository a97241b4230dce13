"""The variants by name, and a call of `minimize` that asks for one."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.monitor import Monitor
from .._interface.call import Arguments, Call, read_problem
from .._interface.messages import explain
from .._interface.options import Settings, read_options
from .._interface.slips import looks_wrong
from .._linalg.arrays import check_fits
from .._problem.probing.scales import with_guessed_scales
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .._verdict.derivatives import wrong_derivatives
from .._verdict.outcome import Ending, Outcome
from .._workers import opened_mapper
from .form import Form
from .gomes import Exterior, Multipliers
from .inner import InnerSolver
from .interior import confined, phase_one, without_objective
from .parameters import read_parameters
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


def minimize_variant(arguments: Arguments) -> OptimizeResult:
    """Solve with the published algorithm that ``options["variant"]`` names."""
    options = arguments.options
    name = _read_name(options["variant"], arguments.method)
    method, kind = VARIANTS[name]
    own = [field.name for field in fields(kind)]
    variant = kind(**read_parameters(options, own))
    settings = read_options(options, arguments.tol, arguments.x0.size, also_known=["variant", *own])
    with opened_mapper(settings.workers) as mapper:
        problem = read_problem(arguments, settings, mapper, calls_fun=method != "barrier")
        if method != "barrier":
            return _solve(Call(arguments, settings, _prepared(problem)), variant, method)
        _refuse_equalities(problem, name)
        return _solve_inside(arguments, settings, problem, variant)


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
    if (is_equality := problem.is_equality).any():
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
    problem.estimates = replace(problem.estimates, is_central=True)
    return problem


def _solve(call: Call, variant: Any, method: str) -> OptimizeResult:
    return call.run(partial(_run_variant, call, variant, method))


def _run_variant(call: Call, variant: Any, method: str) -> OptimizeResult:
    problem, settings, reason = call.problem, call.settings, None

    def solve(x0: Array) -> Outcome:
        nonlocal reason
        form = Form(problem, bounds_as_rows=method == "barrier")
        start = form.evaluate(x0)
        if form.differentiate(start):
            earlier = problem.estimates
            problem.estimates = with_guessed_scales(problem, start.sample)
            if problem.estimates is not earlier:
                start = form.evaluate(x0)  # to be differenced again, with the new steps
        if not form.differentiate(start):
            return Outcome.without_multipliers(Ending.UNDEFINED, start.sample, method)
        run = Run(InnerSolver(form, x0, variant, call.monitor), start, settings.tolerances, method)
        earlier_steps = call.step_fields
        call.step_fields = run.history
        outcome, reason = run.conclude(None if call.monitor.exhausted() else variant.solve(run))
        call.step_fields = earlier_steps + run.history
        return outcome

    outcome, x0 = call.with_true_derivatives(solve), call.arguments.x0
    usual = reason and explain(problem, outcome, settings.tolerances, settings.budget, x0)
    return call.result(outcome, reason and f"{reason}. {usual}")


def _solve_inside(
    arguments: Arguments, settings: Settings, problem: Problem, variant: Any
) -> OptimizeResult:
    """Find an interior point, and solve from it. Until then the objective is not called."""
    search, inside = _prepared(without_objective(problem)), _prepared(confined(problem))
    monitor = Monitor(problem, settings.budget)
    with np.errstate(all="ignore"):
        entry = phase_one(Form(search, bounds_as_rows=True), arguments.x0, variant, monitor)
    if (entry.g > 0).all():
        return _solve(Call(replace(arguments, x0=entry.x), settings, inside), variant, "barrier")
    call = Call(arguments, replace(settings, check_derivatives=False), inside)
    sample = Sample(entry.x, np.nan, entry.sample.rows)
    if ending := monitor.exhausted():
        return call.result(Outcome.without_multipliers(ending, sample, "barrier"))
    with np.errstate(all="ignore"):
        room = np.minimum(sample.rows - problem.row_lower, problem.row_upper - sample.rows)
        entries = wrong_derivatives(search, entry.x)
    wrong = looks_wrong(entries) if entries else ""
    row = int(room.argmin())
    ending = Ending.INFEASIBLE if np.isfinite(room[row]) else Ending.UNDEFINED
    message = (
        f"{wrong} Phase I found no interior point: {problem.row_name(row)} is "
        f"{sample.rows[row]:.1e}, which is not strictly inside its limits. Try another x0, or use "
        "method='barrier' without `variant`, which needs no interior."
    )
    return call.result(Outcome.without_multipliers(ending, sample, "barrier"), message.lstrip())
