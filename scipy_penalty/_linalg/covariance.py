"""A covariance matrix from independent moves, some of which nothing determines."""

import numpy as np

from .._types import Array, Mask


def covariance_of(moves: Array, is_undetermined: Mask) -> Array:
    """Return that for moves of one standard deviation, as rows, with inf for these variables."""
    covariance = moves.T.dot(moves)
    covariance[is_undetermined], covariance[:, is_undetermined] = np.inf, np.inf
    return covariance
