"""The standard error of a fitted curve, by the delta method."""

from typing import Any

import numpy as np
from numpy.linalg import norm

from .._fits.linearisation import Linearisation
from .._fits.slopes import measure_slopes, surroundings
from .._problem.evaluation.budget import tolerating_errors
from .._types import ROUNDING, Array
from .curve import Curve

IDLE_STEP = 1e-4  # of the variables' scales: a move along which the data say nothing
MIN_IDLE_EFFECT = 1e-3  # of that move's terms: a change of the curve that is no error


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
        for move in figures.idle:
            terms = np.abs(slopes).dot(np.abs(move))
            errors[~(np.abs(slopes.dot(move)) <= MIN_IDLE_EFFECT * terms)] = np.inf
    return values, errors.reshape(values.shape)
