"""Find points at which a problem can be used: defined, near a given one, or off its bounds."""

import numpy as np

from .._linalg.arrays import irregular
from .._types import Array
from .problem import Problem
from .sample import Sample

INWARD = 1e-2  # relative; at a bound itself a barrier is infinite, and a root has no slope


def differentiated(problem: Problem, x: Array) -> Sample | None:
    """Return the sample at x with its derivatives, or None if any of it is not finite."""
    sample = problem.evaluate(x)
    return sample if sample.is_defined and problem.differentiate(sample) else None


def nearby_move(problem: Problem, x: Array, lengths: Array) -> Array:
    """Return a move within the box, of nearly these lengths, in no special direction."""
    return irregular(x.size) * problem.region.fitted(x, lengths)


def clear_of_bounds(problem: Problem, x: Array) -> Array:
    """Return the nearest point that keeps a small margin from every bound."""
    margin = INWARD * np.minimum(problem.scales(x), problem.upper - problem.lower)
    return np.minimum(np.maximum(x, problem.lower + margin), problem.upper - margin)


def off_the_bounds(problem: Problem, x: Array) -> Array:
    """Give that margin only to the variables that lie on a bound, and only if the guards allow."""
    is_on_bound = (x == problem.lower) | (x == problem.upper)
    inside = np.where(is_on_bound, clear_of_bounds(problem, x), x)
    return inside if problem.region.admits(inside) else x
