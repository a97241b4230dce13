"""`check_kkt`: judge any solver's point by the measure that decides our own success."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._engine.monitor import Progress
from .._engine.verdict import Judge, Tolerances
from .._interface.bounds import read_bounds, read_start
from .._interface.call import Arguments, read_problem
from .._interface.constraints import listed
from .._interface.options import DEFAULTS, read_options
from .._interface.result import describe
from .._linalg.arrays import all_finite, largest
from .._problem.kkt import OBJECTIVE_SHARE, Residuals
from .._problem.problem import Problem, Sample
from .._problem.sizes import refine_typical_sizes
from .._types import TINY, Array
from .multipliers import estimate_multipliers

UNKNOWN = Residuals(np.inf, np.inf, np.inf)


def check_kkt(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float = 1e-6,
) -> OptimizeResult:
    """Check whether a point meets the first-order conditions for a constrained minimum.

    The point may come from any solver. The residuals are those by which `minimize` decides
    `success`, under multipliers that are estimated here. A saddle or a maximum passes too.

    Parameters
    ----------
    fun, args, jac, bounds, constraints
        As for `minimize`. Missing derivatives are taken by central differences.
    x : array_like, shape (n,)
        The point. If it is outside the bounds, the distance counts as violation and the functions
        are called at the nearest point inside.
    tol : float, optional
        The limit on `stationarity` and `complementarity`. That on `violation` is a tenth of it.

    Returns
    -------
    OptimizeResult
        With `ok`, a `message`, the relative residuals `violation`, `stationarity` and
        `complementarity`, and `fun`, `maxcv`, `multipliers` and `v` as from `minimize`.

    Examples
    --------
    >>> from scipy_penalty import check_kkt
    >>> line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    >>> check = check_kkt(lambda x: x @ x, [1, 1], constraints=line)
    >>> check.ok, check.multipliers.round(6)
    (True, array([2.]))
    >>> check_kkt(lambda x: x @ x, [2, 0], constraints=line).ok
    False
    """
    point = read_start(x, "x")
    tolerances = read_options({}, tol, point.size).tolerances
    lower, upper = read_bounds(bounds, point.size)
    inside = np.minimum(np.maximum(point, lower), upper)
    if not np.isfinite(point).all():
        return _verdict(UNKNOWN, tolerances, fun=np.nan, maxcv=np.nan, multipliers=None, v=None)
    problem = problem_at(inside, fun, args, jac, bounds=(lower, upper), constraints=constraints)
    with np.errstate(all="ignore"):
        sample = problem.evaluate(inside)
        residuals, multipliers, ok = _judged(problem, sample, tolerances)
        found = describe(problem, bounds is not None, Progress(0, 0.0, sample, multipliers, ""))
    outside = np.abs(point - inside)
    violation = max(residuals.violation, largest(outside / problem.sizes(inside)))
    return _verdict(
        replace(residuals, violation=violation), tolerances, ok, fun=found.fun,
        maxcv=max(found.maxcv, largest(outside)), multipliers=found.multipliers, v=found.v,
    )  # fmt: skip


def problem_at(
    x: Array, fun: Any, args: Any, jac: Any, bounds: tuple[Array, Array], constraints: Any
) -> Problem:
    """Return the canonical problem, read at a point of the box that may break any row."""
    arguments = Arguments(
        fun, x, args if isinstance(args, tuple) else (args,), "auto", jac, None, None, *bounds,
        True, listed(constraints), None, None, {},
    )  # fmt: skip
    return read_problem(arguments, DEFAULTS, any_start=True)


def _judged(
    problem: Problem, sample: Sample, tolerances: Tolerances
) -> tuple[Residuals, Array, bool]:
    """Return the residuals, their multipliers, and whether the judge accepts them."""
    is_defined = np.isfinite(sample.value) and all_finite(sample.rows)
    if is_defined and problem.differentiate(sample):
        refine_typical_sizes(problem, sample)
        problem.sharpen(sample.x)
    if not (is_defined and problem.differentiate(sample)):
        return UNKNOWN, np.full(sample.rows.size, np.nan), False
    judge = Judge(problem, sample, tolerances)
    judge.probe(sample)
    # The measure weighs a gradient entry by its variable's size, but less where it is large.
    sizes = problem.sizes(sample.x)
    slopes = np.abs(sample.gradient) * sizes
    softened = sizes / np.maximum(slopes / (OBJECTIVE_SHARE * largest(slopes) + TINY), 1.0)
    estimates = [estimate_multipliers(problem, sample, units) for units in (sizes, softened)]
    residuals, multipliers = min(
        ((judge.measure(sample, y, at_limit=True), y) for y in estimates),
        key=lambda pair: max(pair[0].stationarity, pair[0].complementarity),
    )
    return residuals, multipliers, judge.accepts(sample, residuals)


def _verdict(
    residuals: Residuals, tolerances: Tolerances, accepted: bool = False, **fields: Any
) -> OptimizeResult:
    ok = bool(accepted and residuals.violation <= tolerances.feasibility)
    return OptimizeResult(
        message=_message(residuals, tolerances, ok),
        ok=ok,
        violation=residuals.violation,
        stationarity=residuals.stationarity,
        complementarity=residuals.complementarity,
        **fields,
    )


def _message(residuals: Residuals, tolerances: Tolerances, ok: bool) -> str:
    if ok:
        return "The KKT conditions hold."
    if residuals.stationarity == np.inf:
        return "Undefined: x, a function or a derivative is NaN or infinite there."
    for verdict, name, limit in (
        ("Infeasible", "violation", tolerances.feasibility),
        ("Not optimal", "stationarity", tolerances.optimality),
        ("Not optimal", "complementarity", tolerances.optimality),
    ):
        if (error := getattr(residuals, name)) > limit:
            return f"{verdict}: the relative {name} is {error:.1e} (tolerance {limit:.0e})."
    return (
        "Undecided: the functions are too noisy for differences, which are uncertain by "
        f"{residuals.uncertainty:.1e}. Give the derivatives."
    )
