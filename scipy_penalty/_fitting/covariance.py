"""The covariance of a fit's parameters, along its active constraints."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.linalg import null_space, qr, solve_triangular

from .._fits.slopes import Slopes, taming
from .._linalg.arrays import dense
from .._types import TINY, Array, Mask

DEPENDENT = 1e-7  # a singular value of the unit normals below which one adds nothing to the others
UNCONSTRAINED = 1e-5  # of its terms: a row's change along an idle move that is only its error
INVOLVED = 1e-4  # of such a move: a smaller part in it is only error


@dataclass(frozen=True, slots=True)
class Spread:
    """The covariance at unit variance, in factored form.

    Attributes
    ----------
    moves : ndarray
        Rows of one standard deviation each, so that the covariance is ``moves.T @ moves``.
    idle : ndarray
        The moves, as rows, that neither the data nor the constraints determine.
    """

    moves: Array
    idle: Array

    @property
    def is_undetermined(self) -> Mask:
        return np.count_nonzero(self.idle, axis=0) > 0

    def covariance(self, variance: float) -> Array:
        if variance == np.inf:
            return np.full((self.moves.shape[1],) * 2, np.inf)
        with np.errstate(over="ignore"):  # where a parameter has run off
            matrix = variance * self.moves.T.dot(self.moves)
        matrix[self.is_undetermined], matrix[:, self.is_undetermined] = np.inf, np.inf
        return matrix


def fit_spread(slopes: Slopes, weights: Array, normals: Array, scales: Array) -> Spread:
    """Invert ``Z.T J.T J Z``, where Z spans the moves that keep the active rows as they are."""
    jacobian = weights[:, None] * dense(slopes.jacobian)
    lengths = norm(taming(jacobian, scales)[:, None] * jacobian, axis=0)
    units = np.divide(1.0, lengths, out=scales.copy(), where=lengths > 0)
    idle = _along_rows(slopes.idle / units, normals * units)
    # Any way of holding the idle moves still gives the other parameters the same covariance.
    held = np.vstack([_unit_rows(normals * units), _unit_rows(idle)])
    tangents = null_space(held, DEPENDENT) if len(held) else np.eye(scales.size)
    if not tangents.size:
        return Spread(np.zeros((0, scales.size)), idle * units)
    images = (jacobian * units).dot(tangents)
    # With the heavy rows first, Householder's factors keep the digits of the light ones.
    _, triangle, order = qr(images[np.argsort(-norm(images, axis=1))], mode="raw", pivoting=True)
    moves = solve_triangular(triangle, tangents.T[order], trans="T", check_finite=False)
    return Spread(moves * units, idle * units)


def _along_rows(moves: Array, normals: Array) -> Array:
    """Return the mixtures of these moves that no row objects to."""
    if not (len(moves) and len(normals)):
        return moves
    moves = _unit_rows(moves)
    _, values, mixtures = np.linalg.svd(_unit_rows(normals).dot(moves.T))
    found = mixtures[np.count_nonzero(values > UNCONSTRAINED) :].dot(moves)
    return found * (np.abs(found) > INVOLVED)


def _unit_rows(matrix: Array) -> Array:
    return matrix / (norm(matrix, axis=1, keepdims=True) + TINY)
