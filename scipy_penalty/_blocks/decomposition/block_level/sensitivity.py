"""How a block's minimum bends as its copies move: the second derivative that level 2 needs."""

import numpy as np
from scipy import linalg

from ...._problem.sample import Sample
from ...._types import TINY, Array, Mask
from .subproblem import Subproblem

FLAT = 1e-9  # curvature lent to directions that have none, so that the system can be solved
LOOSE = 3e-14  # the give of an active row, for the same reason when rows are dependent


def hessian_in_copies(sub: Subproblem, joint: Sample, is_active: Mask, is_held: Mask) -> Array:
    """Return the Hessian of the block's minimum in its copies, while the active set holds."""
    request, n, owned = sub.request, sub.n, sub.unit.size
    lent, sizes = request.share.lent, request.sizes[:n]
    coupled, normals = joint.jacobian[:owned], joint.jacobian[owned:][is_active[owned:]]
    hessian = sub.joint_hessian()
    hessian += coupled.T * (request.rows.penalties * is_active[:owned]) @ coupled
    mixed = np.hstack([np.eye(n)[:, lent] * -request.lent.penalties, hessian[:n, n:]])
    free = np.flatnonzero(~is_held)
    units = sizes[free] / request.scale**0.5
    return _curvature_of_minimum(
        np.outer(units, units) * hessian[np.ix_(free, free)],
        units[:, None] * mixed[free],
        linalg.block_diag(np.diag(request.lent.penalties), hessian[n:, n:]),
        normals[:, free] * units,
    )


def _curvature_of_minimum(in_x: Array, mixed: Array, in_w: Array, normals: Array) -> Array:
    """Return the Hessian in w of a quadratic's minimum over x, subject to ``normals @ x = 0``.

    The quadratic's Hessian is ``[[in_x, mixed], [mixed.T, in_w]]``, with x in units that make
    `in_x` of order one. The answer is the Schur complement of the KKT matrix.
    """
    count = len(normals)
    normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + TINY)
    kkt = np.block(
        [[in_x + FLAT * np.eye(len(in_x)), normals.T], [normals, -LOOSE * np.eye(count)]]
    )
    pulls = np.vstack([mixed, np.zeros((count, len(in_w)))])
    try:
        return in_w - pulls.T @ np.linalg.solve(kkt, pulls)
    except np.linalg.LinAlgError:
        return in_w  # as if x could not respond, which overstates the curvature
