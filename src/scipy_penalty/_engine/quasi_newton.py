"""Curvature learnt from the change of the Lagrangian's gradient along each step."""

from collections import deque

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm, dger

from .._linalg.sparse_kkt import SparseHessian
from .._types import Array
from .scaling import Point

DAMPING = 0.2  # Powell's: one update cuts the curvature along a step by at most this factor
FIRST_CURVATURE = 5.0  # with gradients of 10, the first step is about the variables' own size
FIRST_SCALING = 1e-2  # the least factor that the first step may apply to that guess
LEAST_SCALING = 0.3  # and that a later step may apply
CONCAVE_SCALING = 0.5  # the factor after a step that found no positive curvature
CONJUGATE_PAIRS = 20
CONJUGATE_DAMPING = 0.01  # a step that agrees with the earlier ones is trusted further
ASYMMETRY = 1e-2  # of the measured curvatures, beyond which they are not of one quadratic
LEAST_NEW = 1e-4  # the share of a step's curvature that must lie in a new direction
PAIRS = 8  # in limited memory


def gradient_change(earlier: Point, later: Point, multipliers: Array) -> Array:
    """Return the change of the Lagrangian's gradient, for fixed multipliers."""
    change = later.transposed.dot(multipliers) - earlier.transposed.dot(multipliers)
    return later.gradient - earlier.gradient - change


def _damped(change: Array, bent: Array, measured: float, assumed: float) -> tuple[Array, float]:
    """Blend the gradient change with the assumed one until its curvature is positive enough."""
    if measured >= DAMPING * assumed:
        return change, measured
    share = (1 - DAMPING) * assumed / (assumed - measured)
    return share * change + (1 - share) * bent, DAMPING * assumed


class DenseQuasiNewton:
    """Damped, self-scaling BFGS that keeps earlier secant conditions while they agree.

    While the Lagrangian behaves like one quadratic, each step is first made conjugate to the
    earlier ones. The update then disturbs nothing that they taught, as with exact line searches,
    and the self-scaling touches only the directions that are still unexplored.
    """

    is_convex = True

    def __init__(self, size: int, matrix: Array | None = None) -> None:
        self._is_fresh = matrix is None
        self.matrix = np.asfortranarray(FIRST_CURVATURE * np.eye(size) if matrix is None else matrix)
        # Conjugate pairs (s, y) side by side in each row, normalised so that s @ y = 1.
        self._pairs = np.empty((min(size, CONJUGATE_PAIRS), 2 * size))
        self._count = 0

    def hessian(self, point: Point, multipliers: Array) -> Array:
        return self.matrix

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self.learn(later.x - earlier.x, gradient_change(earlier, later, multipliers))

    def learn(self, move: Array, change: Array) -> None:
        """Update with one step and the change of gradient along it."""
        n, matrix = move.size, self.matrix
        pair = whole = np.concatenate([move, change])
        measured = whole_measured = float(move.dot(change))
        kept = self._pairs[: self._count]
        if self._count:
            along, across = kept[:, n:].dot(move), kept[:, :n].dot(change)
            asymmetry = along - across
            rest = measured - along.dot(across)
            if rest > LEAST_NEW * abs(measured) and asymmetry.dot(asymmetry) < ASYMMETRY * rest:
                pair = whole - across.dot(kept)
                move, change = pair[:n], pair[n:]
                measured = float(move.dot(change))
            else:
                self._count = 0
        assumed = float(move.dot(bent := matrix.dot(move)))
        if not 0 < assumed < np.inf:
            return
        factor = self._rescaling(measured / assumed)
        if factor != 1:
            matrix *= factor
            if self._count:
                dgemm(1 - factor, kept[:, n:].T, kept[:, n:].T, 1.0, matrix, 0, 1, 1)
            assumed = float(move.dot(bent := matrix.dot(move)))
        if measured < (CONJUGATE_DAMPING if self._count else DAMPING) * assumed:
            change, measured = _damped(change, bent, measured, assumed)
        elif self._count + 1 < len(self._pairs):
            np.multiply(pair, measured**-0.5, out=self._pairs[self._count])
            self._count += 1
        else:  # every direction is explored: begin again from the latest step
            np.multiply(whole, whole_measured**-0.5, out=self._pairs[0])
            self._count = 1
        dger(1 / measured, change, change, 1, 1, matrix, 1, 1, 1)
        dger(-1 / assumed, bent, bent, 1, 1, matrix, 1, 1, 1)

    def _rescaling(self, ratio: float) -> float:
        """Return the factor for the matrix, given the measured curvature over the assumed one.

        BFGS mends a curvature that is too low at once, but one that is too high only slowly
        (Powell, 1986, *How bad are the BFGS and DFP methods when the objective is quadratic?*).
        """
        if self._is_fresh:
            self._is_fresh = False
            return min(max(abs(ratio), FIRST_SCALING), 1e6)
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
        if not measured > 1e-2 * np.linalg.norm(move) * np.linalg.norm(change):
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
