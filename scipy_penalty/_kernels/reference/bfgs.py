"""The dense BFGS update."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from ..._types import Array, Matrix
from .arrays import dot

DAMPING = 0.2  # Powell's: one update cuts the curvature along a step by at most this factor
FIRST_SCALING, MOST_SCALING = 1e-2, 1e6  # the factors that the first step may apply to a guess
LEAST_SCALING = 0.2  # the least that a later step may apply
CONCAVE_SCALING = 0.35  # the factor after a step that found no positive curvature
CONJUGATE_PAIRS = 20
CONJUGATE_DAMPING = 0.01  # a step that agrees with the earlier ones is trusted further
ASYMMETRY = 1e-2  # of the measured curvatures, beyond which they are not of one quadratic
LEAST_NEW = 1e-4  # the share of a step's curvature that must lie in a new direction


def gradient_change(
    gradients: tuple[Array, Array], jacobians: tuple[Matrix, Matrix], multipliers: Array
) -> Array:
    """Return the change of ``g - J.T @ multipliers``, from the first g and J to the second."""
    return gradients[1] - gradients[0] - multipliers @ (jacobians[1] - jacobians[0])


def damped(change: Array, bent: Array, measured: float, assumed: float) -> tuple[Array, float]:
    """Blend the gradient change with the assumed one until its curvature is positive enough."""
    if measured >= DAMPING * assumed:
        return change, measured
    share = (1 - DAMPING) * assumed / (assumed - measured)
    return share * change + (1 - share) * bent, DAMPING * assumed


class Bfgs:
    """Damped, self-scaling BFGS that keeps earlier secant conditions while they agree.

    While the Lagrangian behaves like one quadratic, each step is first made conjugate to the
    earlier ones. The update then disturbs nothing that they taught, as with exact line searches,
    and the self-scaling touches only the directions that are still unexplored.

    Attributes
    ----------
    matrix : ndarray
        The estimate, which is changed in place. It starts as a copy of the given one, which
        `is_inherited` from an earlier solve or else only a guess.
    """

    def __init__(self, matrix: Array, is_inherited: bool) -> None:
        self.matrix, size = np.array(matrix, dtype=float, order="C"), len(matrix)
        self._is_fresh, self._is_inherited = not is_inherited, is_inherited
        # The conjugate pairs (s, y) as rows, normalised so that s @ y = 1.
        self._room, self._count = min(size, CONJUGATE_PAIRS), 0
        self._moves, self._changes = np.empty((self._room, size)), np.empty((self._room, size))

    def update(self, move: Array, change: Array) -> None:
        """Learn from a move and the change of the gradient along it."""
        measured, matrix, count = dot(move, change), self.matrix, self._count
        if self._is_inherited and self._corrected(move, change):
            self._count = 0
            return
        latest = move, change, measured
        if count:
            moves, changes = self._moves[:count], self._changes[:count]
            along, across = changes.dot(move), moves.dot(change)
            rest, asymmetry = measured - dot(along, across), along - across
            if rest > LEAST_NEW * abs(measured) and dot(asymmetry, asymmetry) < ASYMMETRY * rest:
                move, change = move - across.dot(moves), change - across.dot(changes)
                measured = dot(move, change)
            else:
                count = 0
        bent = matrix.dot(move)
        assumed = dot(move, bent)
        if not (0 < assumed < np.inf and abs(measured) < np.inf):
            return
        if (factor := self._rescaling(measured / assumed)) != 1:
            matrix *= factor
            if count:
                matrix += (1 - factor) * changes.T.dot(changes)
            bent = matrix.dot(move)
            assumed = dot(move, bent)
        if not assumed > 0:
            return
        is_trusted = measured > (CONJUGATE_DAMPING if count else DAMPING) * assumed
        if not is_trusted:
            change, measured = damped(change, bent, measured, assumed)
        matrix += change[:, None] * (change / measured)
        matrix -= bent[:, None] * (bent / assumed)
        if not is_trusted:
            self._count = count
        elif count + 1 < self._room:
            self._keep(count, move, change, measured)
        else:  # every direction is explored: begin again from the latest step
            self._keep(0, *latest)

    def _corrected(self, move: Array, change: Array) -> bool:
        """Make the symmetric rank-one update, which keeps what earlier solves taught.

        Return False if it would take away more curvature than the damping allows.
        """
        missing = change - self.matrix.dot(move)
        excess = dot(missing, move)
        if not excess * excess > LEAST_NEW * dot(missing, missing) * dot(move, move):
            return True  # the curvature along this move is right already
        correction = missing[:, None] * (missing / excess)
        if excess < 0 and dpotrf(self.matrix + correction / (1 - DAMPING))[1]:
            return False
        self.matrix += correction
        return True

    def _keep(self, place: int, move: Array, change: Array, measured: float) -> None:
        """Store a pair, and forget those after it."""
        length = np.sqrt(measured)
        self._moves[place], self._changes[place] = move / length, change / length
        self._count = place + 1

    def _rescaling(self, ratio: float) -> float:
        """Return the factor for the matrix, given the measured curvature over the assumed one.

        BFGS mends a curvature that is too low at once, but one that is too high only slowly
        (Powell, 1986, *How bad are the BFGS and DFP methods when the objective is quadratic?*).
        """
        if self._is_fresh:
            self._is_fresh = False
            return min(max(abs(ratio), FIRST_SCALING), MOST_SCALING)
        if self._is_inherited and ratio > LEAST_SCALING:  # its scale was learnt, not guessed
            return 1.0
        return min(max(ratio, LEAST_SCALING), 1.0) if ratio > 0 else CONCAVE_SCALING
