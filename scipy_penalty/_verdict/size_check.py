"""Test whether the variables' sizes behind a success can be believed."""

import numpy as np

from .._linalg.arrays import largest
from .._problem.knowledge.kinks import learn_kinks_at
from .._problem.knowledge.scales import SMALL
from .._problem.knowledge.survey import has_far_variables, shrink_far_variables, survey_scales
from .._problem.points import nearby_move
from .._problem.problem import Problem
from .._problem.sample import Sample
from .outcome import Outcome

IDLE = 1e-5  # of the objective's scale: a variable that changes it by less would pass anywhere
TESTS = 10  # values, among which the variables in doubt are shared
SHARP_BEND = 1e3  # times that scale, over a move of a variable's size
INFLATED = 100.0  # a scale this far above all that the solve has changed


def sizes_mislead(problem: Problem, outcome: Outcome, start: Sample) -> bool:
    """Return whether some sizes were wrong enough to loosen the test, and have been corrected."""
    if _were_too_small(problem, outcome):
        return True
    return not problem.differences and _were_too_large(problem, outcome, start)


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


def _were_too_small(problem: Problem, outcome: Outcome) -> bool:
    """Restore the size of variables that were shrunk until nothing responds. Return if any was.

    Variables that lie near zero together, in a row of their own, look as if in small units. Then
    no slope counts for much, and their difference steps may be too short to show one.
    """
    known, sample = problem.known, outcome.sample
    if known.typical is known.default:
        return False
    sizes, least = problem.sizes(sample.x), IDLE * outcome.objective_scale
    terms = np.abs(sample.gradient) + abs(sample.jacobian).T.dot(np.abs(outcome.multipliers))
    is_idle = (sizes < SMALL * known.default) & (terms * sizes < least)
    move, groups = nearby_move(problem, sample.x, sizes), np.cumsum(is_idle) % TESTS
    for group in np.unique(groups[is_idle]):  # at a true minimum in small units, a move shows
        members = is_idle & (groups == group)
        is_idle[members] = abs(outcome.lagrangian_change(problem, move * members)) < least
    if is_idle.any():
        known.restore_sizes(is_idle)
    return bool(is_idle.any())
