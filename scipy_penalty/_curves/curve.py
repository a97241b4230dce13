"""A fitted curve, as all that is needed to ask more of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from .._fits.cost import cost_of
from .._fits.loss import Loss
from .._fits.solve import open_box
from .._fitting.arguments import read_loss
from .._fitting.covariance import Spread
from .._fitting.data import Misfit
from .._fitting.estimate import Estimate
from .._fitting.result import AT_BOUND
from .._linalg.arrays import dense
from .._types import Array, Mask

CARRIED_OPTIONS = "catch", "feasibility_tol", "integrality"  # that hold for a refit too


@dataclass(frozen=True)
class Figures:
    """What a fit has found, in built-in and NumPy types alone.

    Attributes
    ----------
    moves, idle : ndarray
        As in a `Spread`.
    variance : float
        Of a weighted residual.
    is_absolute : bool
        Whether that was given, and not estimated from the scatter.
    """

    x: Array
    names: list[str]
    chisquare: float
    freedom: int
    variance: float
    is_absolute: bool
    moves: Array
    idle: Array

    @property
    def spread(self) -> Spread:
        return Spread(self.moves, self.idle)

    def quantile(self, level: float) -> float:
        """Return the half-width of an interval, in standard errors."""
        if self.is_absolute:
            return float(ndtri((1 + level) / 2))
        return float(stdtrit(self.freedom, (1 + level) / 2)) if self.freedom > 0 else np.inf


@dataclass(frozen=True)
class Curve:
    """The model and the data, with the residuals' Jacobian and the variables' scales at the fit."""

    figures: Figures
    notes: list[str]
    misfit: Misfit
    lower: Array
    upper: Array
    constraints: list[Any]
    options: dict[str, Any]
    loss: Any
    f_scale: float
    jacobian: Array
    scales: Array
    roughness: float

    @classmethod
    def of(cls, found: Estimate, is_absolute: bool) -> "Curve":
        call, result, arguments, spread = found.call, found.result, found.arguments, found.spread
        figures = Figures(
            result.x, found.names, 2 * float(result.cost), found.freedom, found.variance,
            bool(is_absolute), spread.moves, spread.idle,
        )  # fmt: skip
        options = {
            key: arguments.options[key] for key in CARRIED_OPTIONS if key in arguments.options
        }
        return cls(
            figures, found.notes, call.misfit, arguments.lower, arguments.upper,
            arguments.constraints, options, call.given["loss"], call.given["f_scale"],
            dense(found.jacobian), result.scales, found.roughness,
        )  # fmt: skip

    @property
    def robust_loss(self) -> Loss:
        return read_loss(self.loss, self.f_scale)

    @property
    def open_box(self) -> tuple[Array, Array]:
        return open_box(self.lower, self.upper, self.figures.x)

    def inside(self, x: Array) -> Array:
        """Return the nearest point that lies strictly within the bounds."""
        return x.clip(*self.open_box)

    def is_at_bound(self, x: Array) -> Mask:
        return np.minimum(x - self.lower, self.upper - x) <= AT_BOUND * self.scales

    def cost(self, x: Array) -> float:
        """Return half of chi-square."""
        return cost_of(self.misfit.residuals, self.robust_loss, x)

    def stored(self) -> dict[str, Any]:
        """Return the fields without any class of ours, so that those are free to change."""
        return vars(self) | {"figures": None, "misfit": vars(self.misfit)}

    @classmethod
    def restored(cls, fields: dict[str, Any], figures: Figures) -> "Curve":
        fields = fields | {"figures": figures, "misfit": Misfit(**fields["misfit"])}
        return cls(**fields)
