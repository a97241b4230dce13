"""Test whether the differences behind a success can be believed."""

import numpy as np

from .._linalg.arrays import dot
from .._problem.knowledge.scales import learn_scales_from_curvature
from .._problem.points import nearby_move
from .._problem.problem import Problem
from .._problem.sample import Sample
from .outcome import Outcome

CHECK_STEP = 1e-4  # far longer than a difference step, and than float32's rounding
PLATEAU_STEP = 0.05
CHECK_MISMATCH = 1e-2  # of the objective's scale; far more than smooth functions show


def differences_mislead(problem: Problem, outcome: Outcome) -> bool:
    """Return whether the differences missed an entry, or suit neither the noise nor the units."""
    sample, scale = outcome.sample, outcome.objective_scale
    sizes = problem.sizes(sample.x)
    if sum(each.widen_pattern(sample.x, sizes) for each in problem.difference_groups):
        return True
    if problem.known.is_measured:
        return False
    if (
        outcome.hessian is not None
        and sample.gradient.any()
        and learn_scales_from_curvature(problem, sample.x, outcome.hessian.diagonal() / scale)
    ):
        return True
    move = nearby_move(problem, sample.x, CHECK_STEP * sizes)
    slope = dot(sample.gradient, move) - dot(outcome.multipliers, sample.jacobian.dot(move))
    allowed = CHECK_MISMATCH * CHECK_STEP * scale * sizes.size**0.5
    whole = outcome.lagrangian_change(problem, move)
    if not abs(whole - slope) > allowed:
        return False
    half = outcome.lagrangian_change(problem, move / 2)
    return abs(4 * half - whole - slope) > allowed  # in this mixture the curvature cancels


def look_off_a_plateau(problem: Problem, outcome: Outcome, start: Sample) -> None:
    """Evaluate either way along variables whose differences never changed the objective.

    They may be steps of a table or a tree. The Judge then sees any lower value that is found.
    """
    sample = outcome.sample
    is_blind = (sample.gradient == 0) & (start.gradient == 0) & (problem.lower < problem.upper)
    if problem.objective.jac is not None or not np.count_nonzero(is_blind) or is_blind.all():
        return
    is_blind &= abs(sample.jacobian).T.dot(np.abs(outcome.multipliers)) == 0
    if np.count_nonzero(is_blind):
        move = nearby_move(problem, sample.x, PLATEAU_STEP * problem.sizes(sample.x)) * is_blind
        if problem.evaluate(sample.x + move).value > sample.value:
            problem.evaluate(problem.region.clip(sample.x - move))
