"""Build the `OptimizeResult`, with the fields of both SLSQP and trust-constr."""

from contextlib import suppress

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.monitor import Progress
from .._linalg.arrays import room
from .._problem.problem import Problem
from .._types import Array
from .._verdict.outcome import Ending
from .._verdict.tangent import AT_BOUND

NOTE = "The best point so far is this exception's `result`, which `warm_start` accepts."
# These have an entry for each constraint, and then one for any bounds.
PER_CONSTRAINT = "v", "constr", "constr_noise", "constr_nfev", "constr_njev", "constr_nhev"


def describe(problem: Problem, has_bounds: bool, progress: Progress) -> OptimizeResult:
    """Return the fields that describe a point, for the callback and for the final result."""
    sample, multipliers = progress.sample, progress.multipliers
    x, rows = sample.x.copy(), sample.rows.copy()
    functions = [constraint.function for constraint in problem.constraints]
    if sample.gradient is None:
        gradient, residual = np.full((2, x.size), np.nan)
    else:
        gradient = sample.gradient.copy()
        residual = sample.lagrangian_gradient(multipliers)
    violation = _worst(problem.violations(rows))
    opposite = 0.0 - multipliers
    v, constr = [opposite[s] for s in problem.slices], [rows[s] for s in problem.slices]
    none, jac = [], gradient.copy()
    noise = np.zeros(1 + rows.size)
    if (known := problem.estimates.noise) is not None and known.is_measured and problem.is_noisy:
        noise = known.deviation.copy()
    if has_bounds:
        gaps = room(x, residual, problem.lower, problem.upper)
        held = residual * (gaps <= AT_BOUND * problem.scales(x))
        residual = residual - held
        v.append(0.0 - held)
        constr.append(x.copy())
        none.append(0)
        if problem.differences:  # which never move a fixed variable
            fixed = problem.lower == problem.upper
            jac[fixed] = v[-1][fixed] = np.nan
            if problem.objective.jac is None:
                gradient[fixed] = np.nan
    optimality = _worst(np.abs(residual))
    return OptimizeResult(
        x=x,
        fun=np.float64(sample.value),
        jac=jac,
        grad=gradient,
        multipliers=_slsqp_multipliers(problem, multipliers),
        v=v,
        constr=constr,
        constr_violation=violation,
        maxcv=violation,
        lagrangian_grad=residual,
        optimality=optimality,
        nit=progress.nit,
        niter=progress.nit,
        nfev=problem.objective.nfev,
        njev=problem.objective.njev,
        nhev=problem.objective.nhev,
        noise=float(noise[0]),
        constr_noise=[noise[1:][s] for s in problem.slices] + [0.0 * x for _ in none],
        ncaught=sum(function.caught for function in problem.functions),
        constr_nfev=[0 if f.linear else f.nfev for f in functions] + none,
        constr_njev=[f.njev for f in functions] + none,
        constr_nhev=[f.nhev for f in functions] + none,
        execution_time=progress.seconds,
        method=progress.method,
    )


def unusable_start(x0: Array, method: str) -> OptimizeResult:
    """Return the result for an `x0` that holds NaN or inf; no function has been called."""
    index = np.isfinite(x0).argmin()
    return OptimizeResult(
        x=x0, success=False, status=int(Ending.UNDEFINED), method=method,
        message=f"x0[{index}] is {x0[index]}. Every entry of `x0` must be finite.",
        multipliers=np.zeros(0), execution_time=0.0, noise=0.0, constr_noise=[],
        wrong_derivatives=[],
        **{k: np.full(x0.size, np.nan) for k in ("jac", "grad", "lagrangian_grad", "scales")},
        **{name: [] for name in ("v", "constr", "constr_nfev", "constr_njev", "constr_nhev")},
        **dict.fromkeys(("fun", "maxcv", "constr_violation", "optimality"), np.float64(np.nan)),
        **dict.fromkeys(("nit", "niter", "nfev", "njev", "nhev", "ncaught"), 0),
    )  # fmt: skip


def attach_result(error: BaseException, result: OptimizeResult) -> None:
    """Let an exception carry the work so far, unless it has a `result` of its own."""
    is_from_inner_solve = NOTE in getattr(error, "__notes__", ())
    if is_from_inner_solve or not hasattr(error, "result"):
        with suppress(AttributeError):  # a frozen exception
            error.result = result  # type: ignore[attr-defined]
            if not is_from_inner_solve:
                error.add_note(NOTE)


def _worst(errors: Array) -> np.float64:
    """Return the greatest error, which is NaN if any is."""
    return errors[errors.argmax()] if errors.size else np.float64(0.0)


def _slsqp_multipliers(problem: Problem, multipliers: Array) -> Array:
    if problem.is_equality.all():
        return multipliers.copy()
    limits = [(constraint.lower, constraint.upper) for constraint in problem.constraints]
    return in_slsqp_order(limits, [multipliers[rows] for rows in problem.slices])


def in_slsqp_order(limits: list[tuple[Array, Array]], multipliers: list[Array]) -> Array:
    """Join equalities, then each constraint's lower and upper limits, with mixed ones last."""
    first: list[Array] = []
    middle: list[Array] = []
    last: list[Array] = []
    for (lower, upper), own in zip(limits, multipliers, strict=True):
        equal = lower == upper
        first.append(own[equal])
        if first[-1].size < equal.size:
            sides = own[np.isfinite(lower) ^ equal], 0.0 - own[np.isfinite(upper) ^ equal]
            (last if first[-1].size else middle).append(np.maximum(np.concatenate(sides), 0.0))
    return np.concatenate([*first, *middle, *last])
