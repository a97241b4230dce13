"""Test whether the differences behind a success can be believed."""

import numpy as np

from .._linalg.arrays import dot, largest
from .._problem.noise import QUIETER
from .._problem.points import nearby_move
from .._problem.problem import Problem
from .._problem.sizes import SMALL
from .outcome import Outcome

CHECK_STEP = 1e-4  # far longer than a difference step, and than float32's rounding
CHECK_MISMATCH = 1e-2  # of the objective's scale; far more than smooth functions show
SHARP_BEND = 1e6  # a relative curvature that shows a variable near zero to be in small units


def differences_mislead(problem: Problem, outcome: Outcome) -> bool:
    """Return whether the differences missed an entry, or suit neither the noise nor the units."""
    sample, scale = outcome.sample, outcome.objective_scale
    sizes = problem.sizes(sample.x)
    if sum(each.widen_pattern(sample.x, sizes) for each in problem.differences.values()):
        return True
    if problem.is_sharpened:
        return False
    if outcome.hessian is not None:
        curvatures = outcome.hessian.diagonal()
        if largest(curvatures * sizes * sizes) > SHARP_BEND * scale:
            natural = np.maximum(np.sqrt(scale / curvatures), np.abs(sample.x))
            if np.count_nonzero(small := natural < SMALL * sizes):
                problem.usual_sizes = np.where(small, natural, problem.usual_sizes)
                problem.typical = np.minimum(problem.typical, problem.usual_sizes)
                return True
    move = nearby_move(problem, sample.x, CHECK_STEP * sizes)
    slope = dot(sample.gradient, move) - dot(outcome.multipliers, sample.jacobian.dot(move))
    allowed = CHECK_MISMATCH * CHECK_STEP * scale * sizes.size**0.5
    whole = outcome.lagrangian_change(problem, move)
    if not abs(whole - slope) > allowed:
        return False
    half = outcome.lagrangian_change(problem, move / 2)
    return abs(4 * half - whole - slope) > allowed  # in this mixture the curvature cancels


def noise_has_fallen(problem: Problem, outcome: Outcome) -> bool:
    """Measure the noise again, and return whether the differences' steps were far too long for it.

    A singularity, such as that of ``x log x`` at a bound, looks like noise only from nearby.
    """
    assumed = {
        f: f.precision for f in problem.differences if f.precision > QUIETER * f.best_precision
    }
    if not (assumed and problem.is_noisy):
        return False
    problem.sharpen(outcome.sample.x)
    return any(function.precision < earlier for function, earlier in assumed.items())
