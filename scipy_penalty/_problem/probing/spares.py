"""Find the scales of variables that rest on a bound near zero, while others are huge.

Such a variable, like the output of a plant that is off, shows nothing of its units. It may be as
large as any other, unless an output would then change by over its variation, or bend.
"""

import numpy as np

from ..._linalg.arrays import column_maxima, inward, largest, row_maxima
from ..._types import ROUNDING, TINY, Array, Indices
from ..problem import Problem
from ..sample import Sample

MIN_STRETCH = 100.0  # of a scale; also the factor between the lengths that are tried
MAX_SPARE_GAP = 1e-4  # of the longer scale: the distance from the bound
STRAIGHT_MOVE = 1e-3  # of that scale: over which the outputs must be straight
MAX_SPARE_BEND = 0.05  # of their change: the second difference over that move
MAX_NOISE_IN_BEND = 10.0  # standard deviations
MAX_SPARE_GROUPS = 20  # that are tested, at two values or more each


def spare_scales(problem: Problem, sample: Sample) -> Array:
    """Return the variables' scales, with those of such variables lengthened."""
    x, scales = sample.x, problem.scales(sample.x)
    if not problem.has_bounds or largest(x) < MIN_STRETCH * scales.min():
        return scales
    shares = np.abs(sample.gradient) / (largest(sample.gradient * scales) + TINY)
    if sample.rows.size:
        variations = row_maxima(sample.jacobian, scales) + TINY
        shares = np.maximum(shares, column_maxima(sample.jacobian, 1 / variations))
    longest = np.minimum(np.minimum(1 / (shares + TINY), largest(x)), problem.upper - problem.lower)
    gaps = np.minimum(x - problem.lower, problem.upper - x)
    is_near = gaps <= np.minimum(MAX_SPARE_GAP * longest, scales)
    spares = (is_near & (longest > MIN_STRETCH * np.maximum(scales, np.abs(x)))).nonzero()[0]
    for group in np.array_split(spares, MAX_SPARE_GROUPS):
        lengths = longest[group]
        while (lengths > MIN_STRETCH * scales[group]).any():
            if _is_straight(problem, sample, group, lengths):
                scales[group] = np.maximum(scales[group], lengths)
            lengths = lengths / MIN_STRETCH
    return scales


def _is_straight(problem: Problem, sample: Sample, group: Indices, lengths: Array) -> bool:
    move = np.zeros(sample.x.size)
    move[group] = STRAIGHT_MOVE * lengths * inward(sample.x, problem.lower, problem.upper)[group]
    half, whole = (problem.outputs_near(sample, t * move) - sample.outputs for t in (0.5, 1.0))
    errors = ROUNDING * (np.abs(sample.outputs) + sample.terms(sample.x))
    if (noise := problem.noise_at(sample)) is not None:
        errors += MAX_NOISE_IN_BEND * noise.deviation
    return bool((np.abs(whole - 2 * half) <= MAX_SPARE_BEND * np.abs(whole) + errors).all())
