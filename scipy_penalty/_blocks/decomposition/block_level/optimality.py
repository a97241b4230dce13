"""How near a block is to its minimum, on the scale of the whole problem.

The engine cannot see that scale from inside one block, so its own test will not do.
"""

import numpy as np

from ...._linalg.arrays import largest, row_maxima
from ...._problem.sample import Sample
from ...._types import EPSILON, TINY, Array, Mask
from .subproblem import Subproblem

STEPPABLE = 3e-7  # the most noise in a gradient at which a step still passes its line search
ROW_ROUNDING = 100 * EPSILON  # of a row's terms: a violation that no step could remove


def is_solved(sub: Subproblem, sample: Sample, multipliers: Array, strictness: float = 1.0) -> bool:
    """Return whether the KKT residuals are within `strictness` times the sweep's tolerance."""
    problem, request, z = sub.problem, sub.request, sample.x
    forces, rooms = _forces_and_rooms(sub, sample, multipliers)
    noise = gradient_noise(sub, z)
    reach = row_maxima(sample.jacobian, np.minimum(sub.sizes, 1.0)) + TINY
    rounding = ROW_ROUNDING * (np.abs(sample.jacobian) @ np.abs(z))
    errors = (
        np.minimum(forces, rooms) - np.maximum(strictness * noise, noise - STEPPABLE),
        (problem.violations(sample.rows) - rounding) / reach,
        np.abs(multipliers * off_limits(sub, sample, multipliers)) / request.scale,
    )
    return all(error.max(initial=0.0) <= strictness * request.tolerance for error in errors)


def gradient_noise(sub: Subproblem, z: Array) -> Array:
    """Return the error to allow in each entry of the gradient, in the tolerance's units."""
    own, sizes = sub.own_at(z, derivatives=True), sub.sizes[: sub.n]
    slope = max(largest(own.gradient * sizes), sub.request.scale)
    noise = np.full(z.size, sub.error.relative * slope)
    noise[: sub.n] += sub.error.per_value * abs(own.value) * sizes / sub.own.scales(own.x)
    return sub.request.noise_margin * noise / sub.request.scale


def off_limits(sub: Subproblem, sample: Sample, multipliers: Array) -> Array:
    """Return how far each row is from the limit that its multiplier belongs to."""
    limits = np.where(multipliers > 0, sub.problem.row_lower, sub.problem.row_upper)
    return np.where(multipliers != 0, sample.rows - limits, 0.0)


def active_set(sub: Subproblem, sample: Sample, multipliers: Array) -> tuple[Mask, Mask]:
    """Return the active rows and the held variables: those with more force on them than room.

    After an inexact solve, neither a multiplier nor a distance is exactly zero.
    """
    problem, scale = sub.problem, sub.request.scale
    reach = row_maxima(sample.jacobian, sub.sizes) + TINY
    gaps = np.abs(off_limits(sub, sample, multipliers))
    is_active = np.abs(multipliers) * reach / scale > gaps / reach
    forces, rooms = _forces_and_rooms(sub, sample, multipliers)
    is_held = (forces > rooms) | (problem.lower == problem.upper)
    return is_active | problem.is_equality, is_held[: sub.n]


def _forces_and_rooms(sub: Subproblem, sample: Sample, multipliers: Array) -> tuple[Array, Array]:
    """Return the Lagrangian's slope in each variable, and the distance downhill to a bound."""
    slopes = sample.gradient - multipliers @ sample.jacobian
    rooms = np.where(slopes > 0, sample.x - sub.problem.lower, sub.problem.upper - sample.x)
    return np.abs(slopes) * sub.sizes / sub.request.scale, rooms / sub.sizes
