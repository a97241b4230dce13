"""The standard error of a fitted curve, by the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._fits.linearisation import Linearisation
from .._fits.secants import Surroundings
from .._fits.slopes import conjugate_moves, measure_slopes, surroundings
from .._linalg.arrays import irregular
from .._problem.evaluation.budget import tolerating_errors
from .._types import ROUNDING, Array, Mask
from .curve import Curve

IDLE_STEP = 1e-4  # of the variables' scales: a move along which the data say nothing
MAX_CURVE_MISS = 2e-3  # of a change: how well the slopes must predict it
SHORTENING = 30.0  # of the move that tests them
LADDER = 4.0 ** np.arange(3, -10, -1)  # times the first length, where that test fails
MAX_SPREAD_CHANGE = 0.05  # between two of those lengths
MIN_IDLE_EFFECT = 1e-3  # of that move's terms: a change of the curve that is no error


def _missed(
    around: Surroundings, predicted: Callable[[Array], Array], values: Array, jacobian: Array,
    moves: Array,
) -> Mask:  # fmt: skip
    """Return where a shorter move denies the curve's slopes, although it bears out the residuals'.

    Far from the data, the curve may bend much sooner, or its terms may cancel and round more.
    """
    move = around.response / SHORTENING * irregular(len(moves)).dot(moves)
    move, slopes = move if around.room(move) > 1 else -move, jacobian[len(jacobian) - values.size :]
    misses = predicted(np.clip(around.x + move, around.lower, around.upper)) - values
    allowed = MAX_CURVE_MISS * around.response / SHORTENING * norm(slopes.dot(moves.T), axis=1)
    is_missed = np.abs(misses - slopes.dot(move)) > allowed + ROUNDING * np.abs(values)
    if not is_missed.any():
        return is_missed
    change = around.change(move)  # if that misses too, its noise has already set the lengths
    error = around.size(change - jacobian.dot(move))
    return is_missed & (error < MAX_CURVE_MISS * around.size(change))


def _spreads_on_ladder(around: Surroundings, moves: Array, count: int) -> Array:
    """Return the last entries' changes over the moves, in the first run of lengths that agree."""

    def spread(length: float) -> Array:
        found = [around.parabola(length * move) for move in moves]
        slopes = [np.full(count, np.nan) if each is None else each[0][-count:] for each in found]
        return norm(slopes, axis=0) / length

    table = np.array([spread(length) for length in around.response * LADDER])
    errors = np.nan_to_num(np.abs(table[1:] / table[:-1] - 1), nan=np.inf, posinf=np.inf)
    # Between the steps of its rounding, a model may be smooth again with another slope.
    errors = np.maximum(errors[1:], errors[:-1])
    agrees = errors < MAX_SPREAD_CHANGE
    is_beyond = np.cumsum(~agrees & (np.cumsum(agrees, axis=0) > 0), axis=0) > 0
    best = np.where(is_beyond, np.inf, errors).argmin(axis=0)
    return np.where(agrees.any(axis=0), table[best + 1, np.arange(count)], np.nan)


def curve_with_errors(curve: Curve, xdata: Any) -> tuple[Array, Array]:
    """Return the model's values, and their standard errors.

    Those are inf where the data leave the values open, and NaN where no slope can be measured.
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
        measured = measure_slopes(around, guess)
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
        # Moves along the constraints alone would leave a pinned value nothing to be tested against.
        moves = conjugate_moves(around, measured.jacobian) if curve.constraints else None
        moves = figures.moves if moves is None else moves
        if (is_missed := _missed(around, predicted, riders, measured.jacobian, moves)).any():
            again = _spreads_on_ladder(around, figures.moves, riders.size)
            errors[is_missed] = again[is_missed] * figures.variance**0.5
        for move in figures.idle:
            terms = np.abs(slopes).dot(np.abs(move))
            errors[~(np.abs(slopes.dot(move)) <= MIN_IDLE_EFFECT * terms)] = np.inf
    return values, errors.reshape(values.shape)
