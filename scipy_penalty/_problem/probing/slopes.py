"""Hold a claimed slope against the values on a line, whatever noise or kinks they have.

The steps grow from far below any curvature to a fifth of the scale. Richardson's extrapolation of
each two gives the error of the claim. A wrong derivative has the same error at every step. Noise,
jumps and the third derivative make the errors differ, and that scatter sets their error bars.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._linalg.arrays import irregular
from ..._types import EPSILON, Array
from ..problem import Problem

STEP_RATIO = 5.0
STEPS = 1e-7 * STEP_RATIO ** np.arange(10)  # relative to the variables' scales
MIN_SCATTER_SAMPLES = 3  # fewer may be small by chance
ERROR_BAR_MARGIN = 5.0  # times the largest scatter up to a step
FLOAT32_RESOLUTION = 1e-6  # the least relative change that a value is sure to show

# For a step, the change of each value and the change that the derivative predicts.
Changes = Callable[[float], tuple[Array, Array]]


class SlopeErrors(NamedTuple):
    """For each value, its slope less the claimed one.

    Attributes
    ----------
    errors : ndarray
        Zero unless the values prove an error beyond the tolerance.
    steps : ndarray
        At which each is measured best.
    curvatures : ndarray
        The magnitude of the second derivative there.
    is_confirmed : bool
        Whether every slope was borne out, which is more than that none was proved wrong.
    """

    errors: Array
    steps: Array
    curvatures: Array
    is_confirmed: bool = False


def inward_direction(problem: Problem, x: Array) -> Array:
    """Return a move of about one scale in no special direction, on which every step is allowed."""
    region, scales, longest = problem.region, problem.scales(x), STEPS[-1]
    direction = irregular(x.size) * region.fitted(x, longest * scales) / longest
    if region.guards and not region.admits(x + STEPS[2] * direction):
        direction += region.inward(x, STEPS[2] * scales) * (np.sqrt(x.size) / STEPS[2])
    return direction


def slope_errors(changes_at: Changes, values: Array, tolerances: Array) -> SlopeErrors:
    """Take ever longer steps from these values, until each slope is confirmed to its tolerance."""
    changes, secants = [], []
    is_open, is_disputed = tolerances < np.inf, np.zeros(values.size, dtype=bool)
    error = np.full(values.size, np.nan)
    for step in STEPS:
        change, predicted = changes_at(step)
        changes.append(change)
        secants.append((change - predicted) / step)
        earlier, error = error, extrapolated(*secants[-2:]) if len(secants) > 1 else secants[0]
        # Once two steps agree on an error, a longer one may cancel it only by its curvature.
        is_disputed |= np.abs(error - earlier) < (np.abs(error) - tolerances) / ERROR_BAR_MARGIN
        # A value that has not changed may be rounded, and confirms nothing.
        is_open &= ~(np.abs(error) <= tolerances) | (change == 0) | is_disputed
        if not is_open.any():
            none = np.zeros(values.size)
            return SlopeErrors(none, none, none, is_confirmed=True)
    found = _proven_errors(np.array(changes), np.array(secants), values)
    return found._replace(errors=found.errors * (is_open & (np.abs(found.errors) > tolerances)))


def extrapolated(shorter: Array, longer: Array) -> Array:
    """Return the limit of two secants at consecutive steps, as the step vanishes."""
    return (STEP_RATIO * shorter - longer) / (STEP_RATIO - 1)


def _proven_errors(changes: Array, secants: Array, values: Array) -> SlopeErrors:
    """Return the most precise errors, unless they are within their bars or another step differs."""
    estimates = extrapolated(secants[:-1], secants[1:])
    steps, columns = STEPS[:-2, None], np.arange(values.size)
    scatter = np.abs(np.diff(estimates, axis=0)) * steps
    noise = np.fmax(np.fmax.accumulate(scatter), _resolution(changes, values))
    bars = np.where(np.isfinite(scatter), ERROR_BAR_MARGIN * noise / steps, np.inf)
    is_known = np.isfinite(scatter).cumsum(axis=0) >= MIN_SCATTER_SAMPLES
    best = np.where(is_known, bars, np.inf).argmin(axis=0)
    errors = estimates[best, columns]
    # Ripples have a slope of their own at short steps, and so has a kink at long ones.
    is_contradicted = (np.abs(estimates[:-1]) + bars < np.abs(errors) / 2).any(axis=0)
    is_proven = is_known[best, columns] & (np.abs(errors) > bars[best, columns]) & ~is_contradicted
    bends = np.abs(secants[best + 1, columns] - secants[best, columns])
    curvatures = 2 * bends / (STEPS[best + 1] - STEPS[best])
    return SlopeErrors(np.where(is_proven, errors, 0.0), STEPS[best], curvatures)


def _resolution(changes: Array, values: Array) -> Array:
    """Return the unit to which each value may be rounded."""
    least = np.where(changes != 0, np.abs(changes), np.inf)
    least = np.fmin.reduce(least)
    unit = np.where(least < np.inf, least, FLOAT32_RESOLUTION * np.abs(values))
    return np.maximum(unit * (changes == 0).any(axis=0), EPSILON * np.abs(values))
