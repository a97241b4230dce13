"""Find the least curvature and Newton's step from products with the Hessian. Algebra alone.

Solving ``H z = b`` in a Krylov space leaves the residual p(H) b, for a polynomial p that is 1 at
zero and has the Ritz values as its roots. While those are positive, p is near 1 or above for every
eigenvalue that is negative or far smaller. So once the residual for a generic b is well below its
share along any one eigenvector, no saddle or valley has been missed.
"""

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import largest
from .._types import TINY, Array

MAX_MISSED_SHARE = 0.02  # of b's usual part along an eigenvector, and so the chance to miss one
MIN_RELATIVE_CURVATURE = 1e-13  # of the largest: less is rounding
MIN_NEW_PART = 1e-8  # of a vector: with less outside the space, it adds nothing
REFINEMENTS = 3  # of a direction of negative curvature, which at first is barely that

Operator = Callable[[Array], Array]


class KrylovSpace:
    """Orthonormal vectors with their products, which grow by preconditioned residuals.

    Attributes
    ----------
    precondition : callable
        It may be replaced at any time.
    curvatures : ndarray
        The Ritz values, in ascending order.
    accuracy : float
        The error of those, as shown by the products' lack of symmetry.
    """

    def __init__(self, product: Operator, precondition: Operator, size: int, most: int) -> None:
        self._product, self.precondition, self._count = product, precondition, 0
        self._vectors, self._products = np.empty((2, most, size))
        self._projected = np.empty((most, most))
        self.curvatures, self._mixtures, self.accuracy = np.zeros(0), np.zeros((0, 0)), 0.0

    @property
    def is_concave(self) -> bool:
        return bool(self._count and self.curvatures[0] < -self.accuracy)

    @property
    def has_flat_direction(self) -> bool:
        return bool((np.abs(self.curvatures) <= self.accuracy).any())

    def explore(self, generic: Array, dimension: int, steps: float = np.inf) -> bool:
        """Grow until the least curvature is found. Return False if steps or room ran out first."""
        enough = MAX_MISSED_SHARE * np.linalg.norm(generic) / dimension**0.5
        while self._count < dimension and not self.is_concave:
            if np.linalg.norm(residual := self._residual(generic)) <= enough:
                break
            if (steps := steps - 1) < 0 or not self._extend(residual):
                return False
        for _ in range(REFINEMENTS if self.is_concave else 0):
            self._extend(self._mixtures[:, 0].dot(self._products[: self._count]))
        return True

    def explain(self, gradient: Array, negligible: float) -> None:
        """Grow until what is left of a gradient could gain less than is negligible."""
        while self._count and not self.is_concave:
            residual, least = self._residual(gradient), max(self.curvatures[0], self.accuracy)
            if residual.dot(residual) <= least * negligible or not self._extend(residual):
                return

    def flattest(self) -> Array:
        """Return the unit vector of least curvature."""
        return self._mixtures[:, 0].dot(self._vectors[: self._count])

    def newton_step(self, gradient: Array) -> Array:
        """Return that within the space, with each curvature taken by its magnitude."""
        vectors = self._vectors[: self._count]
        sizes = np.maximum(np.abs(self.curvatures), self.accuracy) + TINY
        return -self._mixtures.dot(vectors.dot(gradient).dot(self._mixtures) / sizes).dot(vectors)

    def _residual(self, target: Array) -> Array:
        """Return what Galerkin's solution leaves of a target, without the flat directions."""
        count, is_curved = self._count, self.curvatures > self.accuracy
        curved = self._mixtures[:, is_curved]
        weights = curved.dot(
            self._vectors[:count].dot(target).dot(curved) / self.curvatures[is_curved]
        )
        return self._outside(target - weights.dot(self._products[:count]))

    def _outside(self, vector: Array) -> Array:
        vectors = self._vectors[: self._count]
        return vector - vectors.dot(vector).dot(vectors)

    def _extend(self, residual: Array) -> bool:
        """Add a vector. Return False if there is no room, nothing new, or no finite product."""
        if (count := self._count) == len(self._vectors):
            return False
        vector = self.precondition(self._outside(residual))
        new = self._outside(self._outside(vector))
        if not np.linalg.norm(new) > MIN_NEW_PART * np.linalg.norm(vector):
            new = self._outside(self._outside(residual))
        if not np.linalg.norm(new) > MIN_NEW_PART * np.linalg.norm(residual):
            return False
        self._vectors[count] = vector = new / np.linalg.norm(new)
        self._products[count] = product = self._product(vector)
        if not np.isfinite(product).all():
            return False
        self._count = count + 1
        projected = self._projected[: count + 1, : count + 1]
        projected[:, count] = self._vectors[: count + 1].dot(product)
        projected[count] = self._products[: count + 1].dot(vector)
        self.curvatures, self._mixtures = np.linalg.eigh((projected + projected.T) / 2)
        asymmetry = largest((projected - projected.T).ravel())
        self.accuracy = asymmetry + MIN_RELATIVE_CURVATURE * largest(self.curvatures)
        return True
