"""Curvature learnt from the change of the Lagrangian's gradient along each step."""

from collections import deque

import numpy as np

from ..._compat import identity
from ..._kernels import kernels
from ..._kernels.reference.bfgs import damped
from ..._linalg.sparse_kkt import SparseHessian
from ..._types import Array
from ..scaling import Point

FIRST_CURVATURE = 5.0  # with gradients of 10, the first step is about the variables' own size
PAIRS = 8  # in limited memory
LEAST_COSINE = 1e-2  # between a move and its change, for a limited-memory pair to go undamped


def gradient_change(earlier: Point, later: Point, multipliers: Array) -> Array:
    """Return the change of the Lagrangian's gradient, for fixed multipliers."""
    gradients, jacobians = (earlier.gradient, later.gradient), (earlier.jacobian, later.jacobian)
    return kernels.gradient_change(gradients, jacobians, multipliers)


class DenseQuasiNewton:
    """A dense BFGS estimate, from a guess or from the `matrix` of an earlier solve."""

    is_convex = True

    def __init__(self, size: int, matrix: Array | None = None) -> None:
        first = FIRST_CURVATURE * np.eye(size) if matrix is None else matrix
        self._bfgs = kernels.Bfgs(first, matrix is not None)
        self.matrix = self._bfgs.matrix

    def hessian(self, point: Point, multipliers: Array) -> Array:
        return self.matrix

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self._bfgs.update(later.x - earlier.x, gradient_change(earlier, later, multipliers))


class LimitedMemory:
    """Damped BFGS from the latest pairs, as a multiple of the identity plus low rank."""

    is_convex = True

    def __init__(self, size: int) -> None:
        self._identity = identity(size)
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=PAIRS)
        self._signs = np.tile([1.0, -1.0], PAIRS)
        self._hessian = SparseHessian(
            FIRST_CURVATURE * self._identity, np.zeros((2 * PAIRS, size)), self._signs
        )

    def hessian(self, point: Point, multipliers: Array) -> SparseHessian:
        return self._hessian

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self.learn(later.x - earlier.x, gradient_change(earlier, later, multipliers))

    def learn(self, move: Array, change: Array) -> None:
        """Add a move and the change of the gradient along it."""
        bent = self._hessian.dot(move)
        assumed, measured = float(move.dot(bent)), float(move.dot(change))
        if not 0 < assumed < np.inf:
            return
        if not measured > LEAST_COSINE * np.linalg.norm(move) * np.linalg.norm(change):
            change, measured = damped(change, bent, measured, assumed)
        self._pairs.append((move, change))
        scale = measured / float(move.dot(move))
        vectors = np.zeros((2 * PAIRS, move.size))
        for index, (move, change) in enumerate(self._pairs):  # Nocedal and Wright (2006), 7.2
            bent = scale * move + (self._signs * vectors.dot(move)).dot(vectors)
            if (assumed := float(move.dot(bent))) > 0:
                vectors[2 * index] = change / move.dot(change) ** 0.5
                vectors[2 * index + 1] = bent / assumed**0.5
        self._hessian = SparseHessian(scale * self._identity, vectors, self._signs)
