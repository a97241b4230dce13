"""The objective of a fit, in the form in which it travels to the solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array, Mask, Matrix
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

    def leaving_out(self, mask: Mask) -> "SumOfSquares":
        """Return the same for masked residuals. Any other entry that is masked is undefined."""
        jac = self.jac and partial(_without, self.jac, mask[:, None])
        return replace(self, residuals=partial(_without, self.residuals, mask), jac=jac)


def _without(function: Callable[[Array], Any], mask: Mask, x: Array) -> Array:
    returned = function(x)
    returned = returned.toarray() if sparse.issparse(returned) else returned
    return np.where(mask, 0.0, np.ma.filled(np.ma.asarray(returned, dtype=float), np.nan))
