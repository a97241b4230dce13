"""Test a differenced gradient against one longer move, and find out why if it fails.

A smooth, well-scaled problem passes at the cost of that one value.
"""

import numpy as np

from ..._linalg.arrays import largest
from ..._types import Array, Mask
from ..points import differentiated, nearby_move
from ..problem import Problem
from ..sample import Sample
from .kinks import learn_kinks_at
from .noise import WIDE_SPAN, learn_noise
from .scales import learn_scales
from .survey import has_far_variables, survey_scales

TEST_MOVE = 1e-4  # relative: far longer than a difference step, far shorter than a variable's size
STEP_MOVE = 2e-8
ROUGH = 0.05  # of the predicted change over that: an error that only noise can cause
SHARP = 1e-5  # over the test move: what a unit change on a scale of 1e-2 would bend by
LONG_MOVE = 1e-2
WELL_ABOVE = 30.0  # standard deviations
TESTS = 2
MISMATCH = 3e-3  # of the predicted change; curvature on the scale of the sizes explains 1e-4
FORWARD_ERROR = 1e-11  # of a value: what its rounding does to the prediction
CURVED = (0.03, 0.3)  # what half the move leaves of an error of the second to fifth order


def start_at(problem: Problem, x: Array) -> Sample | None:
    """Return the sample at x, with derivatives that suit the units it shows; None if undefined."""
    sample = differentiated(problem, x)
    if sample is not None and learn_scales(problem, sample) and problem.differences:
        return sample if problem.differentiate(sample) else None
    return sample


def examined(problem: Problem, x: Array, keeps_sizes: bool = False) -> Sample | None:
    """Do the same at the first point of a solve, having tested for noise and for wrong sizes.

    With `keeps_sizes`, only a survey may change them.
    """
    if (sample := (differentiated if keeps_sizes else start_at)(problem, x)) is None:
        return None
    known = problem.known
    for _ in range(TESTS):  # new sizes give new steps, which may show noise for the first time
        if known.is_noisy:  # by its dtype
            learn_noise(problem, x)
        elif not (problem.differences and _learns_from_a_test(problem, sample)):
            break
        if known.is_rough and has_far_variables(problem, x) and survey_scales(problem, sample):
            learn_noise(problem, x)
        if problem.differences and not problem.differentiate(sample):
            return None
        if known.is_measured:
            break
    return None if sample.value in known.failures.values else sample


def shows_infeasibility(problem: Problem, sample: Sample) -> bool:
    """Return whether a violation is well above the noise, with a Jacobian that can be believed."""
    known, violations = problem.known, problem.violations(sample.rows)
    if not (violations > WELL_ABOVE * problem.per_row(known.noise)).any():
        return False
    if known.is_rough or not problem.differences:
        return True
    # Between small jumps a function is smooth, but its slopes there say nothing of a longer move.
    move = nearby_move(problem, sample.x, LONG_MOVE * problem.sizes(sample.x))
    whole, half, quarter = [_error(problem, sample, move / k)[1:] for k in (1, 2, 4)]
    is_off = np.abs(whole) > ROUGH * sample.terms(move)[1:] + MISMATCH * LONG_MOVE * violations
    is_regular = (half * whole > 0) & (np.abs(half) <= 0.6 * np.abs(whole))
    is_regular &= np.abs(quarter) <= 0.6 * np.abs(half)
    return not (is_off & ~is_regular & (violations > 0)).any()


def _learns_from_a_test(problem: Problem, sample: Sample) -> bool:
    """Return whether the test failed, and the scales or the noise were measured for that."""
    x, sizes = sample.x, problem.sizes(sample.x)
    move = nearby_move(problem, x, TEST_MOVE * sizes)
    error, terms = _error(problem, sample, move), sample.terms(move)
    rounding = FORWARD_ERROR * (np.abs(sample.outputs) + sample.terms(x))
    is_off = np.abs(error) > MISMATCH * terms + rounding
    is_suspect = _is_rounded(problem, sample, (terms == 0) & (error == 0))
    if np.count_nonzero(is_off) and not is_suspect:
        shares = (_error(problem, sample, move / 2) / error)[is_off]
        if ((CURVED[0] < shares) & (shares < CURVED[1])).all():
            if is_off[0]:
                problem.known.note_first_bend(move, float(error[0]))
            return _survey_if_due(problem, sample, error * is_off)
        # Over a move as short as a difference step, no scale is small enough to explain an error.
        move = nearby_move(problem, x, STEP_MOVE * sizes)
        is_off &= np.abs(_error(problem, sample, move)) >= ROUGH * sample.terms(move)
        if not is_off.any() and survey_scales(problem, sample, is_sharp=True):
            return True
        is_suspect = not learn_kinks_at(problem, sample)
    if not is_suspect:
        return False
    learn_noise(problem, x, only_if_rough=True)
    return problem.known.is_measured


def _survey_if_due(problem: Problem, sample: Sample, bends: Array) -> bool:
    """Survey the scales, unless the bends show only that the start is near a turning point."""
    least = 0.0 if has_far_variables(problem, sample.x) else SHARP
    return largest(bends) > least and survey_scales(problem, sample)


def _is_rounded(problem: Problem, sample: Sample, is_level: Mask) -> bool:
    """Return whether outputs that the test move left as they were change over a long one."""
    if not np.count_nonzero(is_level):
        return False
    move = nearby_move(problem, sample.x, WIDE_SPAN * problem.sizes(sample.x))
    errors = np.nan_to_num(_error(problem, sample, move))
    if is_level[0] and not errors[0]:
        problem.known.failures.note_constant(sample.value)
    return largest(errors[is_level]) > 0


def _error(problem: Problem, sample: Sample, move: Array) -> Array:
    """Return the outputs' change over a move, less the predicted one. It is tried both ways."""
    for side in move, -move, move / 3:
        near = problem.evaluate(problem.region.clip(sample.x + side))
        outputs = problem.known.failures.screened_near(sample.outputs, near.outputs[None])[0]
        if np.isfinite(outputs).all():
            break
    return outputs - sample.outputs - sample.change(near.x - sample.x)
