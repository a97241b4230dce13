"""Curvature learnt from the change of the Lagrangian's gradient along each step."""

import numpy as np

from ..._compat import identity
from ..._kernels import kernels
from ..._linalg.arrays import all_finite
from ..._linalg.sparse_kkt import SparseHessian
from ..._types import EPSILON, Array
from ..scaling import Point

FIRST_CURVATURE = 5.0  # with gradients of 10, the first step is about the variables' own size
RANKS = 16, 48  # the least and the most of a limited memory
MOST_NUMBERS = 2_000_000  # in its basis, beyond which the rank is cut: each costs a dense column
NEW_DIRECTION = 1e-8  # of a vector's length: a smaller part outside the basis is rounding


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
    """BFGS as a multiple of the identity plus low rank.

    The updates change the estimate only in the span of the moves and the changes. So the dense
    update runs in a basis of that span (Gill and Leonard, 2003, *Limited-memory reduced-Hessian
    methods for large-scale unconstrained optimization*), and takes the same steps until the basis
    is full. The last coordinate is never used, and stands for all directions outside.
    """

    is_convex = True

    def __init__(self, size: int) -> None:
        self._identity, self._room = identity(size), int(np.clip(MOST_NUMBERS // size, *RANKS))
        self._basis = np.zeros((0, size))
        self._bfgs = kernels.Bfgs(FIRST_CURVATURE * np.eye(self._room + 1), False)
        self._hessian = SparseHessian(FIRST_CURVATURE * self._identity)

    def hessian(self, point: Point, multipliers: Array) -> SparseHessian:
        return self._hessian

    def update(self, earlier: Point, later: Point, multipliers: Array) -> None:
        self.learn(later.x - earlier.x, gradient_change(earlier, later, multipliers))

    def learn(self, move: Array, change: Array) -> None:
        """Add a move and the change of the gradient along it."""
        if not (move.any() and all_finite(change)):
            return
        if len(self._basis) + 2 > self._room:
            self._forget()
        self._include(move)
        self._include(change)
        rank, coordinates = len(self._basis), np.zeros((2, self._room + 1))
        coordinates[:, :rank] = self._basis.dot(move), self._basis.dot(change)
        self._bfgs.update(*coordinates)
        outside, curvatures, mixtures = self._spectrum()
        # The rank grows by stages, since each change calls for a new analysis of the factors.
        width = min(-(-rank // RANKS[0]) * RANKS[0], self._room)
        excess, weights = np.zeros(width), np.zeros((width, rank))
        excess[:rank], weights[:rank] = curvatures - outside, mixtures.T
        vectors = (np.sqrt(np.abs(excess))[:, None] * weights).dot(self._basis)
        self._hessian = SparseHessian(outside * self._identity, vectors, np.copysign(1.0, excess))

    def _include(self, vector: Array) -> None:
        rest = vector
        for _ in range(2):  # once leaves too much rounding in a short rest
            rest = rest - self._basis.dot(rest).dot(self._basis)
        if (length := np.linalg.norm(rest)) > NEW_DIRECTION * np.linalg.norm(vector):
            self._basis = np.vstack([self._basis, rest / length])

    def _spectrum(self) -> tuple[float, Array, Array]:
        """Return the curvature outside the basis, and the eigenvalues and vectors within it."""
        rank, matrix = len(self._basis), self._bfgs.matrix
        curvatures, mixtures = np.linalg.eigh(matrix[:rank, :rank])
        return matrix[-1, -1], np.maximum(curvatures, EPSILON * curvatures[-1]), mixtures

    def _forget(self) -> None:
        """Keep the half of the directions whose curvature differs most from that outside."""
        outside, curvatures, mixtures = self._spectrum()
        kept = np.argsort(-np.abs(np.log(curvatures / outside)))[: self._room // 2]
        self._basis, diagonal = (
            mixtures[:, kept].T.dot(self._basis),
            np.full(self._room + 1, outside),
        )
        diagonal[: kept.size] = curvatures[kept]
        self._bfgs = kernels.Bfgs(np.diag(diagonal), False)
        unused = np.eye(self._room + 1)[-1]
        self._bfgs.update(unused, outside * unused)  # or the next step would rescale it as a guess
