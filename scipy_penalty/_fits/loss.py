"""The cost of a vector of residuals, under SciPy's robust losses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import EPSILON, Array


def _huber(z: Array) -> Any:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / root**3, 0.0)


def _soft_l1(z: Array) -> Any:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _cauchy(z: Array) -> Any:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> Any:
    return np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2


# Each gives rho and its first two derivatives, at the squares z of the scaled residuals.
LOSSES: dict[str, Callable[[Array], Any] | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


@dataclass(frozen=True)
class Loss:
    """``cost = scale² * sum(rho((r / scale)²)) / 2``; without `rho`, half the sum of squares."""

    rho: Callable[[Array], Any] | None = None
    scale: float = 1.0

    def cost(self, residuals: Array) -> float:
        if self.rho is None:
            return float(residuals.dot(residuals)) / 2
        return self.scale**2 * float(self._table(residuals)[1][0].sum()) / 2

    def weights(self, residuals: Array) -> tuple[Array, Array] | None:
        """Return the cost's derivative in each residual over that residual, and its second one.

        The latter is kept positive, as in SciPy. Both are 1 for plain squares, which gives None.
        """
        if self.rho is None:
            return None
        z, (_, first, second) = self._table(residuals)
        return first, np.maximum(first + 2 * z * second, EPSILON)

    def _table(self, residuals: Array) -> tuple[Array, Array]:
        assert self.rho is not None
        z = (residuals / self.scale) ** 2
        table = np.asarray(self.rho(z.copy()), dtype=float)
        if table.shape != (3, z.size):
            raise ValueError(
                f"The return value of `loss` callable has wrong shape: {table.shape}, where "
                f"{(3, z.size)} is needed, for rho and its first two derivatives."
            )
        return z, table
