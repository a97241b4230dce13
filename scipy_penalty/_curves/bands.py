"""The standard error of a fitted curve, by the delta method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._fits.linearisation import Linearisation
from .._fits.secants import Surroundings
from .._fits.slopes import measure_slopes, surroundings
from .._linalg.arrays import irregular
from .._problem.evaluation.budget import tolerating_errors
from .._types import ROUNDING, Array
from .curve import Curve

IDLE_STEP = 1e-4  # of the variables' scales: a move along which the data say nothing
MAX_MISS = 2e-3  # of a change: how well the slopes must predict it
SHORTENING, MAX_SHORTENINGS = 30.0, 4  # of the moves, until they do
MIN_IDLE_EFFECT = 1e-3  # of that move's terms: a change of the curve that is no error


def _is_too_long(
    around: Surroundings, predicted: Callable[[Array], Array], values: Array, jacobian: Array,
    moves: Array,
) -> bool:  # fmt: skip
    """Return whether a shorter move bears out the residuals' slopes, and not the curve's.

    Far from the data, as in a forecast of many cycles, the curve may bend much sooner.
    """
    if not (move := around.response * irregular(len(moves)).dot(moves)).any():
        return False
    move, slopes = move if around.room(move) > 1 else -move, jacobian[-values.size :]
    misses = predicted(np.clip(around.x + move, around.lower, around.upper)) - values
    allowed = MAX_MISS * around.response * norm(slopes.dot(moves.T), axis=1)
    if not (np.abs(misses - slopes.dot(move)) > allowed + ROUNDING * np.abs(values)).any():
        return False
    change = around.change(move)  # if that misses too, shorter moves would only add noise
    return around.size(change - jacobian.dot(move)) < MAX_MISS * around.size(change)


def curve_with_errors(curve: Curve, xdata: Any) -> tuple[Array, Array]:
    """Return the model's values, and their standard errors: inf where the data leave them open.

    Their slopes are measured along with those of the residuals, whose values test each step.
    """
    figures, misfit, x = curve.figures, curve.misfit, curve.figures.x
    values = np.array(misfit.f(xdata, *x), dtype=float)

    def predicted(p: Array) -> Array:
        with tolerating_errors():
            found = np.asarray(misfit.f(xdata, *p), dtype=float).ravel()
            return np.where(np.isfinite(values.ravel()), found, 0.0)
        return np.full(values.size, np.nan)

    def both(p: Array) -> Array:
        with tolerating_errors():
            return np.append(misfit.residuals(p), predicted(p))
        return np.full(1, np.nan)

    with np.errstate(all="ignore"):
        residuals, count = np.asarray(misfit.residuals(x), dtype=float), len(curve.jacobian)
        here = Linearisation(x, residuals, curve.jacobian, curve.robust_loss)
        riders = np.nan_to_num(values, posinf=0, neginf=0).ravel()
        around = surroundings(both, here, curve.open_box, curve.scales, curve.roughness, riders)
        guess = np.vstack([curve.jacobian, np.zeros((values.size, x.size))])
        for _ in range(MAX_SHORTENINGS):
            measured = measure_slopes(around, guess)
            around = replace(around, response=around.response / SHORTENING)
            if not _is_too_long(around, predicted, riders, measured.jacobian, figures.moves):
                break
        slopes = measured.jacobian[count:]

        def slope_along(move: Array) -> Array:
            step = IDLE_STEP / norm(move / curve.scales)
            ahead, behind = (predicted(curve.inside(x + t * move)) for t in (step, -step))
            change = ahead - behind
            return np.where(np.abs(change) < ROUNDING * np.abs(ahead), 0.0, change / (2 * step))

        # The data have no slope along an idle move, but the curve may have one elsewhere.
        if len(measured.idle):
            idle_slopes = np.array([slope_along(move) for move in measured.idle])
            slopes = slopes + idle_slopes.T.dot(measured.idle_duals)
        errors = norm(slopes.dot(figures.moves.T), axis=1) * figures.variance**0.5
        for move in figures.idle:
            terms = np.abs(slopes).dot(np.abs(move))
            errors[~(np.abs(slopes.dot(move)) <= MIN_IDLE_EFFECT * terms)] = np.inf
    return values, errors.reshape(values.shape)
