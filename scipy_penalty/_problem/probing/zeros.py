"""Tell variables that are zero from those that are merely in small units, and a value likewise."""

import numpy as np

from ..._linalg.arrays import largest
from ..._types import EPSILON, Array, Mask
from ..points import nearby_move
from ..problem import Problem
from ..sample import Sample

MAX_SMALL_SHARE = 1e-2  # of its scale: a magnitude that may be a sign of small units
MAX_OVERRATING = 500.0  # times the objective's size: its change over a scale that is left as it is
MAX_TINY_VALUE = 1e-2  # below which a value is not taken to be in units of 1
MAX_TINY_WITH_SLOPES = 1e-7  # the same, where no difference step rests on the scales
SIZING_MOVE = 0.1  # of the variables' magnitudes or scales
MAX_LEFT_AT_ZERO = 1e-6  # of a value, or of a row's terms, once the small variables are zero
RUNG_RATIO, MAX_RUNGS = 1e3, 7  # of the ever shorter moves from there
MAX_CROOKEDNESS = 0.5  # the relative difference between two of their secants that are alike


def overrated_size(problem: Problem, sample: Sample) -> float | None:
    """Return the objective's size, if the scales of small variables change it by far more.

    The size of a tiny objective is its value, or its change over the variables' own magnitudes.
    """
    x, scales, size = sample.x, problem.scales(sample.x), abs(sample.value)
    is_small = (np.abs(x) < MAX_SMALL_SHARE * scales) & (problem.lower < problem.upper)
    if not is_small.any() or problem.estimates.jump:
        return None
    steepest = largest(sample.gradient * scales * is_small)
    if size < (MAX_TINY_VALUE if problem.differences else MAX_TINY_WITH_SLOPES):
        size = max(size, _change(problem, sample, np.where(is_small, np.abs(x), scales)))
        if size < MAX_TINY_VALUE:
            size = _tiny_size(problem, sample, is_small, size)
        if size < MAX_TINY_VALUE:
            steepest = max(steepest, _change(problem, sample, scales * is_small))
            return size if steepest > MAX_OVERRATING * size else None
    size = max(abs(sample.value), 1.0)
    return size if problem.objective.jac is None and steepest > MAX_OVERRATING * size else None


def _change(problem: Problem, sample: Sample, lengths: Array) -> float:
    """Return the objective's over these lengths, if all that a short move shows were curvature."""
    near = problem.probe(sample.x + nearby_move(problem, sample.x, SIZING_MOVE * lengths))
    return float(np.nan_to_num(abs(near.value - sample.value))) / SIZING_MOVE**2


def _tiny_size(problem: Problem, sample: Sample, is_small: Mask, size: float) -> float:
    """Return this size, unless the small variables can be dropped. A true zero's is infinite."""
    zero = problem.probe(problem.region.clip(np.where(is_small, EPSILON, 1.0) * sample.x))
    allowed = problem.violations(sample.rows) + MAX_LEFT_AT_ZERO * sample.terms(sample.x)[1:]
    is_feasible = (problem.violations(zero.rows) <= allowed).all()
    vanishes = is_feasible and abs(zero.value) <= MAX_LEFT_AT_ZERO * abs(sample.value)
    if not (vanishes or zero.value == sample.value):
        return size
    found = _size_at_zero(problem, zero, problem.scales(sample.x) * is_small)
    return found if vanishes else max(size, found if found < np.inf else 0.0)


def _size_at_zero(problem: Problem, zero: Sample, lengths: Array) -> float:
    """Return the change at which a steep objective turns straight; infinite if it never does.

    The energy of a spring under a load does, at the length by which the load stretches it.
    """
    move, changes = nearby_move(problem, zero.x, SIZING_MOVE * lengths), []
    for share in RUNG_RATIO ** -np.arange(MAX_RUNGS):
        changes.append(problem.probe(zero.x + share * move).value - zero.value)
        if not changes[-1]:
            break
        if len(changes) > 1 and abs(changes[-2] / (RUNG_RATIO * changes[-1]) - 1) < MAX_CROOKEDNESS:
            return abs(changes[-2]) * RUNG_RATIO**0.5 if len(changes) > 2 else np.inf
    return np.inf
