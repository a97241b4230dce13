"""Look for a way out of the apex of a cone such as ``t² >= x @ x``, where a row has no slope.

A huge multiplier makes any point there look stationary. But a section of the cone, a little way
off, is a regular problem. A few projected gradient steps on it show whether the cone leads down.
"""

import numpy as np

from .._linalg.arrays import centred, dense, irregular, largest
from .._linalg.least_distance import least_distance
from .._problem.sample import Sample
from .._types import TINY, Array
from .lines import Lagrangian
from .newton import LowerPoints

DISTANCE = 1e-2  # of the variables' scales: that of the section from the apex
MAX_VARIABLES = 200
UNIT_DECAY = 0.7  # the most by which a variable's unit shrinks in a step
# Of those units: how far each step goes down the gradient. The last only mend the rows.
STEP_LENGTHS = *(0.8 * 0.85 ** np.arange(18)), 0.0, 0.0, 0.0, 0.0
GIVE = 1e-6  # of the linearised rows, which need not agree
INSIDE = 1e-9  # of a row's change over the distance: the margin that is aimed at


def lower_in_cone(lagrangian: Lagrangian, search: LowerPoints) -> Sample | None:
    """Return a lower point from one of a few sections."""
    problem, apex = lagrangian.problem, lagrangian.sample
    if apex.x.size > MAX_VARIABLES:
        return None
    generic, own = irregular(apex.x.size), DISTANCE * lagrangian.scales
    mixed, alike = np.sign(centred(apex.x.size)) * generic, np.full(own.size, np.median(own))
    # A cone has no scales of its own. A round one suits equal units, and a product the offsets.
    for direction, is_round in (generic, True), (generic, False), (-generic, True), (mixed, False):
        units = alike if is_round else own
        near = lagrangian.probe(problem.region.fitted(apex.x, direction * units))
        for length in STEP_LENGTHS:
            is_defined = problem.differentiate_probe(near)
            if not is_defined or (move := _step(lagrangian, near, units, length)) is None:
                break
            near = lagrangian.probe(near.x + move - apex.x)
            if (lower := search.lowest_seen()) is not None:
                return lower
            units = units if is_round else np.maximum(np.abs(near.x - apex.x), UNIT_DECAY * units)
    return None


def _step(lagrangian: Lagrangian, near: Sample, units: Array, length: float) -> Array | None:
    """Return the move nearest to one down the gradient that keeps the rows, and its distance."""
    problem, identity = lagrangian.problem, np.eye(units.size)
    slopes, gradient = dense(near.jacobian) * units, near.gradient * units
    sizes = np.linalg.norm(slopes, axis=1) + TINY
    slopes, margins = slopes / sizes[:, None], INSIDE * ~problem.is_equality
    outward = (near.x - lagrangian.sample.x) / units
    normals = np.vstack([outward, slopes, -slopes, identity, -identity])
    gaps = np.concatenate([
        [0.0],
        (near.rows - problem.row_lower) / sizes - margins,
        (problem.row_upper - near.rows) / sizes - margins,
        (near.x - problem.lower) / units,
        (problem.upper - near.x) / units,
    ])  # fmt: skip
    is_near = gaps < np.linalg.norm(outward) + 1
    pull = gradient * (length / (largest(gradient) + TINY))
    soft = int(np.count_nonzero(is_near[: 1 + 2 * sizes.size]))
    found = least_distance(identity, pull, normals[is_near], gaps[is_near], GIVE, 1, soft)
    return None if found is None else found[0] * units
