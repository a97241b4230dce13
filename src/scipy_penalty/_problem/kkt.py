"""KKT residuals on the user's problem, relative to scales that carry its units."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from .._linalg.arrays import greatest, largest, row_maxima
from .._types import EPSILON, TINY, Array
from .problem import Problem, Sample
from .variation import Neighbours, gradient_variation, lasting_shares, probed_variations

ROUNDING = 1e-13  # of a sum, relative to its terms: a few hundred units in the last place
NOISE_MARGIN = 4.0  # standard deviations of noise that a residual may hide in
MOST_FORGIVEN = 1e-3  # noise never excuses a relative stationarity above this
MOST_FORGIVEN_VIOLATION = 1e-5
RESOLUTION = 3e-8  # values alone cannot place a minimum more closely than about sqrt(eps)
MOST_CANCELLED = 100.0  # a term this far above the objective would hide all its other terms
PLAIN_VIOLATION = 1e-4  # in the user's units: only a slope that has been tested may excuse it


@dataclass(slots=True)
class Residuals:
    """Relative KKT residuals; `kkt_residuals` defines them."""

    violation: float
    stationarity: float
    complementarity: float
    uncertainty: float = 0.0  # of the stationarity, when derivatives are differenced
    objective_scale: float = 1.0

    @property
    def worst(self) -> float:
        return max(self.violation, self.stationarity, self.complementarity)


def kkt_residuals(
    problem: Problem,
    sample: Sample,
    multipliers: Array,
    neighbours: Neighbours,
    row_floor: Array,
    feasibility: float,
    forgiven: float,
    at_limit: bool,
) -> Residuals:
    """Measure how far a point and its multipliers y are from the KKT conditions.

    Let g be the gradient, J the Jacobian, ``r = g - J.T @ y`` and ``size = max(|x|, 1)``. The
    objective's scale F is the largest ``|g_j x_j|``, up to ``100 max(|f|, 1)``. Where that
    vanishes, as at an interior minimum, it is the change of ``g * size`` nearby, up to 1.

    - violation: how far a row is outside its limits, over its gradient's length.
    - stationarity: ``|r_j|`` over ``max(|g_j|, F / size_j)``.
    - complementarity: a multiplier times the distance to its limit, over F.

    A variable counts under the last two by whichever is smaller: ``r_j`` is either a residual or
    the multiplier of a bound.

    Parameters
    ----------
    neighbours : sequence of (x, value, gradient)
        Other points at which the gradient is known.
    row_floor : ndarray
        The least length to assume for each row's gradient, which may vanish here.
    feasibility : float
        The tolerance. A plain violation that would pass it takes one more value, to test its slope.
    forgiven : float
        The most stationarity that may be put down to the rounding of forward differences.
    at_limit : bool
        No further progress is possible, so discount what noise and resolution can explain. That
        takes two more gradients.
    """
    x, jacobian = sample.x, sample.jacobian
    magnitudes, slopes, entries = np.abs(x), np.abs(sample.gradient), abs(jacobian)
    weights = np.abs(multipliers)
    sizes = np.maximum(magnitudes, problem.typical)
    scale = min(largest(slopes * magnitudes), MOST_CANCELLED * max(abs(sample.value), 1.0))
    if scale < 1:
        scale = min(largest(slopes * sizes), 1.0)
    if at_limit:
        variation, curvature = probed_variations(problem, sample, sizes, neighbours)
    elif scale < 1:
        variation = gradient_variation(sample, sizes, neighbours)
    if scale < 1:
        scale = max(scale, min(1.0, largest(variation * sizes))) + TINY

    row_terms, slope_terms = entries.dot(magnitudes), entries.T.dot(weights)
    rounding, violations = ROUNDING * row_terms, problem.violations(sample.rows)
    worst = greatest(beyond := violations - rounding)
    if worst or at_limit:
        row_scale = row_maxima(entries, np.minimum(sizes, 1.0))
        if worst > PLAIN_VIOLATION:
            allowed = feasibility + at_limit * MOST_FORGIVEN_VIOLATION
            row_scale = _tested_lengths(problem, sample, row_scale, beyond, allowed)
        row_scale = np.maximum(row_scale, row_floor)
    # A variable in small units is believed to be so only as far as its own terms are large.
    slope_scale = scale / sizes
    if at_limit:
        slope_scale = np.maximum(slope_scale, slopes)
    else:
        usual = scale / np.maximum(magnitudes, 1.0)
        slope_scale = np.maximum(np.maximum(usual, slopes), np.minimum(slope_terms, slope_scale))
    residual = sample.gradient - jacobian.T.dot(multipliers)
    blur, uncertainty = 10 * EPSILON * slope_terms, 0.0
    if problem.differences:
        least, error = _difference_errors(problem, sample, weights, row_terms, sizes)
        blur += least
    excess = np.abs(residual) - np.minimum(blur, forgiven * slope_scale)
    gaps = np.abs(sample.rows - np.where(multipliers > 0, problem.row_lower, problem.row_upper))
    if at_limit:
        noise = problem.per_row("noise") + problem.per_row("precision") * row_terms
        rounding += np.minimum(NOISE_MARGIN * noise, MOST_FORGIVEN_VIOLATION * row_scale)
        blur = curvature * max(RESOLUTION, NOISE_MARGIN * problem.objective.precision)
        blur += NOISE_MARGIN * error if problem.differences else 0.0
        excess -= np.minimum(blur, MOST_FORGIVEN * np.maximum(slope_scale, variation))
        gaps -= violations  # a broken row is the business of the violation

    as_residual = excess / slope_scale
    complementarity = greatest(((gaps - rounding) * weights)[weights.nonzero()])
    if problem.has_bounds:
        room = x - problem.lower
        np.putmask(room, residual <= 0, problem.upper - x)
        is_held = room * slope_scale < scale
        complementarity = max(complementarity, greatest((excess * room)[is_held]))
        as_residual[is_held] = 0.0
    if problem.differences:
        uncertainty = greatest((error / slope_scale)[excess < error])
    violation = greatest((violations - rounding) / (row_scale + TINY)) if worst else 0.0
    return Residuals(violation, greatest(as_residual), complementarity / scale, uncertainty, scale)


def _tested_lengths(
    problem: Problem, sample: Sample, lengths: Array, violations: Array, allowed: float
) -> Array:
    """Return the rows' gradient lengths, cut to what lasts where they excuse a plain violation."""
    if greatest(violations - np.maximum(allowed * lengths, PLAIN_VIOLATION)):
        return lengths  # the point fails anyway, so the evaluation is spared
    return lengths * np.where(violations > PLAIN_VIOLATION, lasting_shares(problem, sample), 1)


def _difference_errors(
    problem: Problem, sample: Sample, weights: Array, row_terms: Array, sizes: Array
) -> tuple[Array, Array]:
    """Return the error in a differenced Lagrangian gradient: of forward steps, and of ours."""
    rounding, error = 0.0, np.zeros(sizes.size)
    row_sizes = (np.abs(sample.rows) + row_terms) * weights
    for function, differences in problem.differences.items():
        if function.differencing.scheme == "cs":
            continue
        if function is problem.objective:
            own = EPSILON * abs(sample.value)
            noise = own + (largest(function.noise) if problem.is_sharpened else 0.0)
        else:
            rows = problem.rows_of[function]
            own = noise = EPSILON * dnrm2(row_sizes[rows])
            noise += dnrm2(weights[rows] * function.noise) if problem.is_sharpened else 0.0
        rounding += own
        error += noise / differences.steps
    return 2 * rounding / EPSILON**0.5 / sizes, error
