"""Find the variables that lie close to a pole or a logarithm of the objective, beside a bound.

Parabolas on the usual scale mean nothing there, so they could never lead to a shorter one.
"""

import numpy as np

from ..._linalg.arrays import inward, unit_vector
from ..._types import EPSILON, Array
from ..problem import Problem
from ..sample import Sample

FIRST_STEP = 1e-2  # of a variable's scale; also the farthest from its bound that it is tested
SHORTENING_TO_POLE = 10.0
MAX_STEPS = 14
MIN_STEEPENING = 4.0  # of a secant from one step to the next; that of a square root is 3.2
STRAIGHT = 0.9, 1.5  # the same, once the steps are shorter than the distance to the pole
RESOLVED = 100 * EPSILON  # of a number: the least change that has two digits
CLEAR = 30.0  # standard deviations of noise: the same
MAX_TESTED = 100  # variables, at two values or more each


def pole_distances(problem: Problem, sample: Sample, least_change: float) -> Array:
    """Return about how far each variable is from such a place; infinite if it is near none.

    A variable is tested if its slope predicts the `least_change` over one scale.
    """
    x, scales = sample.x, problem.scales(sample.x)
    steps = FIRST_STEP * np.minimum(np.maximum(scales, np.abs(x)), problem.upper - problem.lower)
    is_near = np.minimum(x - problem.lower, problem.upper - x) < steps
    steps *= inward(x, problem.lower, problem.upper)
    changes, found = np.abs(sample.gradient) * scales * is_near, np.full(x.size, np.inf)
    least_change = max(least_change, _least_change(problem, sample) / FIRST_STEP)
    for j in np.argsort(-changes)[: min(np.count_nonzero(changes > least_change), MAX_TESTED)]:
        found[j] = _distance(problem, sample, j, steps[j])
    return found


def _least_change(problem: Problem, sample: Sample) -> float:
    """Return one of the objective that stands clear of its rounding and its noise."""
    noise = problem.noise_at(sample)
    return max(RESOLVED * abs(sample.value), 0.0 if noise is None else CLEAR * noise.deviation[0])


def _distance(problem: Problem, sample: Sample, variable: int, step: float) -> float:
    """Shorten one variable's step for as long as the secant steepens, and return the last such."""
    unit, secants = unit_vector(sample.x.size, variable), []
    least = _least_change(problem, sample)
    for h in step / SHORTENING_TO_POLE ** np.arange(MAX_STEPS):
        change = problem.outputs_near(sample, h * unit)[0] - sample.value
        if not (abs(change) > least and abs(h) > RESOLVED * abs(sample.x[variable])):
            break
        secants.append(change / h)
        if len(secants) > 1:
            steepening = secants[-1] / secants[-2]
            if len(secants) > 2 and STRAIGHT[0] < steepening < STRAIGHT[1]:
                return abs(SHORTENING_TO_POLE * h)
            if not steepening > (MIN_STEEPENING if len(secants) == 2 else STRAIGHT[1]):
                break
    return np.inf
