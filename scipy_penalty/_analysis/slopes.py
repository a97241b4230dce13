"""The first derivatives on which the prices rest, measured with their errors.

The solver's own differences take one step, which is good enough for a search. These take several.
"""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import centred, irregular, unit_vector
from .._problem.evaluation.function import Function
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import EPSILON, TINY, Array, Mask
from .extrapolation import CENTRAL, MAX_SILENT_ERROR, ONE_SIDED, TARGET_ERROR, Estimate, extrapolate

SMOOTH_STEP = 1e-2  # of a variable's scale: the longest, unless the functions are noisy
NOISY_STEPS = 0.1, 0.8, 6.4  # the same if they are; each is tried while noise limits the last
MIN_REFUTATION = 10.0  # error bars by which values must differ from a given derivative
MAX_CENTRAL_SHRINK = 4.0  # of a step, to fit between the bounds; beyond it, it goes one way


def deviations(problem: Problem, sample: Sample) -> Array:
    """Return the standard deviation of each output's values, from noise or from rounding."""
    rounding = EPSILON * (np.abs(sample.outputs) + sample.terms(sample.x))
    noise = problem.estimates.noise
    return rounding if noise is None else np.maximum(rounding, noise.deviation)


def measure_slopes(problem: Problem, sample: Sample, outputs: Mask) -> tuple[Sample, Array]:
    """Measure the derivatives of these outputs again. Return the sample, and all the errors."""
    slopes, scales = sample.slopes, problem.scales(sample.x)
    noise, errors = deviations(problem, sample)[outputs], np.zeros(slopes.shape)
    variations = np.abs(slopes * scales).max(axis=1)[outputs]
    is_noisy = (noise > TARGET_ERROR * SMOOTH_STEP**2 * variations).any()
    for j in (problem.lower < problem.upper).nonzero()[0].tolist():
        tolerance = TARGET_ERROR * SMOOTH_STEP * variations / scales[j] + TINY
        first, *longer = NOISY_STEPS if is_noisy else [SMOOTH_STEP]
        best = _column(problem, sample, j, first * scales[j], outputs, noise, tolerance)
        for step in longer:
            if (best.errors <= tolerance / SMOOTH_STEP).all():
                break
            other = _column(problem, sample, j, step * scales[j], outputs, noise, tolerance)
            agrees = np.abs(other.values - best.values) <= other.errors + 2 * best.errors
            if not (gains := agrees & (other.errors < best.errors)).any():
                break
            best.values[gains], best.errors[gains] = other.values[gains], other.errors[gains]
        is_known = np.isfinite(best.errors)
        errors[outputs, j] = np.where(is_known, best.errors, variations / scales[j])
        slopes[outputs, j] = np.where(is_known, best.values, slopes[outputs, j])
    return replace(sample, gradient=slopes[0], jacobian=slopes[1:]), errors


def refuted_functions(problem: Problem, sample: Sample, outputs: Mask) -> list[Function]:
    """Return those whose given derivatives the values deny in these outputs, along a generic move.

    A derivative that lacks a factor leaves the answer where it is, and changes only the prices.
    """
    x, noise = sample.x, deviations(problem, sample)[outputs]
    lengths = SMOOTH_STEP * problem.scales(x) * irregular(x.size) * np.sign(centred(x.size, 1))
    move = problem.region.fitted(x, lengths)
    allowed = MAX_SILENT_ERROR / 10 * sample.terms(move)[outputs] / x.size**0.5
    found = extrapolate(
        lambda t: (
            (problem.probe(problem.region.clip(x + t * move)).outputs - sample.outputs)[outputs] / t
        ),
        lambda t: 2**0.5 * noise / t,
        lambda _: allowed / MIN_REFUTATION,
        ONE_SIDED,
    )
    is_off = np.zeros(outputs.size, dtype=bool)
    misses = np.abs(found.values - sample.change(move)[outputs])
    is_off[outputs] = misses > allowed + MIN_REFUTATION * found.errors
    return [function for function, part in problem.outputs_of.items() if is_off[part].any()]


def _column(
    problem: Problem, sample: Sample, j: int, step: float, outputs: Mask, noise: Array,
    tolerance: Array,
) -> Estimate:  # fmt: skip
    """Return the derivatives in one variable: from both sides, or else from one."""
    x, unit = sample.x, unit_vector(sample.x.size, j)
    below, above = x[j] - problem.lower[j], problem.upper[j] - x[j]

    def between(ahead: float, behind: float) -> Estimate:
        def difference(t: float) -> Array:
            high, low = (
                problem.probe(problem.region.clip(x + t * move * unit)) if move else sample
                for move in (ahead, behind)
            )
            return (high.outputs - low.outputs)[outputs] / (high.x[j] - low.x[j])

        deviation, powers = 2**0.5 * noise / abs(ahead - behind), CENTRAL if behind else ONE_SIDED
        return extrapolate(difference, lambda t: deviation / t, lambda _: tolerance, powers)

    both = min(step, below, above)
    stencils = [(both, -both)] if MAX_CENTRAL_SHRINK * both >= step else []
    stencils += sorted(
        [(min(step, above), 0.0), (-min(step, below), 0.0)], key=lambda ends: -abs(ends[0])
    )
    for ahead, behind in stencils:
        if ahead and np.isfinite((found := between(ahead, behind)).errors).all():
            break
    return found
