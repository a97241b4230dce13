"""Find negative curvature among the moves that lead off several limits at no first-order cost.

An eigenvector does not serve there, since it may point outside. The question is one of
copositivity, which is NP-hard, so this is the projected power method from many starts.
"""

from typing import NamedTuple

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


class Spectrum(NamedTuple):
    """A Hessian's eigenvalues, in rising order, and its eigenvectors, as columns."""

    curvatures: Array
    axes: Array

    @property
    def is_indefinite(self) -> bool:
        """Whether it has a negative curvature, as both searches assume."""
        return bool(self.curvatures[0] < -MIN_RELATIVE_CURVATURE * self.curvatures[-1])


def most_concave_inward(spectrum: Spectrum, inward: Array, basis: Array) -> Array | None:
    """Return a z of negative curvature for which no entry of ``basis @ z`` opposes `inward`.

    The columns of `basis` are orthonormal. Return None if none is found.
    """
    curvatures, axes = spectrum
    hessian, edges = (axes * curvatures).dot(axes.T), (inward[:, None] * basis)[inward != 0]
    vectors = np.column_stack([edges.T, axes[:, 0], -axes[:, 0]])
    for _ in range(BOX_ITERATIONS):
        moves = basis.dot(vectors - hessian.dot(vectors) / (2 * np.abs(curvatures).max()))
        moves[inward[:, None] * moves < 0] = 0.0
        vectors = basis.T.dot(moves) / (norm(moves, axis=0) + TINY)
    found = (vectors * hessian.dot(vectors)).sum(axis=0)
    return vectors[:, found.argmin()] if found.min() < 0 else None


def most_concave_in_cone(spectrum: Spectrum, walls: Array) -> Array | None:
    """Return such a z with ``walls @ z >= 0``, which costs far more for each start."""
    curvatures, axes = spectrum
    sizes = np.maximum(np.abs(curvatures), LEAST_WHITENED * np.abs(curvatures).max())
    whitening, signs = axes / np.sqrt(sizes), curvatures / sizes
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
