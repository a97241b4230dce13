"""Find negative curvature among the moves that lead off several bounds at no first-order cost.

An eigenvector does not serve there, since it may point out of the box. The question is one of
copositivity, which is NP-hard, so this is a local search from it and from every edge of the corner.
"""

import numpy as np

from .._types import TINY, Array

MIN_RELATIVE_CURVATURE = 1e-10  # of the largest: less is rounding
ITERATIONS = 60  # of the projected power method


def most_concave_inward(hessian: Array, inward: Array, basis: Array) -> Array | None:
    """Return a vector of negative curvature whose entries do not oppose `inward`, if one is found.

    The orthonormal columns of `basis` span the moves along the active rows.
    """
    spectrum, axes = np.linalg.eigh(hessian)
    if not spectrum[0] < -MIN_RELATIVE_CURVATURE * spectrum[-1]:
        return None
    inward = inward[:, None]
    edges = np.diag(inward[:, 0])[:, inward[:, 0] != 0]
    vectors = np.column_stack([edges, axes[:, 0], -axes[:, 0]])
    for _ in range(ITERATIONS):
        vectors = vectors - hessian.dot(vectors) / (2 * np.abs(spectrum).max())
        vectors = basis.dot(basis.T.dot(vectors))
        vectors[inward * vectors < 0] = 0.0
        vectors /= np.linalg.norm(vectors, axis=0) + TINY
    curvatures = (vectors * hessian.dot(vectors)).sum(axis=0)
    return vectors[:, curvatures.argmin()] if curvatures.min() < 0 else None
