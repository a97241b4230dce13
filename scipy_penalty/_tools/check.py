"""`check_kkt`: judge any solver's point by the measure that decides our own success."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._engine.bundle_descent import BundleDescent, can_use_cuts
from .._engine.monitor import Budget, Monitor, Progress
from .._interface.bounds import read_bounds, read_start
from .._interface.constraints import listed
from .._interface.options import read_options
from .._interface.result import describe
from .._linalg.arrays import largest
from .._problem.knowledge.examination import examined
from .._problem.knowledge.kinks import learn_kinks_at
from .._problem.knowledge.noise import learn_noise
from .._problem.points import neighbour
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .._verdict.diagnosis.multipliers import estimate_multipliers
from .._verdict.judge import Judge
from .._verdict.outcome import Ending, Outcome
from .._verdict.residuals import Residuals, Tolerances
from .posing import problem_at, readings_of_units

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
    Noise, rounding and kinks are allowed for as in a solve.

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
        readings = readings_of_units(problem, sample)
    for typical in readings:
        if checks:
            problem = pose()  # afresh, as noise that was measured in the wrong units would stay
        problem.known.adopt(typical)
        with np.errstate(all="ignore"):
            checks.append(_checked(problem, sample, point, tolerances, bounds is not None))
        if checks[-1].ok:
            return checks[-1]
    return min(checks, key=kkt_error)


def kkt_error(check: OptimizeResult) -> float:
    """Return the largest of a check's three residuals."""
    return max(check.violation, check.stationarity, check.complementarity)


def _checked(
    problem: Problem, sample: Sample, point: Array, tolerances: Tolerances, has_bounds: bool
) -> OptimizeResult:
    """Return the verdict on a point, given the sample that is nearest to it in the box."""
    residuals, multipliers, accepted = UNKNOWN, np.full(sample.rows.size, np.nan), False
    if (outcome := _judged(problem, sample.x, tolerances)) is not None:
        sample, multipliers = outcome.sample, outcome.multipliers
        residuals, accepted = outcome.measured, outcome.success
    found = describe(problem, has_bounds, Progress(0, 0.0, sample, multipliers, ""))
    outside = np.abs(point - sample.x)
    violation = max(residuals.violation, largest(outside / problem.sizes(sample.x)))
    return _verdict(
        replace(residuals, violation=violation), tolerances, accepted, fun=found.fun,
        maxcv=max(found.maxcv, largest(outside)), multipliers=found.multipliers, v=found.v,
    )  # fmt: skip


def _judged(problem: Problem, x: Array, tolerances: Tolerances) -> Outcome | None:
    """Learn of the functions what a solve would have on its way, and judge. None if undefined."""
    if (sample := examined(problem, x, keeps_sizes=True)) is None:
        return None
    is_kinked = can_use_cuts(problem) and learn_kinks_at(problem, sample)
    if not (is_kinked or problem.known.is_measured):
        learn_noise(problem, x)
        if not problem.differentiate(sample):
            return None
    near = neighbour(problem, x)  # a second point, since a gradient may vanish here
    judge = Judge(problem, near or sample, tolerances, is_local=True)
    if near is not None:
        judge.remember(near)
    if is_kinked:
        reached = Outcome.without_multipliers(Ending.STALLED, sample, "")
        descent = BundleDescent(problem, reached, judge, Monitor(problem, Budget()))
        return judge.with_residuals(descent.run(may_move=False))
    return judge.verdict(sample, estimate_multipliers(problem, sample), "", at_limit=True)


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
        if residuals.kink is not None and residuals.kink.outputs:
            return "The KKT conditions hold, for a combination of the gradients at a kink."
        if residuals.attained > tolerances.optimality:
            return (
                f"The KKT conditions hold within the noise, which leaves {residuals.attained:.1e}."
            )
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
