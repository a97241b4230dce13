"""Test whether the differences behind a success can be believed."""

from .._linalg.arrays import dot
from .._problem.knowledge.scales import learn_scales_from_curvature
from .._problem.points import nearby_move
from .._problem.problem import Problem
from .outcome import Outcome

CHECK_STEP = 1e-4  # far longer than a difference step, and than float32's rounding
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
