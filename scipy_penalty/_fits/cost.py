"""A fit's objective: the cost of residuals, which are kept for the points lately seen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._linalg.arrays import filled
from .._problem.evaluation.function import Function
from .._problem.evaluation.rules import Caught
from .._types import Array, Matrix
from .linearisation import Linearisation
from .loss import Loss
from .squares import SumOfSquares

KEPT_RESIDUALS = 8  # points, since a line search looks about before it differentiates
KEPT_JACOBIANS = 3  # the same for the certificate, which may then return to the candidate


def _forwarded(name: str) -> Any:
    """Return a property that is the residual function's attribute of this name."""
    return property(
        lambda cost: getattr(cost.residuals, name),
        lambda cost, value: setattr(cost.residuals, name, value),
    )


class Cost(Function):
    """The objective, whose counts and budget are those of the residual function."""

    nfev, njev, caught = _forwarded("nfev"), _forwarded("njev"), _forwarded("caught")
    budget, resolution = _forwarded("budget"), _forwarded("resolution")

    def __init__(self, residuals: Function, squares: SumOfSquares) -> None:
        self.residuals, self._squares = residuals, squares
        fun = partial(cost_of, residuals.call, squares.loss)
        super().__init__(
            "fun", fun, residuals.jac, size=1, rules=replace(residuals.rules, catch=())
        )
        self.call = fun
        self._recent: dict[bytes, Array] = {}
        self.linearisations: list[Linearisation] = []

    def values(self, x: Array) -> Array:
        self._recent[x.tobytes()] = found = self.residuals.values(x)
        if len(self._recent) > KEPT_RESIDUALS:
            del self._recent[next(iter(self._recent))]
        return filled(1, self._squares.loss.cost(found))

    def is_at(self, x: Array) -> bool:
        return self.residuals.is_at(x)

    def forget(self) -> None:
        self.residuals.forget()

    def jacobian(self, x: Array) -> Matrix:
        return self.linearise(x, self.residuals.jacobian(x)).gradient[None]

    def residuals_at(self, x: Array) -> Array:
        """Return the residuals, which costs a call unless x is a recent point."""
        if (key := x.tobytes()) not in self._recent:
            self.values(x)
        return self._recent[key]

    def known_residuals(self, x: Array, linearisation: Linearisation | None) -> Array:
        """Return a copy of them without a call: NaN if they have been forgotten."""
        if (found := self._recent.get(x.tobytes())) is None and linearisation is not None:
            found = linearisation.residuals
        return np.full(self.residuals.size, np.nan) if found is None else found.copy()

    def linearise(
        self, x: Array, jacobian: Matrix, residuals: Array | None = None
    ) -> Linearisation:
        """Keep the residuals' Jacobian at a point."""
        residuals = self.residuals_at(x) if residuals is None else residuals
        found = Linearisation(x, residuals, jacobian, self._squares.loss)
        self.keep(found)
        return found

    def keep(self, linearisation: Linearisation) -> None:
        """Make one the latest."""
        self.linearisations = [linearisation, *self.linearisations[: KEPT_JACOBIANS - 1]]


def cost_of(residuals: Callable[[Array], Any], loss: Loss, x: Array) -> Any:
    """Return the cost at x, by one call of the residuals."""
    returned = residuals(x)
    return returned if returned is Caught else loss.cost(np.asarray(returned, dtype=float).ravel())
