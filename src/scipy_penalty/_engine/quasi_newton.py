"""Curvature learnt from the change of the Lagrangian's gradient along each step."""

from collections import deque

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dposv

from .._linalg.sparse_kkt import SparseHessian
from .._types import Array
from .scaling import Point

DAMPING = 0.2  # Powell's: one update cuts the curvature along a step by at most this factor
FIRST_CURVATURE = 10.0  # with gradients of 10, the first step is about the variables' own size
PAIRS = 8
SR1 = 2
SCALE = 0
SELF = 0.3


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
    """A positive definite matrix: rank-one updates where they keep it so, else damped BFGS."""

    is_convex = True

    def __init__(self, size: int, matrix: Array | None = None) -> None:
        self._fresh = matrix is None
        self.matrix = np.asfortranarray(FIRST_CURVATURE * np.eye(size) if matrix is None else matrix)

    def hessian(self, point: Point, multipliers: Array) -> Array:
        return self.matrix

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        move = later.x - earlier.x
        change = gradient_change(earlier, later, multipliers)
        measured = float(move.dot(change))
        if self._fresh and move.any():
            self._fresh = False
            ss = float(move.dot(move)); yy = float(change.dot(change))
            gamma = [abs(measured) / ss, (yy / ss) ** .5, yy / (abs(measured) + 1e-300)][SCALE]
            self.matrix *= min(max(gamma * GAMMA / FIRST_CURVATURE, LOW), HIGH)
        bent = self.matrix.dot(move)
        assumed = float(move.dot(bent))
        if not 0 < assumed < np.inf:
            return
        if SELF and 0 < measured < assumed:
            t = max(measured / assumed, SELF)
            self.matrix *= t; bent *= t; assumed *= t
        if SR1:
            missing = change - bent
            excess = measured - assumed
            norm = float(missing.dot(missing) * move.dot(move))
            if excess**2 > SR1_ANGLE * norm:
                if excess > 0:
                    ok = SR1 != 3
                elif SR1 >= 2 and measured > 0:
                    _, z, info = dposv(self.matrix, missing)
                    ok = not info and 1 + z.dot(missing) / excess > SR1_KEEP
                else:
                    ok = False
                if ok:
                    dger(1 / excess, missing, missing, 1, 1, self.matrix, 1, 1, 1)
                    return
        change, measured = _damped(change, bent, measured, assumed)
        dger(1 / measured, change, change, 1, 1, self.matrix, 1, 1, 1)
        dger(-1 / assumed, bent, bent, 1, 1, self.matrix, 1, 1, 1)

GAMMA = 1.0
LOW = 1e-2
HIGH = 1e6
SR1_ANGLE = 1e-4
SR1_KEEP = 0.05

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
