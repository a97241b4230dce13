"""Find the scales, the noise and the kinks at an answer, with no search to learn them from."""

from dataclasses import replace

import numpy as np

from .._problem.estimates import Estimates
from .._problem.points import differentiated
from .._problem.probing.examination import examine, start_at, with_zeros_scaled
from .._problem.probing.roughness import with_kinks_and_jumps, with_noise
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import ROUNDING, TINY, Array

SCALE_CUTS = 1.0, 1e-3, 1e-6  # of the variables' magnitudes, until differences stay in the domain
BEND_STEP = 0.1  # of a variable's scale
MAX_BEND = 0.1  # of the objective, or of 1: its second difference over that step

Examined = tuple[Sample, bool]  # a differentiated sample, and whether it is on a kink


def examined(problem: Problem, x: Array) -> Examined:
    """Measure all by the solver's own rules, from shorter scales if those leave the domain."""
    if not problem.evaluate(x).is_defined:
        raise ValueError("A function is NaN or infinite at `x`.")
    first = replace(problem.estimates, is_central=True)
    magnitudes = np.where(x == 0, np.abs(x[x != 0]).min(initial=1.0), np.abs(x))
    shorter = [
        replace(first, typical=np.minimum(cut * magnitudes, first.typical), origin=x)
        for cut in SCALE_CUTS
    ]
    for problem.estimates in [first, *shorter]:
        if (sample := start_at(problem, x)) is not None:
            is_on_kink = examine(problem, sample, sample)
            if not problem.differences or problem.differentiate(sample):
                return with_zeros_scaled(problem, sample), is_on_kink
    raise ValueError("A derivative is NaN or infinite at `x`, or a function is so all around it.")


def examined_closer(problem: Problem, x: Array) -> Examined | None:
    """Measure all again on shorter scales, if the objective bends too much over the present ones.

    Its differences then mean nothing, and its curvature looks like a kink.
    """
    earlier = problem.estimates
    if problem.is_large or np.array_equal(
        scales := _straight_scales(problem, x), earlier.scales(x)
    ):
        return None
    problem.estimates = Estimates(scales, x, is_central=True)
    if (sample := differentiated(problem, x)) is not None:
        problem.estimates = with_noise(problem, sample)
        problem.estimates, is_on_kink = with_kinks_and_jumps(problem, sample)
        if problem.differentiate(sample):
            return sample, is_on_kink
    problem.estimates = earlier
    return None


def _straight_scales(problem: Problem, x: Array) -> Array:
    scales, clip = problem.scales(x).copy(), problem.region.clip
    allowed = MAX_BEND * max(abs(problem.probe(x).value), 1.0)
    for j, unit in enumerate(np.eye(x.size)):
        while BEND_STEP * scales[j] > ROUNDING * abs(x[j]) + TINY:
            low, high = (clip(x + way * BEND_STEP * scales[j] * unit) for way in (-1, 1))
            values = [problem.probe(each).value for each in (low, (low + high) / 2, high)]
            if np.dot(values, [1, -2, 1]) <= allowed:
                break
            scales[j] /= 10
    return scales
