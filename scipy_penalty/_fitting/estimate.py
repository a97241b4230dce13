"""Fit a curve, and say how well the data determine its parameters, or why they do not."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from .._fits import SumOfSquares
from .._fits.linearisation import Linearisation
from .._fits.slopes import Slopes, measure_slopes, surroundings
from .._interface.call import Arguments
from .._interface.messages import listed_words
from .._linalg.arrays import check_fits, dense
from .._problem.evaluation.budget import tolerating_errors
from .._types import EPSILON, Array, Mask, Matrix
from .covariance import Spread, fit_spread
from .curve_call import CurveCall, parameter_names
from .data import PINNING
from .residuals import solve_fit

MAX_ROUNDING = 0.02  # of a reading's error
MIN_RUNAWAY_GROWTH = 100.0  # times its start: a parameter that is not merely ill determined
MAX_VISIBLE_GROWTH = 1e8  # the same, or times 1: farther out, the next step no longer shows it
MAX_SILENT_SLOPE_ERROR = 0.05  # relative, and so that of a standard error too
NO_COVARIANCE = "Covariance of the parameters could not be estimated"  # SciPy's words


@dataclass(frozen=True)
class Estimate:
    """A fit that has succeeded.

    Attributes
    ----------
    result : OptimizeResult
        As from `least_squares`.
    calls : int
        Of the model, with those for differences.
    variance : float
        Of a weighted residual: 1 if `sigma` is absolute, and inf if no scatter is left to show it.
    notes : list of str
        What is wrong with the parameters or their covariance.
    jacobian, roughness
        The residuals' slopes, and the norm of their noise.
    """

    call: CurveCall
    result: OptimizeResult
    arguments: Arguments
    calls: int
    names: list[str]
    spread: Spread
    freedom: int
    variance: float
    notes: list[str]
    jacobian: Matrix
    roughness: float

    @property
    def covariance(self) -> Array:
        return self.spread.covariance(self.variance)


def estimate(call: CurveCall, absolute_sigma: bool) -> Estimate:
    """Raise a RuntimeError if the fit fails. Its ``result`` is that of `least_squares`."""
    size, count, spread = np.size(call.given["x0"]), call.misfit.ydata.size, call.misfit.spread
    check_fits("The covariance", max(count, size), size, "Use `least_squares`.")
    result, found, arguments = solve_fit(call.given)
    if (raised := _above_rounding(spread, found)) is not None:
        call = call.with_spread(raised, result.x)
        result, found, arguments = solve_fit(call.given)
    if not result.success:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        error.result = result  # type: ignore[attr-defined]
        raise error
    with np.errstate(all="ignore"):
        slopes = found.slopes or _measured(arguments, found)
        weights = arguments.fun.loss.weights(found.residuals)
        weights = np.ones(found.residuals.size) if weights is None else np.sqrt(weights[1])
        whitened = fit_spread(slopes, weights, dense(found.active_normals), found.scales)
    names = parameter_names(call.misfit.f, size)
    # A reading whose error is infinite is no reading.
    count = found.residuals.size - (0 if spread is None else np.count_nonzero(spread == np.inf))
    freedom, variance = int(count - len(whitened.moves)), 1.0
    if not absolute_sigma:
        variance = 2 * found.fun / freedom if freedom > 0 else np.inf
    errors = np.sqrt(whitened.covariance(variance).diagonal())
    runaways = _runaways(result, found.runaways, arguments.x0, whitened, errors)
    notes = _doubts(names, result.x, slopes, whitened, runaways)
    if raised is not None and spread is not None:
        notes += _missed_pins(spread, raised, found.residuals)
    if variance == np.inf:
        free = len(whitened.moves)
        notes.append(
            f"{NO_COVARIANCE}: {count} data leave no scatter beside {free} free parameters."
        )
    return Estimate(
        call,
        result,
        arguments,
        found.nfev,
        names,
        whitened,
        freedom,
        variance,
        notes,
        slopes.jacobian,
        found.roughness,
    )


def _runaways(
    result: OptimizeResult, suspects: tuple[int, ...], x0: Array, spread: Spread, errors: Array
) -> tuple[int, ...]:
    """Return the parameters that have gone far, are still going, and have no significant value."""
    sizes = np.abs(result.x)
    with np.errstate(all="ignore"):
        onward = -spread.moves.dot(result.grad).dot(spread.moves) * (not result.active_mask.any())
    is_going = np.isin(np.arange(sizes.size), suspects) | (onward * np.sign(result.x) > sizes / 2)
    is_going |= sizes > MAX_VISIBLE_GROWTH * np.maximum(np.abs(x0), 1.0)
    has_run = sizes > MIN_RUNAWAY_GROWTH * np.abs(x0)
    return tuple((has_run & is_going & (errors > sizes)).nonzero()[0].tolist())


def _above_rounding(spread: Array | None, found: OptimizeResult) -> Array | None:
    """Return larger errors for the pinned readings, if the model's terms cancel and round more."""
    if spread is None or spread.ndim > 1 or spread.size != found.residuals.size:
        return None
    terms = abs(found.residual_jacobian).dot(np.abs(found.x))
    is_lost = (spread < PINNING * np.median(spread)) & (EPSILON * terms > MAX_ROUNDING)
    return (
        np.where(is_lost, spread * EPSILON * terms / (MAX_ROUNDING / 10), spread)
        if is_lost.any()
        else None
    )


def _missed_pins(spread: Array, raised: Array, residuals: Array) -> list[str]:
    misses = np.where(raised > spread, np.abs(residuals) * raised / spread, 0.0)
    if not misses.max() > MAX_ROUNDING * np.sqrt(np.mean(residuals**2)):
        return []
    k = int(misses.argmax())
    return [
        f"The `sigma` of reading {k} is lost in the model's rounding, so it counts as "
        f"{raised[k]:.1e}. Centre `xdata` to meet it more closely."
    ]


def residuals_at(arguments: Arguments, x: Array) -> Array:
    """Return a fit's residuals outside a solve; or one NaN if the model raises."""
    squares: SumOfSquares = arguments.fun
    with tolerating_errors():
        point = x[:, None].copy() if arguments.options.get("vectorized") else x.copy()
        return np.asarray(squares.residuals(point), dtype=float).ravel()
    return np.full(1, np.nan)


def _measured(arguments: Arguments, found: OptimizeResult) -> Slopes:
    """Measure a Jacobian that the solve has left untested, as that of whole numbers is."""
    guess = np.nan_to_num(dense(found.residual_jacobian))
    here = Linearisation(found.x, found.residuals, guess, arguments.fun.loss)
    box = arguments.lower, arguments.upper
    around = surroundings(lambda x: residuals_at(arguments, x), here, box, found.scales)
    return measure_slopes(around, guess)


def _doubts(
    names: list[str], x: Array, slopes: Slopes, spread: Spread, runaways: tuple[int, ...]
) -> list[str]:
    def named(marked: Mask) -> str:
        return listed_words([f"`{names[j]}`" for j in marked.nonzero()[0]])

    is_running = np.isin(np.arange(x.size), runaways)
    is_rough = spread.is_undetermined & slopes.idle[slopes.is_rough].any(axis=0)
    is_alone = spread.idle[np.count_nonzero(spread.idle, axis=1) == 1].any(axis=0) & ~is_rough
    is_mixed = spread.is_undetermined & ~is_rough & ~is_alone
    reasons = []
    if is_rough.any():
        reasons.append(f"the model jumps, or is too noisy, to have a slope in {named(is_rough)}")
    if is_alone.any():
        reasons.append(
            f"the model does not respond to {named(is_alone)} in small steps, so the other errors "
            "hold that fixed. It may lie under a step that an integrator or a grid resolves "
            "coarsely, or the start `p0` may have led onto a plateau, or the data may say nothing"
        )
    if is_mixed.any():
        reasons.append(
            f"the data do not determine {named(is_mixed)} apart, unless the model has steps or "
            "another start `p0` gives a better fit"
        )
    notes = [f"{NO_COVARIANCE}: {'; '.join(reasons)}."] if reasons else []
    if slopes.error > MAX_SILENT_SLOPE_ERROR and not reasons:
        notes.append(
            "The model's steps or noise leave the standard errors uncertain by about "
            f"{slopes.error:.0%}. Round its values less, or tighten the integrator."
        )
    if is_running.any():
        places = [f"`{names[j]}` runs off, here at {x[j]:.1e}" for j in runaways]
        notes.append(
            f"The fit has settled while {listed_words(places)}: the best may be a limit, or "
            "another start `p0` may do better."
        )
    return notes
