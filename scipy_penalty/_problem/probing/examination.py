"""Test the first differenced gradient against one longer move. If it fails, measure why.

A smooth, well-scaled problem passes at the cost of that one value.
"""

from dataclasses import replace

import numpy as np

from ..._linalg.arrays import largest, room
from ..._types import EPSILON, Array, Mask
from ..derivatives.differences import NOISY
from ..points import differentiated, nearby_move
from ..problem import Problem
from ..sample import Sample
from .roughness import are_near_limits, with_kinks_and_jumps, with_noise, with_variation
from .scales import (
    has_far_variables,
    with_guessed_scales,
    with_measured_scales,
    with_scales_of_small_units,
    with_scales_of_spares,
)

TEST_MOVE = 1e-4  # relative: far longer than a difference step, and far shorter than a scale
MISMATCH = 3e-3  # of the predicted change; curvature on the expected scale explains 1e-4
FORWARD_ERROR = 1e-11  # of a value: what its rounding does to the prediction
CURVED = 0.03, 0.3  # what half the move leaves of an error of the second to the fifth order
SHARP = 1e-5  # of max(|value|, 1): the error that such a change on a scale of 1e-2 would cause
ORDINARY = 1e3  # an objective that is level at a million times this is a failure code


def start_at(problem: Problem, x: Array) -> Sample | None:
    """Return the sample at x, with derivatives that suit the units it shows; None if undefined."""
    if (sample := differentiated(problem, x)) is None:
        return None
    earlier, problem.estimates = problem.estimates, with_guessed_scales(problem, sample)
    is_stale = problem.differences and problem.estimates is not earlier
    return None if is_stale and not problem.differentiate(sample) else sample


def with_zeros_scaled(problem: Problem, sample: Sample) -> Sample:
    """Measure the scales of variables near zero, which only assume one. Return a sample to suit."""
    earlier, problem.estimates = problem.estimates, with_scales_of_small_units(problem, sample)
    if problem.estimates is earlier:
        problem.estimates = with_scales_of_spares(problem, sample)
    elif problem.is_noisy:  # on too long a scale, curvature looks like noise
        problem.estimates = with_noise(problem, sample)
    if problem.estimates is earlier or not problem.differences:
        return sample
    if problem.differentiate_probe(renewed := replace(sample)):
        return renewed
    problem.estimates = earlier
    return sample


def first_sample(problem: Problem, x: Array) -> Sample | None:
    """Do the same at the first point of a solve, having tested for noise and for wrong scales.

    Noise that is known already, as from a warm start, spares those tests.
    """
    if problem.estimates.noise is not None and (known := problem.evaluate(x)).is_defined:
        problem.estimates = with_variation(problem, known)
        if problem.gradient_precision > NOISY:
            problem.estimates = replace(problem.estimates, is_central=True)
            return known if problem.differentiate(known) else None
    if (sample := start_at(problem, x)) is None:
        return None
    is_coarse = any(function.resolution > EPSILON for function in problem.functions)
    if is_coarse or (
        problem.differences
        and not are_differences_sound(
            problem, sample, 0.0 if has_far_variables(problem, x) else SHARP
        )
    ):
        examine(problem, sample, sample)
        if problem.differences and not problem.differentiate(sample):
            return None
    return sample if np.isfinite(problem.screened(sample.outputs)[0]) else None


def examine(problem: Problem, sample: Sample, start: Sample) -> bool:
    """Replace the problem's estimates by all that can be measured at a differentiated sample.

    Return whether the sample lies on a kink.
    """
    kinks, problem.estimates = problem.estimates.kinks, replace(problem.estimates, kinks={})
    is_on_kink = _test_roughness(problem, sample)
    earlier, problem.estimates = problem.estimates, with_measured_scales(problem, sample, start)
    if problem.estimates is earlier:
        problem.estimates = replace(earlier, kinks={**earlier.kinks, **kinks})
    elif (
        _is_plainly_smooth(problem) and (problem.scales(sample.x) <= earlier.scales(sample.x)).all()
    ):
        problem.estimates = with_variation(problem, sample)  # all else holds on shorter scales too
    else:  # on too long a scale, curvature looks like a kink
        problem.estimates = replace(problem.estimates, kinks={})
        is_on_kink = _test_roughness(problem, sample)
    if problem.gradient_precision > NOISY:
        problem.estimates = replace(problem.estimates, is_central=True)
    return is_on_kink


def _is_plainly_smooth(problem: Problem) -> bool:
    return not (problem.is_noisy or problem.estimates.kinks or problem.estimates.jump)


def _test_roughness(problem: Problem, sample: Sample) -> bool:
    problem.estimates = with_noise(problem, sample)
    problem.estimates, is_on_kink = with_kinks_and_jumps(problem, sample)
    return is_on_kink


def are_differences_sound(
    problem: Problem, sample: Sample, most_error: float = np.inf, least_slope: float = 0.0,
    tested: Mask | bool = True,
) -> bool:  # fmt: skip
    """Return whether the derivatives predict a longer move, but for curvature up to `most_error`.

    An error in the objective's gradient that is below the `least_slope` for each scale is harmless.
    """
    if problem.is_noisy:  # which has been measured, and allowed for
        return True
    x = sample.x
    move = nearby_move(problem, x, TEST_MOVE * problem.scales(x)) * tested
    error, terms = _error(problem, sample, move), sample.terms(move)
    terms[0] += _known_rise(problem, sample, move)
    if not (terms[0] or error[0]):
        value, level = sample.outputs[:1], {problem.objective: slice(0, 1)}
        problem.failures.learn_from_plateau(level, value, value[None], np.full(1, ORDINARY))
    rounding = FORWARD_ERROR * (np.abs(sample.outputs) + sample.terms(x))
    rounding[0] += TEST_MOVE * least_slope
    is_off = np.abs(error) > MISMATCH * terms + rounding
    if most_error == np.inf:
        is_off[1:] &= are_near_limits(problem, sample, move)
    if not np.count_nonzero(is_off):
        return True
    if largest((error / np.maximum(np.abs(sample.outputs), 1.0))[is_off]) > most_error:
        return False
    # Near a turning point even a gentle curvature outweighs the gradient.
    left = (_error(problem, sample, move / 2) / error)[is_off]
    return bool(((CURVED[0] < left) & (left < CURVED[1])).all())


def rising_off_bounds(problem: Problem, sample: Sample, multipliers: Array) -> Mask:
    """Return the variables on a bound, if each one's slope and a longer move raise the Lagrangian.

    That holds them there, even if the slope is infinite, as that of a root or of x log x is.
    """
    x, slopes, scales = sample.x, sample.lagrangian_gradient(multipliers), problem.scales(sample.x)
    is_held = room(x, slopes, problem.lower, problem.upper) < TEST_MOVE**2 * scales
    moves = TEST_MOVE * scales * np.sign(slopes)

    def rise(moved: Mask) -> float:
        change = problem.probe(problem.region.clip(x + moves * moved)).outputs - sample.outputs
        return change[0] - multipliers.dot(change[1:])

    rises = np.array([rise(np.arange(x.size) == j) for j in is_held.nonzero()[0]])
    if not (rises.size and (rises > 0).all()):
        return is_held & False
    # Where a maximum is tied, the variables may each raise it alone and lower it together.
    return is_held & (abs(rise(is_held) - rises.sum()) < MISMATCH * rises.min())


def _error(problem: Problem, sample: Sample, move: Array) -> Array:
    """Return the outputs' change over a move, less the predicted one. It is tried both ways."""
    for side in move, -move, move / 3:
        side = problem.region.clip(sample.x + side) - sample.x
        outputs = problem.outputs_near(sample, side)
        if np.isfinite(outputs).all():
            break
    outputs[0] -= _known_rise(problem, sample, side)
    return outputs - sample.outputs - sample.change(side)


def _known_rise(problem: Problem, sample: Sample, move: Array) -> float:
    product = problem.known_curvature(sample)
    return 0.0 if product is None else float(move.dot(product(move))) / 2
