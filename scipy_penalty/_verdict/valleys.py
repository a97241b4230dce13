"""Look for a way down along a valley of kinks, by gradient sampling.

A descent's cuts may straddle kinks, and its subgradient is small only relative to the valley's
walls. Here the gradients are taken afresh, and compared in a metric in which they vary equally
every way, so that it does not matter how narrow the valley is. The method is that of Burke, Lewis
and Overton (2005), "A robust gradient sampling algorithm for nonsmooth, nonconvex optimization".
"""

import numpy as np

from .._compat import nnls
from .._linalg.arrays import all_finite, largest
from .._problem.sample import Sample
from .._types import Array
from .lines import Lagrangian
from .newton import LowerPoints
from .tangent import TangentSpace

SAMPLING_RADIUS = 1e-5  # of the variables' scales
DIFFERENCE_IN_RADIUS = 1e-3  # a step that is unlikely to cross a kink
MAX_SLOPE_ERROR = 1e-5  # of the steepest
MIN_SINGULAR_RATIO = 1e-7  # below which the gradients vary only by their errors
MIN_HULL_DISTANCE = 1e-4  # of the whitened gradients from zero, for a direction to be tried
MAX_SAMPLES_PER_DIRECTION = 8
MAX_EFFORT = 0.25  # of the calls that the solve has made
MIN_CALLS = 500  # that the search may spend after a short solve


def lower_in_valley(
    lagrangian: Lagrangian, space: TangentSpace, search: LowerPoints
) -> Sample | None:
    """Return a lower point, along a direction in which all the pieces near the sample fall."""
    problem, variables = lagrangian.problem, space.independent_variables()
    variables = variables[~space.is_at_bound[variables]]
    size = variables.size
    calls = max(MAX_EFFORT * problem.objective.nfev, MIN_CALLS)
    count = min(MAX_SAMPLES_PER_DIRECTION * size, calls / (size + 3 if problem.differences else 2))
    if size < 2 or count <= 2 * size:
        return None
    basis = np.array([space.tangent(move) for move in np.diag(lagrangian.scales)[variables]])
    offsets = SAMPLING_RADIUS * np.random.default_rng(0).normal(size=(int(count), size))
    gradients, failed = np.zeros((0, size)), np.zeros(size)
    for offset in offsets:
        # At the end of a step that failed lies the piece that blocked it.
        slopes = _slopes(
            lagrangian, (failed + offset / 30 if failed.any() else offset) @ basis, basis
        )
        if not all_finite(slopes):
            continue
        gradients = np.vstack([gradients, slopes])
        if len(gradients) > size:
            if not (direction := _common_descent(gradients)).any():
                return None
            slope = -gradients.dot(direction).max()
            if (lower := search.along(direction.dot(basis), slope)) is not None:
                return lower
            failed = direction * min(search.first_step(slope), 1 / largest(direction))
    return None


def _slopes(lagrangian: Lagrangian, move: Array, basis: Array) -> Array:
    """Return the Lagrangian's along each move of a basis, at the end of another move.

    They are NaN if differences have crossed a kink, as one more value shows.
    """
    if not lagrangian.problem.differences:
        return basis.dot(lagrangian.gradient_at(move))
    step, rise = DIFFERENCE_IN_RADIUS * SAMPLING_RADIUS, lagrangian.rise(move)
    moves = np.vstack([basis, basis.mean(axis=0)])
    *slopes, mean = np.array([lagrangian.rise(move + step * each) - rise for each in moves]) / step
    is_linear = abs(np.mean(slopes) - mean) <= MAX_SLOPE_ERROR * np.abs(slopes).max()
    return np.where(is_linear, slopes, np.nan)


def _common_descent(gradients: Array) -> Array:
    """Return a direction against all the gradients, or zeros if their convex hull holds zero."""
    _, values, axes = np.linalg.svd(gradients, full_matrices=False)
    if not values[0]:
        return 0.0 * values
    whitening = axes.T / np.maximum(values, MIN_SINGULAR_RATIO * values[0])
    points = gradients.dot(whitening).T
    matrix = np.vstack([points, np.ones(len(gradients))])
    nearest = points.dot(nnls(matrix, np.eye(len(matrix))[-1], maxiter=10 * matrix.size)[0])
    return -whitening.dot(nearest) * (np.linalg.norm(nearest) > MIN_HULL_DISTANCE)
