"""Test whether the variables' sizes behind a success can be believed."""

import numpy as np

from .._linalg.arrays import largest, room
from .._problem.derivatives.stencil import SIGNIFICANT
from .._problem.knowledge.kinks import learn_kinks_at
from .._problem.knowledge.noise import GROWTHS, WIDE_SPAN, learn_noise
from .._problem.knowledge.scales import SMALL
from .._problem.knowledge.survey import (
    FAR,
    grow_sizes,
    has_far_variables,
    shrink_far_variables,
    survey_scales,
)
from .._problem.points import nearby_move
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import ROUNDING, Array, Mask
from .outcome import Outcome

IDLE = 1e-5  # of the objective's scale: a variable that changes it by less would pass anywhere
TESTS = 10  # values, among which the variables in doubt are shared
SHARP_BEND = 1e3  # times that scale, over a move of a variable's size
FAINT = 1e-2  # of that scale: a response to a variable that the test barely sees
UNBALANCED = 3e-3  # of its terms: a residual that is small only because they are
UNEXCUSED = 1e-5  # a relative residual above this has passed on an allowance
STRIDES = 1.0, 10.0, 1e2, 1e3  # times a size; each is tried only if the last drew no response
INFLATED, INFLATED_AT_KINK = 100.0, 10.0  # a scale this far above all that the solve has changed


def sizes_mislead(problem: Problem, outcome: Outcome, start: Sample) -> bool:
    """Return whether some sizes were wrong enough to loosen the test, and have been corrected."""
    if _were_too_small(problem, outcome) or _hid_behind_a_kink(problem, outcome, start):
        return True
    if problem.differences:
        return _were_faint(problem, outcome, start) or _were_blind(problem, outcome.sample, start)
    if _were_too_large(problem, outcome, start):
        return True
    return outcome.measured.kink is not None and _were_faint(problem, outcome, start)


def _were_too_small(problem: Problem, outcome: Outcome) -> bool:
    """Restore the size of variables that were shrunk until nothing responds. Return if any was.

    Variables that lie near zero together, in a row of their own, look as if in small units. Then
    no slope counts for much, and their difference steps may be too short to show one.
    """
    known, sample = problem.known, outcome.sample
    if known.typical is known.default:
        return False
    sizes, least = problem.sizes(sample.x), IDLE * outcome.objective_scale
    is_idle = (sizes < SMALL * known.default) & (_terms(sample, outcome) * sizes < least)
    is_idle &= _responses(problem, outcome, is_idle, sizes)[0] < least
    if is_idle.any():
        known.restore_sizes(is_idle)
    return bool(is_idle.any())


def _were_faint(problem: Problem, outcome: Outcome, start: Sample) -> bool:
    """Enlarge variables in huge units until the Lagrangian responds to them. Return whether any."""
    x, rough = outcome.sample.x, outcome.measured.roughness
    is_faint = _faint_variables(problem, outcome, start)
    if not np.count_nonzero(is_faint):
        return False
    lost = ROUNDING * abs(outcome.sample.value) + (rough.gain if rough else 0.0)
    sizes, strides = problem.sizes(x), np.ones(x.size)
    for stride in STRIDES:
        changes, breaks = _responses(problem, outcome, is_faint, stride * sizes)
        strides[changes > lost] = stride
        is_faint &= (changes < FAINT * outcome.objective_scale + lost) & ~breaks
    return grow_sizes(problem, x, strides)


def _faint_variables(problem: Problem, outcome: Outcome, start: Sample) -> Mask:
    """Return those whose slopes may have passed only because they are small beside the allowances.

    So it is with an intercept in dollars that starts at zero.
    """
    sample, measured, scale = outcome.sample, outcome.measured, outcome.objective_scale
    sizes, terms = problem.sizes(sample.x), _terms(sample, outcome)
    residual = sample.gradient - sample.jacobian.T.dot(outcome.multipliers)
    unseen = measured.roughness.slope_noise if measured.roughness else 0.0
    doubt = np.abs(residual) * (room(sample.x, residual, problem.lower, problem.upper) > sizes)
    doubt += unseen * (np.abs(residual) < SIGNIFICANT * unseen)
    if measured.kink is None:
        doubt *= (doubt * sizes > UNEXCUSED * scale) & (sizes < FAR * problem.known.typical)
    else:
        terms += measured.kink.spread
    return (doubt > UNBALANCED * terms) & (
        np.maximum(terms, _terms(start, outcome)) * sizes < FAINT * scale
    )


def _hid_behind_a_kink(problem: Problem, outcome: Outcome, start: Sample) -> bool:
    """Shrink far variables if the scale dwarfs the descent: among kinks, no survey sees a bend."""
    sample, kink = outcome.sample, outcome.measured.kink
    if kink is None or not has_far_variables(problem, sample.x) or problem.known.origin is not None:
        return False
    if is_inflated := outcome.objective_scale > INFLATED_AT_KINK * abs(start.value - sample.value):
        shrink_far_variables(problem, sample.x)
    return is_inflated


def _were_blind(problem: Problem, sample: Sample, start: Sample) -> bool:
    """Enlarge the sizes until an objective that has never changed does so. Return whether it did.

    A profit in cents may need far longer moves. But such an objective is usually a constant, and
    the constraints may not bear those moves, so they are not called.
    """
    if sample.value != start.value or sample.gradient.any() or problem.objective.jac is not None:
        return False

    def changes(factor: float) -> bool:
        x = sample.x + nearby_move(problem, sample.x, factor * WIDE_SPAN * problem.sizes(sample.x))
        change = problem.region.values(problem.objective, x).item() - sample.value
        return change < 0 or (change > 0 and sample.value != 0)  # a loss of zero is a true minimum

    if problem.known.is_rough or problem.known.is_surveyed or not changes(GROWTHS[-1]):
        return False
    if has_grown := grow_sizes(problem, sample.x, next(filter(changes, GROWTHS[:-1]), GROWTHS[-1])):
        learn_noise(problem, sample.x, only_if_rough=True)
    return has_grown


def _were_too_large(problem: Problem, outcome: Outcome, start: Sample) -> bool:
    """Survey far variables at any sign that a distant origin has inflated the objective's scale.

    On too large a scale, a bend looks sharp, or like a kink. With differences the first test of
    the solve has shown that.
    """
    sample, hessian, scale = outcome.sample, outcome.hessian, outcome.objective_scale
    if hessian is None or not has_far_variables(problem, sample.x):
        return False
    kink = outcome.measured.kink
    if kink is not None and kink.outputs and not _is_irregular(problem, sample):
        shrink_far_variables(problem, sample.x)
        return True
    is_suspect = (
        kink is not None
        or scale > INFLATED * abs(start.value - sample.value)
        or largest(hessian.diagonal() * problem.sizes(sample.x) ** 2) > SHARP_BEND * scale
    )
    return is_suspect and survey_scales(problem, sample, start.x)


def _is_irregular(problem: Problem, sample: Sample) -> bool:
    return learn_kinks_at(problem, sample) or problem.known.is_irregular


def _terms(sample: Sample, outcome: Outcome) -> Array:
    """Return the sum of the magnitudes that make up each entry of the Lagrangian's gradient."""
    return np.abs(sample.gradient) + abs(sample.jacobian).T.dot(np.abs(outcome.multipliers))


def _responses(
    problem: Problem, outcome: Outcome, doubted: Mask, lengths: Array
) -> tuple[Array, Mask]:
    """Move these variables, in a few groups. Return how much each changes the Lagrangian.

    One that has no slope because it is at a true minimum does change it. With the changes comes
    whether each move plainly broke a row.
    """
    changes, breaks = np.zeros(doubted.size), np.zeros(doubted.size, dtype=bool)
    if not doubted.any():
        return changes, breaks
    sample, groups = outcome.sample, np.cumsum(doubted) % TESTS
    move = nearby_move(problem, sample.x, lengths)
    plain = problem.violations(sample.rows) + FAINT * sample.terms(problem.sizes(sample.x))[1:]
    for group in np.unique(groups[doubted]):
        members = doubted & (groups == group)
        near = problem.evaluate(problem.region.clip(sample.x + move * members))
        changes[members] = abs(outcome.change_to(near))
        breaks[members] = (problem.violations(near.rows) > plain).any()
    return changes, breaks
