"""KKT residuals on the user's problem, relative to scales that carry its units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import largest, row_maxima
from .._types import EPSILON, TINY, Array
from .problem import Problem, Sample

ROUNDING = 1e-13  # of a sum, relative to its terms: a few hundred units in the last place
NOISE_MARGIN = 4.0  # standard deviations of noise that a residual may hide in
MOST_FORGIVEN = 1e-3  # noise never excuses a relative residual above this
RESOLUTION = 1e-8  # values alone cannot place a minimum more closely than about sqrt(eps)
OBJECTIVE_SHARE = 1e-2


@dataclass(frozen=True, slots=True)
class Residuals:
    """Relative KKT residuals; `kkt_residuals` defines them."""

    violation: float
    stationarity: float
    complementarity: float
    uncertainty: float = 0.0  # of the stationarity, when derivatives are differenced

    @property
    def worst(self) -> float:
        return max(self.violation, self.stationarity, self.complementarity)


def gradient_variation(
    sample: Sample, sizes: Array, neighbours: Sequence[tuple[Array, Array]]
) -> Array:
    """Return how much each gradient entry changes over a move of the variables' own size.

    It comes from those of the (x, gradient) pairs that are no farther away than that.
    """
    if not neighbours:
        return np.zeros(sizes.size)
    points, gradients = map(np.array, zip(*neighbours, strict=True))
    distances = np.maximum.reduce(np.abs(points - sample.x) / sizes, axis=1)
    weights = ((distances > 100 * RESOLUTION) & (distances <= 1)) / (distances + TINY)
    return np.maximum.reduce(np.abs(gradients - sample.gradient) * weights[:, None])


def row_scales(problem: Problem, sample: Sample) -> Array:
    """Return the change of each row over a move of the variables' own size, at most 1."""
    return np.minimum(row_maxima(sample.jacobian, problem.sizes(sample.x)), 1.0)


def kkt_residuals(
    problem: Problem,
    sample: Sample,
    multipliers: Array,
    neighbours: Sequence[tuple[Array, Array]],
    row_floor: Array,
    at_limit: bool = False,
) -> Residuals:
    """Measure how far a point and its multipliers y are from the KKT conditions.

    Let g be the gradient, J the Jacobian, ``r = g - J.T @ y`` and ``size = max(|x|, 1)``. The
    objective's scale F is the largest ``|g_j x_j|``. Where that vanishes, as at an interior
    minimum, it is the change of ``g * size`` nearby, but no more than 1.

    - violation: how far a row is outside its limits, over its gradient's length.
    - stationarity: ``|r_j|`` over ``max(|g_j|, F / size_j)``.
    - complementarity: a multiplier times the distance to its limit, over F.

    A variable counts under the last two by whichever is smaller: ``r_j`` is either a residual or
    the multiplier of a bound.

    Parameters
    ----------
    neighbours : sequence of (x, gradient)
        Other points at which the gradient is known.
    row_floor : ndarray
        `row_scales` at another point, for rows whose gradient vanishes here.
    at_limit : bool
        No further progress is possible, so discount what noise and resolution can explain.
    """
    x, gradient, jacobian = sample.x, sample.gradient, sample.jacobian
    magnitudes, slopes, entries = np.abs(x), np.abs(gradient), abs(jacobian)
    sizes = np.maximum(magnitudes, 1.0)
    own_sizes = np.maximum(magnitudes, problem.typical)
    scale = largest(slopes * magnitudes)
    if scale < 1 or at_limit:
        variation = gradient_variation(sample, own_sizes, neighbours)
        scale = max(scale, min(1.0, largest(np.maximum(slopes, variation) * own_sizes)))
    elif OBJECTIVE_SHARE < 1:
        scale = max(1.0, OBJECTIVE_SHARE * scale)
    scale += TINY

    rounding = ROUNDING * entries.dot(magnitudes)
    row_scale = np.maximum(row_maxima(jacobian, np.minimum(own_sizes, 1.0)), row_floor) + TINY
    terms = entries.T.dot(np.abs(multipliers))
    slope_scale = np.maximum(np.maximum(slopes, scale / sizes), np.minimum(terms, scale / own_sizes))
    residual = gradient - jacobian.T.dot(multipliers)
    excess = np.abs(residual) - 10 * EPSILON * terms
    error = derivative_error(problem, sample, multipliers, entries.dot(magnitudes)) if problem.differences else None
    if at_limit:
        noise = problem.per_row("noise") + problem.per_row("precision") * entries.dot(magnitudes)
        rounding += np.minimum(NOISE_MARGIN * noise, MOST_FORGIVEN * 1e-2 * row_scale)
        slope_scale = np.maximum(slope_scale, scale / own_sizes)
        blur = variation * max(RESOLUTION, NOISE_MARGIN * problem.objective.precision)
        blur += 0.0 if error is None else NOISE_MARGIN * error
        excess -= np.minimum(blur, MOST_FORGIVEN * np.maximum(slope_scale, variation))

    room = np.where(residual > 0, x - problem.lower, problem.upper - x)
    as_residual, as_multiplier = excess / slope_scale, excess * room / scale
    is_residual = ~(as_multiplier < as_residual) & (room > 0)
    limits = np.where(multipliers > 0, problem.row_lower, problem.row_upper)
    gaps = np.abs(np.where(multipliers != 0, sample.rows - limits, 0.0)) - rounding
    violations = problem.violations(sample.rows)
    if at_limit:
        gaps -= violations
    return Residuals(
        violation=_most((violations - rounding) / row_scale),
        stationarity=_most(as_residual[is_residual]),
        complementarity=max(
            _most(gaps * np.abs(multipliers)) / scale, _most(as_multiplier[~is_residual])
        ),
        uncertainty=0.0 if error is None else _most((error / slope_scale)[excess < error]),
    )


def derivative_error(problem: Problem, sample: Sample, multipliers: Array, terms: Array) -> Array:
    """Return the error that noise in the values puts into a differenced Lagrangian gradient."""
    error = np.zeros(sample.x.size)
    values = {c.function: np.abs(sample.rows[s]) + terms[s] for c, s in zip(problem.constraints, problem.slices, strict=True)}
    for function, weights in problem.weighted_functions(multipliers):
        if function in problem.differences and function.differencing.scheme != "cs":
            noise = function.noise + EPSILON * np.abs(values.get(function, sample.value))
            error += np.linalg.norm(weights * noise) / problem.differences[function].steps
    return error


def _most(values: Array) -> float:
    return float(np.maximum.reduce(values, initial=0.0))
