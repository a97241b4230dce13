"""The picture of a fit: the data, the curve and its band, over the residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._extras import import_extra
from .._problem.evaluation.budget import tolerating_errors
from .._types import ROUNDING, Array
from .curve import Curve

POINTS = 200  # of the drawn curve
SAME_CURVE = 0.1  # standard deviations by which the model may differ on a finer grid


def plot_fit(ax: Any, curve: Curve, band: Callable[[Any], tuple[Array, Array]]) -> Any:
    """Draw against x if that is one number for each reading, and otherwise against their order."""
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot", "A plot").subplots(layout="constrained")[1]
    misfit, kept = curve.misfit, slice(None) if curve.misfit.kept is None else curve.misfit.kept
    fitted, sigma = np.asarray(misfit.model(curve.figures.x), dtype=float), misfit.sigma()
    places, label = np.arange(float(misfit.ydata.size)), "reading"
    count = places.size if misfit.kept is None else misfit.kept.size
    if getattr(misfit.xdata, "shape", None) == (count,):
        places, label = np.asarray(misfit.xdata)[kept], "x"
    if label == "x" and (grid := _finer_grid(curve, places, fitted)) is not None:
        low, high = band(grid)
        middle = np.broadcast_to(misfit.f(grid, *curve.figures.x), grid.shape)
    else:
        order = np.argsort(places, kind="stable")
        low, high = (np.broadcast_to(end, count)[kept][order] for end in band(misfit.xdata))
        grid, middle = places[order], np.broadcast_to(fitted, places.shape)[order]
    bars = (
        None
        if sigma is None
        else np.where(sigma < np.inf, sigma, 0.0) * curve.figures.variance**0.5
    )
    ax.errorbar(places, misfit.ydata, bars, fmt="o", ms=3, color="0.25", lw=0.7, label="data")
    (line,) = ax.plot(grid, middle, label="fit")
    ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.25, lw=0, label="95% band")
    ax.legend()
    ax.tick_params(labelbottom=False)
    below = _split_off_below(ax)
    below.errorbar(places, misfit.ydata - fitted, bars, fmt="o", ms=3, color="0.25", lw=0.7)
    below.axhline(0, color=line.get_color())
    below.set(xlabel=label, ylabel="residual")
    return ax


def _split_off_below(ax: Any) -> Any:
    """Return new axes in the lower quarter of the room that these have had."""
    if (cell := ax.get_subplotspec()) is None:
        left, bottom, right, top = ax.get_position().extents
        cell = ax.figure.add_gridspec(left=left, bottom=bottom, right=right, top=top)[0]
    upper, lower = cell.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.05)
    ax.set_subplotspec(upper)
    return ax.figure.add_subplot(lower, sharex=ax)


def _finer_grid(curve: Curve, places: Array, fitted: Array) -> Array | None:
    """Return more places, unless the model is made for the data's own, as a recursion is."""
    if not isinstance(curve.misfit.xdata, np.ndarray):
        return None
    grid = np.union1d(places, np.linspace(places.min(), places.max(), POINTS))
    with tolerating_errors():
        values = np.broadcast_to(curve.misfit.f(grid, *curve.figures.x), grid.shape)
        allowed = SAME_CURVE * np.std(curve.misfit.ydata - fitted) + ROUNDING * np.abs(fitted)
        if (np.abs(values[np.searchsorted(grid, places)] - fitted) <= allowed).all():
            return grid
    return None
