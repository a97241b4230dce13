"""Find negative curvature among the moves that lead off several limits at no first-order cost.

An eigenvector does not serve there, since it may point outside. The question is one of
copositivity, which is NP-hard, so this is the projected power method from many starts.
"""

import numpy as np
from numpy.linalg import norm

from .._compat import nnls
from .._types import TINY, Array

MIN_RELATIVE_CURVATURE = 1e-10  # of the largest: less is rounding
BOX_ITERATIONS, CONE_ITERATIONS = 60, 15
LEAST_WHITENED = 1e-4  # of the largest curvature: what a smaller one counts as in the metric
MAX_CONE_WORK = 2e7  # starts times the cube of the size, beyond the first few starts
MIN_CONE_STARTS = 4
VANISHED = 1e-8  # of a unit vector: what is left after a projection onto the cone's tip


def is_indefinite(hessian: Array) -> bool:
    """Return whether it has a negative eigenvalue, as both searches assume."""
    spectrum = np.linalg.eigvalsh(hessian)
    return bool(spectrum[0] < -MIN_RELATIVE_CURVATURE * spectrum[-1])


def most_concave_inward(hessian: Array, inward: Array, basis: Array) -> Array | None:
    """Return a z of negative curvature for which no entry of ``basis @ z`` opposes `inward`.

    The columns of `basis` are orthonormal. Return None if none is found.
    """
    spectrum, axes = np.linalg.eigh(hessian)
    edges = (inward[:, None] * basis)[inward != 0]
    vectors = np.column_stack([edges.T, axes[:, 0], -axes[:, 0]])
    for _ in range(BOX_ITERATIONS):
        moves = basis.dot(vectors - hessian.dot(vectors) / (2 * np.abs(spectrum).max()))
        moves[inward[:, None] * moves < 0] = 0.0
        vectors = basis.T.dot(moves) / (norm(moves, axis=0) + TINY)
    curvatures = (vectors * hessian.dot(vectors)).sum(axis=0)
    return vectors[:, curvatures.argmin()] if curvatures.min() < 0 else None


def most_concave_in_cone(hessian: Array, walls: Array) -> Array | None:
    """Return such a z with ``walls @ z >= 0``, which costs far more for each start."""
    spectrum, axes = np.linalg.eigh(hessian)
    sizes = np.maximum(np.abs(spectrum), LEAST_WHITENED * np.abs(spectrum).max())
    whitening, signs = axes / np.sqrt(sizes), spectrum / sizes
    normals = walls.dot(whitening)
    normals = normals[norm(walls, axis=1) > VANISHED * norm(walls, axis=1).max()]
    normals /= norm(normals, axis=1, keepdims=True) + TINY
    concave = np.eye(signs.size)[signs < 0]
    starts = [*np.stack([concave, -concave], axis=1).reshape(-1, signs.size), *normals]
    count = max(int(MAX_CONE_WORK / (signs.size**2 * max(len(normals), 1))), MIN_CONE_STARTS)
    for vector in starts[:count]:
        for _ in range(CONE_ITERATIONS):
            vector = _onto_cone(vector - signs * vector / 2, normals)
            if not (length := norm(vector)) > VANISHED:
                break
            vector = vector / length
        else:
            if signs.dot(vector**2) < -LEAST_WHITENED:
                return whitening.dot(vector)
    return None


def _onto_cone(vector: Array, normals: Array) -> Array:
    if not (normals.dot(vector) < 0).any():
        return vector
    try:
        return vector + nnls(normals.T, -vector, maxiter=10 * normals.size)[0].dot(normals)
    except RuntimeError:  # it cycled
        return 0.0 * vector
