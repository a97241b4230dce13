"""Curvature learnt from the change of the Lagrangian's gradient along each step."""

from collections import deque

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy, ddot, dgemm, dgemv, dger, dscal
from scipy.linalg.lapack import dpotrf

from ..._linalg.sparse_kkt import SparseHessian
from ..._types import Array
from ..scaling import Point

DAMPING = 0.2  # Powell's: one update cuts the curvature along a step by at most this factor
FIRST_CURVATURE = 5.0  # with gradients of 10, the first step is about the variables' own size
FIRST_SCALING, MOST_SCALING = 1e-2, 1e6  # the factors that the first step may apply to that guess
LEAST_SCALING = 0.2  # the least that a later step may apply
CONCAVE_SCALING = 0.35  # the factor after a step that found no positive curvature
CONJUGATE_PAIRS = 20
CONJUGATE_DAMPING = 0.01  # a step that agrees with the earlier ones is trusted further
ASYMMETRY = 1e-2  # of the measured curvatures, beyond which they are not of one quadratic
LEAST_NEW = 1e-4  # the share of a step's curvature that must lie in a new direction
PAIRS = 8  # in limited memory
LEAST_COSINE = 1e-2  # between a move and its change, for a limited-memory pair to go undamped


def gradient_change(earlier: Point, later: Point, multipliers: Array) -> Array:
    """Return the change of the Lagrangian's gradient, for fixed multipliers."""
    change = later.gradient - earlier.gradient
    if type(later.jacobian) is np.ndarray and multipliers.size:
        return dgemv(-1.0, later.transposed - earlier.transposed, multipliers, 1.0, change)
    return change - (later.transposed.dot(multipliers) - earlier.transposed.dot(multipliers))


def _damped(change: Array, bent: Array, measured: float, assumed: float) -> tuple[Array, float]:
    """Blend the gradient change with the assumed one until its curvature is positive enough."""
    if measured >= DAMPING * assumed:
        return change, measured
    share = (1 - DAMPING) * assumed / (assumed - measured)
    return daxpy(change, (1 - share) * bent, change.size, share), DAMPING * assumed


class DenseQuasiNewton:
    """Damped, self-scaling BFGS that keeps earlier secant conditions while they agree.

    While the Lagrangian behaves like one quadratic, each step is first made conjugate to the
    earlier ones. The update then disturbs nothing that they taught, as with exact line searches,
    and the self-scaling touches only the directions that are still unexplored.
    """

    is_convex = True

    def __init__(self, size: int, matrix: Array | None = None) -> None:
        self._is_fresh, self._is_inherited = matrix is None, matrix is not None
        self.matrix = np.zeros((size, size), order="F")  # the order in which BLAS works in place
        self._entries = self.matrix.ravel("F")
        if matrix is None:
            self._entries[:: size + 1] = FIRST_CURVATURE
        else:
            self.matrix[...] = matrix
        # The conjugate pairs (s, y) as rows, normalised so that s @ y = 1.
        self._room, self._count = min(size, CONJUGATE_PAIRS), 0
        self._moves, self._changes = np.empty((self._room, size)), np.empty((self._room, size))

    def hessian(self, point: Point, multipliers: Array) -> Array:
        return self.matrix

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        move, change = later.x - earlier.x, gradient_change(earlier, later, multipliers)
        measured, matrix, count = ddot(move, change), self.matrix, self._count
        if self._is_inherited and self._corrected(move, change):
            self._count = 0
            return
        latest = move, change, measured
        if count:
            moves, changes = self._moves[:count].T, self._changes[:count].T
            along, across = move.dot(changes), change.dot(moves)
            shared = ddot(along, across)
            rest = measured - shared
            asymmetry = ddot(along, along) + ddot(across, across) - 2 * shared
            if rest > LEAST_NEW * abs(measured) and asymmetry < ASYMMETRY * rest:
                move = dgemv(-1.0, moves, across, 1.0, move)
                change = dgemv(-1.0, changes, across, 1.0, change)
                measured = ddot(move, change)
            else:
                count = 0
        bent = dgemv(1.0, matrix, move)
        assumed = ddot(move, bent)
        if not 0 < assumed < np.inf:
            return
        if (factor := self._rescaling(measured / assumed)) != 1:
            if count:
                dgemm(1 - factor, changes, changes, factor, matrix, 0, 1, 1)
            else:
                dscal(factor, self._entries)
            bent = dgemv(1.0, matrix, move)
            assumed = ddot(move, bent)
        if not assumed > 0:
            return
        is_trusted = measured > (CONJUGATE_DAMPING if count else DAMPING) * assumed
        if not is_trusted:
            change, measured = _damped(change, bent, measured, assumed)
        dger(1 / measured, change, change, 1, 1, matrix, 1, 1, 1)
        dger(-1 / assumed, bent, bent, 1, 1, matrix, 1, 1, 1)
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
        excess = ddot(missing, move)
        if not excess**2 > LEAST_NEW * ddot(missing, missing) * ddot(move, move):
            return True  # the curvature along this move is right already
        if excess < 0:
            overdone = dger(1 / excess / (1 - DAMPING), missing, missing, a=self.matrix)
            if dpotrf(overdone)[1]:
                return False
        dger(1 / excess, missing, missing, 1, 1, self.matrix, 1, 1, 1)
        return True

    def _keep(self, place: int, move: Array, change: Array, measured: float) -> None:
        """Store a pair, scaling it in place, and forget those after it."""
        scale = measured**-0.5
        self._moves[place], self._changes[place] = dscal(scale, move), dscal(scale, change)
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


class LimitedMemory:
    """Damped BFGS from the latest pairs, as a multiple of the identity plus low rank."""

    is_convex = True

    def __init__(self, size: int) -> None:
        self._identity = sparse.eye_array(size, format="csr")
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=PAIRS)
        self._signs = np.tile([1.0, -1.0], PAIRS)
        self._hessian = SparseHessian(
            FIRST_CURVATURE * self._identity, np.zeros((2 * PAIRS, size)), self._signs
        )

    def hessian(self, point: Point, multipliers: Array) -> SparseHessian:
        return self._hessian

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        move = later.x - earlier.x
        change = gradient_change(earlier, later, multipliers)
        bent = self._hessian.dot(move)
        assumed, measured = float(move.dot(bent)), float(move.dot(change))
        if not 0 < assumed < np.inf:
            return
        if not measured > LEAST_COSINE * np.linalg.norm(move) * np.linalg.norm(change):
            change, measured = _damped(change, bent, measured, assumed)
        self._pairs.append((move, change))
        scale = measured / float(move.dot(move))
        vectors = np.zeros((2 * PAIRS, move.size))
        for index, (move, change) in enumerate(self._pairs):  # Nocedal and Wright (2006), 7.2
            bent = scale * move + (self._signs * vectors.dot(move)).dot(vectors)
            if (assumed := float(move.dot(bent))) > 0:
                vectors[2 * index] = change / move.dot(change) ** 0.5
                vectors[2 * index + 1] = bent / assumed**0.5
        self._hessian = SparseHessian(scale * self._identity, vectors, self._signs)
