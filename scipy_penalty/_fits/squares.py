"""The objective of a fit, in the form in which it travels to the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array, Matrix
from .loss import Loss


@dataclass(frozen=True)
class SumOfSquares:
    """The cost of ``residuals(x)``. As the `fun` of a call, it asks for Gauss-Newton steps.

    Attributes
    ----------
    jac : callable or None
        The residuals' Jacobian.
    sparsity : sparse array or None
        Its pattern, for differences.
    x_scale : ndarray or None
        The variables' scales, if the caller knows them.
    ftol, xtol : float
        The relative fall in the cost, and the relative step, that are not worth going on for.
    max_nfev : float
        The most calls, other than for differences.
    """

    residuals: Callable[[Array], Any]
    jac: Callable[[Array], Any] | None = None
    loss: Loss = Loss()
    sparsity: Matrix | None = None
    x_scale: Array | None = None
    ftol: float = 1e-8
    xtol: float = 1e-8
    max_nfev: float = np.inf

    def __call__(self, x: Array) -> float:
        return self.loss.cost(np.asarray(self.residuals(x), dtype=float).ravel())
