"""`check_kkt`: judge any solver's point by the measure that decides our own success."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._blocks import BlockSum, read_block_problem
from .._diagnosis.multipliers import estimate_multipliers
from .._engine.monitor import Progress
from .._engine.verdict import PROBE, Judge, Tolerances
from .._interface.bounds import read_bounds, read_start
from .._interface.call import Arguments, read_problem
from .._interface.constraints import listed
from .._interface.options import DEFAULTS, read_options
from .._interface.result import describe
from .._linalg.arrays import all_finite, irregular, largest
from .._problem.kkt import Residuals
from .._problem.problem import Problem, Sample
from .._problem.sizes import refine_typical_sizes
from .._types import TINY, Array

ROUNDED_ZERO = 1e-7  # what a solver may leave of a variable that should vanish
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
    pose = partial(problem_at, inside, fun, args, jac, (lower, upper), listed(constraints))
    problem = pose()
    checks: list[OptimizeResult] = []
    with np.errstate(all="ignore"):
        sample = problem.evaluate(inside)
        readings = _readings_of_units(problem, sample)
    for typical in readings:
        if checks:
            problem = pose()  # afresh, as noise that was measured in the wrong units would stay
        problem.typical = typical
        with np.errstate(all="ignore"):
            checks.append(_checked(problem, sample, point, tolerances, bounds is not None))
        if checks[-1].ok:
            return checks[-1]
    return min(checks, key=kkt_error)


def kkt_error(check: OptimizeResult) -> float:
    """Return the largest of a check's three residuals."""
    return max(check.violation, check.stationarity, check.complementarity)


def problem_at(
    x: Array, fun: Any, args: Any, jac: Any, bounds: tuple[Array, Array], constraints: Any
) -> Problem:
    """Return the canonical problem, read at a point of the box that may break any row."""
    arguments = Arguments(
        fun, x, args if isinstance(args, tuple) else (args,), "auto", jac, None, None, *bounds,
        True, listed(constraints), None, None, {},
    )  # fmt: skip
    if isinstance(fun, BlockSum):
        return read_block_problem(arguments)
    return read_problem(arguments, DEFAULTS, any_start=True)


def _readings_of_units(problem: Problem, sample: Sample) -> list[Array]:
    """Return the typical sizes that the variables may have, the likelier first.

    A solve learns them at its start. At a solution, a tiny value may as well be a rounded zero, so
    at first it counts as one unless some function is steep in it.
    """
    usual = problem.typical
    if not (_differentiate(problem, sample) and refine_typical_sizes(problem, sample)):
        return [usual]
    slopes = np.maximum(np.abs(sample.gradient), abs(sample.jacobian).T @ np.ones(sample.rows.size))
    is_zero = np.abs(sample.x) < ROUNDED_ZERO * usual
    likelier = np.clip(is_zero / (slopes + TINY), problem.typical, usual)
    return [likelier] if np.array_equal(likelier, problem.typical) else [likelier, problem.typical]


def _differentiate(problem: Problem, sample: Sample) -> bool:
    is_defined = np.isfinite(sample.value) and all_finite(sample.rows)
    return bool(is_defined and problem.differentiate(sample))


def _checked(
    problem: Problem, sample: Sample, point: Array, tolerances: Tolerances, has_bounds: bool
) -> OptimizeResult:
    """Return the verdict on a point, given the sample that is nearest to it in the box."""
    residuals, multipliers, accepted = UNKNOWN, np.full(sample.rows.size, np.nan), False
    if sample.gradient is not None:
        problem.sharpen(sample.x)
    if _differentiate(problem, sample):
        judge = _judge_at(problem, sample, tolerances)
        multipliers = estimate_multipliers(problem, sample)
        residuals = judge.measure(sample, multipliers, at_limit=True)
        accepted = judge.accepts(sample, residuals)
    found = describe(problem, has_bounds, Progress(0, 0.0, sample, multipliers, ""))
    outside = np.abs(point - sample.x)
    violation = max(residuals.violation, largest(outside / problem.sizes(sample.x)))
    return _verdict(
        replace(residuals, violation=violation), tolerances, accepted, fun=found.fun,
        maxcv=max(found.maxcv, largest(outside)), multipliers=found.multipliers, v=found.v,
    )  # fmt: skip


def _judge_at(problem: Problem, sample: Sample, tolerances: Tolerances) -> Judge:
    """Return a judge that has seen a second point, as in a solve: a gradient may vanish here."""
    x = sample.x
    move = irregular(x.size) * problem.region.fitted(x, PROBE * problem.sizes(x))
    near = problem.evaluate(x + move)
    if _differentiate(problem, near):
        judge = Judge(problem, near, tolerances)
        judge.remember(near)
    else:
        judge = Judge(problem, sample, tolerances)
        judge.probe(sample)  # it tries other directions
    return judge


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
