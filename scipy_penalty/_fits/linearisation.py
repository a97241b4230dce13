"""The residuals and their Jacobian at one point, and the Gauss-Newton model that they give."""

from functools import cached_property

import numpy as np

from .._linalg.arrays import rescaled
from .._types import Array, Matrix
from .loss import Loss

LEAST_WEIGHT = 0.05  # of an outlier's weight in the gradient: its least in the curvature


class Linearisation:
    """Holds r and J at x.

    Attributes
    ----------
    slopes : ndarray
        The cost's derivative in each residual; r itself for plain squares.
    root : ndarray or sparse array
        The matrix A for which ``A.T @ A`` is the Gauss-Newton Hessian; J for plain squares.
    weights : ndarray
        The factor of each row of A over that of J.
    """

    def __init__(self, x: Array, residuals: Array, jacobian: Matrix, loss: Loss) -> None:
        self.x, self.residuals, self.jacobian = x, residuals, jacobian
        self.slopes, self.root, self._weights = residuals, jacobian, loss.weights(residuals)
        self.weights = np.ones(residuals.size)
        if self._weights is not None:
            first, second = self._weights
            self.slopes = first * residuals
            self.weights = np.sqrt(np.maximum(second, LEAST_WEIGHT * first))
            self.root = rescaled(jacobian, self.weights, np.ones(x.size))
        self.gradient: Array = jacobian.T.dot(self.slopes)

    @cached_property
    def hessian(self) -> Matrix:
        product = self.root.T.dot(self.root)
        return product if type(product) is np.ndarray else product.tocsr()

    @property
    def modified_jacobian(self) -> Matrix:
        """The `jac` of SciPy's result, which is `root` without its floor."""
        if self._weights is None:
            return self.jacobian
        return rescaled(self.jacobian, np.sqrt(self._weights[1]), np.ones(self.x.size))

    def product(self, move: Array) -> Array:
        """Return ``hessian @ move``, without squaring the condition number."""
        return self.root.T.dot(self.root.dot(move))

    def gradient_change(self, errors: Array) -> Array:
        """Return how the gradient would change with these amounts added to the residuals."""
        return self.jacobian.T.dot(errors if self._weights is None else self._weights[0] * errors)
