"""`check_kkt`: put any solver's point to the certificate that decides our own success."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._engine.lone_point import judge_point
from .._engine.monitor import Progress
from .._interface.bounds import read_bounds, read_start
from .._interface.constraints import listed
from .._interface.messages import doubt_in_words
from .._interface.options import read_options
from .._interface.result import describe
from .._interface.slips import looks_wrong, warn_of_replaced
from .._linalg.arrays import largest
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .._verdict.kkt import Residuals, Tolerances
from .._verdict.outcome import Doubt, Outcome
from .posing import problem_at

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
    """Check whether a point is a local minimum under the constraints.

    The point may come from any solver. The test is the one by which `minimize` decides `success`,
    under multipliers that are estimated here: the KKT residuals must be within tolerance, and
    Newton's step along the active constraints must find nothing clearly lower. Noise, rounding and
    kinks are allowed for as in a solve.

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
    problem = problem_at(inside, fun, args, jac, (lower, upper), listed(constraints))
    with np.errstate(all="ignore"):
        return _checked(problem, problem.evaluate(inside), point, tolerances, bounds is not None)


def kkt_error(check: OptimizeResult) -> float:
    """Return the largest of a check's three residuals."""
    return max(check.violation, check.stationarity, check.complementarity)


def _checked(
    problem: Problem, sample: Sample, point: Array, tolerances: Tolerances, has_bounds: bool
) -> OptimizeResult:
    """Return the verdict on a point, given the sample that is nearest to it in the box."""
    residuals, multipliers = UNKNOWN, np.full(sample.rows.size, np.nan)
    if (outcome := _judged(problem, sample.x, tolerances)) is not None:
        sample, multipliers, residuals = outcome.sample, outcome.multipliers, outcome.measured
        if outcome.lower is not None and outcome.evidence is not None:
            gain = (sample.value - outcome.lower.value) / outcome.evidence.scale
            residuals = replace(residuals, stationarity=max(residuals.stationarity, gain))
    found = describe(problem, has_bounds, Progress(0, 0.0, sample, multipliers, ""))
    outside = np.abs(point - sample.x)
    violation = max(residuals.violation, largest(outside / problem.scales(sample.x)))
    return _verdict(
        replace(residuals, violation=violation), tolerances, outcome, fun=found.fun,
        maxcv=max(found.maxcv, largest(outside)), multipliers=found.multipliers, v=found.v,
    )  # fmt: skip


def _judged(problem: Problem, x: Array, tolerances: Tolerances) -> Outcome | None:
    """Judge x, with differences in the place of any derivative that the values contradict."""
    replaced = []
    while (outcome := judge_point(problem, x, tolerances)) and (mismatch := outcome.mismatch):
        if not problem.can_difference(mismatch.function):
            break
        problem.use_differences(mismatch.function)
        replaced += [] if mismatch.is_coarse else [str(mismatch)]
    warn_of_replaced(replaced)
    return outcome


def _verdict(
    residuals: Residuals, tolerances: Tolerances, outcome: Outcome | None = None, **fields: Any
) -> OptimizeResult:
    ok = outcome is not None and outcome.success and residuals.is_feasible(tolerances)
    return OptimizeResult(
        message=_message(residuals, tolerances, outcome, ok),
        ok=ok,
        violation=residuals.violation,
        stationarity=residuals.stationarity,
        complementarity=residuals.complementarity,
        **fields,
    )


def _message(
    residuals: Residuals, tolerances: Tolerances, outcome: Outcome | None, ok: bool
) -> str:
    evidence = None if outcome is None else outcome.evidence
    if ok and outcome is not None and evidence is not None:
        if outcome.kink is not None and outcome.kink.outputs:
            return "The KKT conditions hold, for a combination of the gradients at a kink."
        if (error := evidence.noise_in_value) > tolerances.optimality:
            return f"The KKT conditions hold within the noise, which leaves {error:.1e}."
        return "The KKT conditions hold."
    if outcome is not None and outcome.mismatch is not None:
        return f"Undecided. {looks_wrong([outcome.mismatch])}"
    if residuals.stationarity == np.inf:
        return "Undefined: x, a function or a derivative is NaN or infinite there."
    for verdict, name, limit in (
        ("Infeasible", "violation", tolerances.feasibility),
        ("Not optimal", "stationarity", tolerances.optimality),
        ("Not optimal", "complementarity", tolerances.optimality),
    ):
        if (error := getattr(residuals, name)) > limit:
            return f"{verdict}: the relative {name} is {error:.1e} (tolerance {limit:.0e})."
    assert outcome is not None
    if evidence is not None and outcome.doubt is Doubt.TOO_NOISY_FOR_TOL:
        error = max(evidence.noise_in_value, evidence.noise_in_violation)
        return f"Undecided: the noise leaves a relative error of {error:.1e}. Loosen `tol`."
    if evidence is None or outcome.lower is None:
        return f"Undecided: {doubt_in_words(outcome.doubt)}. Rescale, or give derivatives."
    reduction, limit = outcome.sample.value - outcome.lower.value, evidence.test.negligible
    return f"Not optimal: a feasible point is lower by {reduction:.1e} (tolerance {limit:.0e})."
