"""Points at which a problem can be used: where it is defined, and off its bounds."""

import numpy as np

from .._linalg.arrays import all_finite
from .._problem.problem import Problem, Sample
from .._types import Array

INWARD = 1e-2  # relative; a stationary point on a bound would otherwise hold a warm start for ever


def is_defined(sample: Sample) -> bool:
    """Return whether every value is finite. Where one is not, a `jac` may not expect a call."""
    return bool(np.isfinite(sample.value)) and all_finite(sample.rows)


def differentiated(problem: Problem, x: Array) -> Sample | None:
    """Return the sample at x with its derivatives, or None if any of it is not finite."""
    sample = problem.evaluate(x)
    return sample if is_defined(sample) and problem.differentiate(sample) else None


def moved_inward(problem: Problem, x: Array) -> Array:
    """Return x with the variables that lie on a bound moved a little off it, if guards allow."""
    margin = INWARD * np.minimum(problem.sizes(x), problem.upper - problem.lower)
    inside = np.where(x == problem.lower, x + margin, np.where(x == problem.upper, x - margin, x))
    return inside if problem.region.admits(inside) else x
