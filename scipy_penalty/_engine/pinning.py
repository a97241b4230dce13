"""Find the active limits whose multipliers dwarf the rest of the objective, as a price may."""

import numpy as np

from .._linalg.arrays import largest, room, row_maxima
from .._problem.estimates import Pins
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array
from .._verdict.kkt import row_slacks

STEEP = 1e4  # times the objective's scale: a gradient that leaves a descent too few digits
LEFT = 1e-2  # of that gradient: the most that may remain once the pins have balanced it
ACTIVE = 1e-4  # the relative distance within which a limit may be pinned


def dominant_limits(
    problem: Problem, sample: Sample, multipliers: Array, objective_scale: float
) -> Pins | None:
    """Return the limits that balance a steep gradient; None if it is not steep, or they do not."""
    scales = problem.scales(sample.x)
    steepest = largest(sample.gradient * scales)
    if not steepest > STEEP * objective_scale:
        return None
    least = LEFT * steepest / 10
    lengths = row_maxima(sample.jacobian, scales)
    is_active = row_slacks(problem, sample, multipliers) < ACTIVE * lengths
    multipliers = multipliers * (is_active & (np.abs(multipliers) * lengths > least))
    residual = sample.lagrangian_gradient(multipliers)
    is_held = room(sample.x, residual, problem.lower, problem.upper) < ACTIVE * scales
    variables = is_held & (np.abs(residual) * scales > least)
    is_fixed = variables | (problem.lower == problem.upper)
    if largest(residual * scales * ~is_fixed) > LEFT * steepest or is_fixed.all():
        return None
    limits = np.where(multipliers > 0, problem.row_lower, problem.row_upper)
    return Pins(multipliers, np.where(multipliers != 0, limits, 0.0), variables)
