"""Recognise a point that only seems stationary because scales have shrunk with a square root.

Beside a bound at which a row's slope is infinite, a variable's scale follows its distance from
there. So do those of the variables that the row ties to it, and all their residuals seem small.
"""

import numpy as np

from .._linalg.arrays import inward, irregular, largest
from .._types import Array
from .lines import Lagrangian

MAX_SHRUNK_SCALE = 1e-5  # of the longest: one that may have followed a root down to its bound
MAX_ROOT_GAP = 10.0  # times that scale: the distance from the bound
MIN_PULL = 1e-4  # of a residual's terms: what they must leave unbalanced
ROOT_REACHES = 1e2, 1e4  # times the scales
ROOT_POWERS = 0.2, 0.8


def is_pulled_off_root(lagrangian: Lagrangian) -> bool:
    """Return whether the rows or the objective pull such a variable off its bound."""
    problem, sample, scales = lagrangian.problem, lagrangian.sample, lagrangian.scales
    if not (sample.rows.size and (is_shrunk := scales < MAX_SHRUNK_SCALE * largest(scales)).any()):
        return False
    gaps = np.minimum(sample.x - problem.lower, problem.upper - sample.x)
    is_shrunk &= gaps < MAX_ROOT_GAP * scales
    signs = inward(sample.x, problem.lower, problem.upper) * is_shrunk
    # On such scales the slopes' error bars would excuse anything, so they do not count.
    terms = np.abs(sample.gradient) + abs(sample.jacobian).T.dot(np.abs(lagrangian.multipliers))
    if not (-signs * lagrangian.gradient > MIN_PULL * terms).any():
        return False
    # The longer of those scales belong to variables that enter in straight lines, and hide a root.
    middle = np.sqrt(scales[is_shrunk].min()) * np.sqrt(scales[is_shrunk].max())
    return _has_root(lagrangian, signs * scales * irregular(signs.size) * (scales < 2 * middle))


def _has_root(lagrangian: Lagrangian, move: Array) -> bool:
    """Return whether a row grows as a square root does, over long multiples of a move."""
    near, far = (lagrangian.probe(t * move).rows - lagrangian.sample.rows for t in ROOT_REACHES)
    powers = np.log(far / near) / np.log(ROOT_REACHES[1] / ROOT_REACHES[0])
    has_room = lagrangian.room(move) > ROOT_REACHES[1]
    return has_room and bool(((ROOT_POWERS[0] < powers) & (powers < ROOT_POWERS[1])).any())
