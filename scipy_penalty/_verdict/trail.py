"""What a descent's own steps have shown of the curvature, at no cost in calls.

A descent ends on a saddle only if a symmetry keeps it in a subspace, since any part of a step along
a direction of negative curvature grows. So steps that span the tangent space rule a saddle out.
"""

from collections import deque

import numpy as np

from .._types import TINY, Array
from .tangent import TangentSpace

MAX_VARIABLES = 100  # with more, a descent seldom takes enough steps
MIN_SPREAD = 1e-4  # of the steps' directions: the least singular value that is no rounding
MIN_CURVATURE = 1e-3  # of the objective's variation, over a move of one scale
TIED = 1e-7  # the relative difference below which two variables may have moved alike


class Trail:
    """The latest points of a solve."""

    def __init__(self, x0: Array) -> None:
        self._points = deque([x0], maxlen=2 * x0.size + 2 if x0.size <= MAX_VARIABLES else 0)

    def add(self, x: Array) -> None:
        self._points.append(x)

    def spans(self, space: TangentSpace, x: Array, hessian: Array | None, variation: float) -> bool:
        """Return whether the steps to x have explored all of a space.

        A bound can end a step on a symmetric point, so none may touch it, and no two may be tied.
        Steps also end on an inflection in a valley, so the `hessian` they have built may show none.
        """
        is_free = ~space.held
        if len(self._points) <= space.dimension or (space.is_at_bound & is_free).any():
            return False
        sizes = np.sort(np.append(np.abs(x[is_free]), 0.0))
        if (sizes[:-1] >= (1 - TIED) * sizes[1:]).any():
            return False
        moves = (np.array(self._points) - x) * is_free / (space.weights + space.held)
        moves /= np.linalg.norm(moves, axis=1, keepdims=True) + TINY
        basis, spreads, _ = np.linalg.svd(space.project(moves.T), full_matrices=False)
        if np.count_nonzero(spreads > MIN_SPREAD) < space.dimension:
            return False
        if space.dimension < 2 or hessian is None:
            return space.dimension < 2
        basis = space.weights[:, None] * basis[:, : space.dimension]
        least = np.linalg.eigvalsh(basis.T.dot(hessian).dot(basis))[0]
        return bool(least > MIN_CURVATURE * variation)
