"""The values of a problem's functions at one point."""

from dataclasses import dataclass

import numpy as np

from .._kernels import kernels
from .._linalg.arrays import all_finite, dense
from .._types import Array, Matrix


@dataclass(slots=True)
class Sample:
    """The problem's functions at one point; NaN where they could not be evaluated."""

    x: Array
    value: float
    rows: Array
    gradient: Array = None  # type: ignore[assignment]  # set by `Problem.differentiate`
    jacobian: Matrix = None

    @property
    def is_defined(self) -> bool:
        """Whether every value is finite. Where one is not, a `jac` may not expect a call."""
        return abs(self.value) < np.inf and all_finite(self.rows)

    @property
    def outputs(self) -> Array:
        """The objective and then the rows, as one vector."""
        outputs = np.empty(1 + self.rows.size)
        outputs[0], outputs[1:] = self.value, self.rows
        return outputs

    @property
    def slopes(self) -> Array:
        """The Jacobian of the `outputs`, dense."""
        return np.concatenate((self.gradient[None], dense(self.jacobian)))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """Return the gradient of ``f - multipliers @ c``."""
        return self.gradient - self.jacobian.T.dot(multipliers)

    def change(self, move: Array) -> Array:
        """Return the change in the `outputs` that the derivatives predict for a move."""
        return kernels.predicted(self.gradient, self.jacobian, move, False)

    def terms(self, move: Array) -> Array:
        """Return the same with no cancellation among the variables."""
        return kernels.predicted(self.gradient, self.jacobian, move, True)
