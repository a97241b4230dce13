"""The object that `fit` returns."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from .._analysis import report as prices
from .._analysis.analysis import Analysis, Found, check_level
from .._analysis.posed import Posed
from .._fitting.data import is_numeric
from .._interface.messages import listed_words
from .._interface.slips import suggestion, warn
from .._types import Array
from . import report
from .bands import curve_with_errors
from .curve import Curve, Figures
from .plot import plot_fit
from .profile import Profile

MOST_PROFILED = 12  # parameters; with more, the report's intervals come from the standard errors
MAX_DRIFT = 0.1  # variances, by which chi-square may differ when it is computed again
ROUGH_MARGIN = 50.0  # times what the model's noise does to it, which may be added
REPORTED_LEVEL = 0.95


class Fit(Analysis):
    """What `fit` returns. It prints as a report, and pickles with all that it has computed.

    It is an `Analysis` of half of chi-square, so constraints have their `shadow_prices`.

    Attributes
    ----------
    names : list of str
        The parameters', in the order of every array.
    x, stderr, covariance : ndarray
        The estimate and its errors, as from `curve_fit`.
    chisquare : float
        The sum of the squared residuals, each over its `sigma`; or twice a robust loss's cost.
    dof : int
        The readings, less the parameters that they determine.
    notes : list of str
        Every doubt about the figures that have been computed.

    Examples
    --------
    >>> from scipy_penalty import fit
    >>> fit(lambda t, level, slope: level + slope * t, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    Fit to 4 readings, with 2 degrees of freedom: chi-square 0.082, scatter 0.2025
    <BLANKLINE>
    Parameter  Value  Std. error  95% profile: from     to
    level       1.09        0.17               0.36   1.82
    slope      1.940       0.091              1.550  2.330
    """

    __module__ = "scipy_penalty"  # which pickles name, so that this file is free to move

    _figures: Figures
    _kept_curve: Curve | None

    @classmethod
    def of(cls, curve: Curve) -> Fit:
        """Return the answer for a curve, having warned of what is wrong with its parameters."""
        figures, notes = curve.figures, list(curve.notes)
        covariance = figures.spread.covariance(figures.variance)
        if (is_held := curve.is_at_bound(figures.x)).any():
            held = listed_words([f"`{figures.names[j]}`" for j in is_held.nonzero()[0]])
            notes.append(
                f"On a bound: {held}. Standard errors and bands take no account of that, but "
                "intervals do."
            )
        found = cls(figures.x, _posed(curve), {"covariance": (covariance, notes)})
        found._figures, found._kept_curve = figures, curve
        if curve.notes:
            found._warned.update(curve.notes)
            warn(" ".join(curve.notes))
        return found

    @property
    def names(self) -> list[str]:
        return list(self._figures.names)

    @property
    def chisquare(self) -> float:
        return self._figures.chisquare

    @property
    def dof(self) -> int:
        return self._figures.freedom

    @property
    def notes(self) -> list[str]:
        return self._notes_so_far()

    def interval(
        self, g: str | int | Callable[[Array], float], level: float = 0.95
    ) -> tuple[float, float]:
        """Return a confidence interval by the profile of chi-square. It takes a few refits.

        Parameters
        ----------
        g : str, int or callable
            A parameter's name or index, or a function of the array of parameters.
        level : float, optional
            The confidence, between 0 and 1.

        Returns
        -------
        low, high : float
            Infinite where the data set no limit, and NaN if that end could not be found.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy_penalty import fit
        >>> found = fit(lambda t, rate: np.exp(-rate * t), [1, 2, 3, 4], [0.62, 0.35, 0.24, 0.13])
        >>> np.round(found.interval(lambda p: np.log(2) / p[0]), 2)
        array([1.3 , 1.5])
        """
        if isinstance(g, str):
            if g not in self._figures.names:
                raise ValueError(
                    f"`g` names {g!r}, but the parameters are {self.names}."
                    f"{suggestion(g, self.names)}"
                )
            g = self._figures.names.index(g)
        return super().interval(g, level)

    def band(
        self, xdata: Any, level: float = 0.95, prediction: bool | ArrayLike = False
    ) -> tuple[Array, Array]:
        """Return a band around the curve, by the delta method. It holds at each x by itself.

        Parameters
        ----------
        xdata : array_like or object
            Where the model is to be read.
        level : float, optional
            The confidence, between 0 and 1.
        prediction : bool or array_like, optional
            Whether the band is to hold a new reading, and not only the true curve. If `sigma`
            varies and x is not that of the data, give the new readings' `sigma` in place of True.

        Returns
        -------
        low, high : ndarray
            Infinite where the data leave the curve open.

        Examples
        --------
        >>> from scipy_penalty import fit
        >>> found = fit(lambda t, slope: slope * t, [1, 2, 3], [2.1, 3.9, 6.1])
        >>> low, high = found.band([4])
        >>> low.round(2), high.round(2)
        (array([7.53]), array([8.58]))
        """
        check_level(level)
        curve, quantile = self._curve, self._figures.quantile(level)
        if is_numeric(xdata):
            xdata = np.ma.filled(np.ma.asarray(xdata).astype(float), np.nan)
        values, errors = curve_with_errors(curve, xdata)
        if (np.isfinite(values) & np.isnan(errors)).any():
            warn("The band is NaN where the model rounds or jumps too much to have a slope.")
        if (np.isfinite(values) & np.isinf(errors)).any():
            warn("The band is infinite where the curve rests on what the data do not determine.")
        if np.ndim(prediction) or prediction:
            sigma = _new_sigma(curve, xdata, prediction)
            errors = np.hypot(errors, sigma * self._figures.variance**0.5)
        return values - quantile * errors, values + quantile * errors

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the curve and its 95% band, over the residuals. Needs the `plot` extra.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            It gives up its lower part to the residuals.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from scipy_penalty import fit
        >>> ax = fit(lambda t, slope: slope * t, [1, 2, 3], [2.1, 3.9, 6.1]).plot()
        """
        return plot_fit(ax, self._curve, self.band)

    def __getstate__(self) -> dict[str, Any]:
        state, curve = super().__getstate__(), self._kept_curve
        stored = curve.stored() if curve is not None and state["given"] is not None else None
        return state | {"given": None, "figures": vars(self._figures), "curve": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._figures, self._kept_curve = Figures(**state["figures"]), None
        if state["curve"] is not None:
            self._kept_curve = Curve.restored(state["curve"], self._figures)
            self._given = _posed(self._kept_curve)

    @property
    def _curve(self) -> Curve:
        if self._kept_curve is None:
            raise RuntimeError(
                "This figure was not computed before the fit was pickled, and its functions could "
                "not be pickled with it. Call `fit` again."
            )
        curve, figures = self._kept_curve, self._figures
        allowed = MAX_DRIFT * (
            figures.variance + curve.roughness * figures.chisquare**0.5 * ROUGH_MARGIN
        )
        if abs(2 * curve.cost(figures.x) - figures.chisquare) > allowed:
            raise RuntimeError(
                "`f` no longer gives the values that were fitted. A function made in a loop sees "
                "the last value of its variable: bind that where the function is made."
            )
        return curve

    def _name(self, index: int) -> str:
        return f"`{self.names[index]}`"

    def _profile_ends(self, g: Callable[[Array], float], level: float) -> Found:
        curve, quantile = self._curve, self._figures.quantile(level)
        with np.errstate(all="ignore"):  # a profile leads far from the estimate
            return [Profile(curve, g, sign, quantile).end() for sign in (-1.0, 1.0)], []

    def _report(self) -> tuple[str, list[Any]]:
        figures, covariance = self._figures, self._found["covariance"][0]
        keys = [("interval", j, REPORTED_LEVEL) for j in range(figures.x.size)]
        can_profile = self._kept_curve is not None and len(keys) <= MOST_PROFILED
        if can_profile or all(key in self._found for key in keys):
            found = [self._once(key, partial(self._interval, *key[1:])) for key in keys]
            ends, kind = np.array([pair for pair, _ in found]), "profile"
        else:
            reach = figures.quantile(REPORTED_LEVEL) * np.sqrt(covariance.diagonal())
            ends, kind = np.column_stack([figures.x - reach, figures.x + reach]), "linear"
        tables = report.tables(figures, covariance, ends, kind)
        if "point" in self._found or (self._given is not None and self._given.constraints):
            tables += prices.tables(figures.x, self._once("point", self._summary)[0], None)[1:]
        return report.title(figures), tables


def _posed(curve: Curve) -> Posed:
    has_bounds = np.isfinite([curve.lower, curve.upper]).any()
    bounds = Bounds(*curve.open_box) if has_bounds else None
    options = {name: value for name, value in curve.options.items() if name != "integrality"}
    return Posed(curve.cost, (), None, None, bounds, curve.constraints, options)


def _new_sigma(curve: Curve, xdata: Any, prediction: Any) -> Array | float:
    """Return the `sigma` of the readings that a band is to hold."""
    if not isinstance(prediction, bool | np.bool_):
        return np.asarray(prediction, dtype=float)
    if (sigma := curve.misfit.sigma()) is None:
        return 1.0
    if not np.ptp(used := sigma[sigma < np.inf]):
        return float(used[0])
    if np.array_equal(xdata, curve.misfit.xdata):
        kept = np.ones(sigma.size, dtype=bool) if curve.misfit.kept is None else curve.misfit.kept
        return np.where(kept, sigma[np.cumsum(kept) - 1], np.nan)
    raise ValueError(
        "`sigma` varies between the readings, so that of a new one is unknown. Give it as "
        "`prediction`, in place of True."
    )
