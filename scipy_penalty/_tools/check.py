"""`check_kkt`: put any solver's point to the certificate that decides our own success."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._engine.bundle_descent import BundleDescent, can_use_cuts
from .._engine.iteration import Start
from .._engine.monitor import Budget, Monitor, Progress
from .._interface.bounds import read_bounds, read_start
from .._interface.constraints import listed
from .._interface.options import read_options
from .._interface.result import describe
from .._linalg.arrays import largest
from .._problem.probing.examination import examine, start_at
from .._problem.probing.scales import has_far_variables
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .._verdict.certificate import Certifier
from .._verdict.diagnosis.multipliers import estimate_multipliers
from .._verdict.kkt import Residuals, Tolerances
from .._verdict.outcome import Ending, Outcome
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
    if (outcome := _certified(problem, sample.x, tolerances)) is not None:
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


def _certified(problem: Problem, x: Array, tolerances: Tolerances) -> Outcome | None:
    """Certify x as a solve would: as it is, and then with noise, kinks and scales measured.

    Return None if it is undefined.
    """
    problem.estimates = replace(problem.estimates, is_central=True)
    if (sample := start_at(problem, x)) is None:
        return None
    if not has_far_variables(problem, x):  # whose magnitude may be no guide to their scale
        outcome = certified_at(problem, sample, tolerances)
        if outcome.success:
            return outcome
    is_on_kink = examine(problem, sample, sample) and can_use_cuts(problem)
    if problem.differences and not problem.differentiate(sample):
        return None
    return certified_at(problem, sample, tolerances, is_on_kink)


def certified_at(
    problem: Problem, sample: Sample, tolerances: Tolerances, is_on_kink: bool = False,
    multipliers: Array | None = None,
) -> Outcome:  # fmt: skip
    """Put a differentiated sample to the certificate, under these multipliers or fitted ones."""
    # No descent has led here, so none shows how much the objective could matter.
    certifier = Certifier(problem, replace(sample, value=np.inf), tolerances)
    if is_on_kink:
        monitor = Monitor(problem, Budget())
        candidate = BundleDescent(Start(sample), certifier, monitor, "", may_move=False).run()[1]
    else:
        multipliers = estimate_multipliers(problem, sample) if multipliers is None else multipliers
        candidate = Outcome(Ending.STALLED, sample, multipliers, "")
    return certifier.certify(candidate, is_thorough=True)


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
    if residuals.stationarity == np.inf:
        return "Undefined: x, a function or a derivative is NaN or infinite there."
    for verdict, name, limit in (
        ("Infeasible", "violation", tolerances.feasibility),
        ("Not optimal", "stationarity", tolerances.optimality),
        ("Not optimal", "complementarity", tolerances.optimality),
    ):
        if (error := getattr(residuals, name)) > limit:
            return f"{verdict}: the relative {name} is {error:.1e} (tolerance {limit:.0e})."
    if outcome is None or evidence is None:
        return "Undecided: noise or rounding hides too much there. Rescale, or give derivatives."
    if outcome.lower is None:
        error = max(evidence.noise_in_value, evidence.noise_in_violation)
        return f"Undecided: the noise leaves a relative error of {error:.1e}. Loosen `tol`."
    reduction, limit = outcome.sample.value - outcome.lower.value, evidence.test.negligible
    return f"Not optimal: a feasible point is lower by {reduction:.1e} (tolerance {limit:.0e})."
