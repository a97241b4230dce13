"""The pictures of a comparison."""

from itertools import cycle
from typing import Any

import numpy as np

from .._extras import import_extra
from .._types import TINY, Array
from .survey import Survey

LEAST_ERROR = 1e-12  # where exact hits are drawn
MARKERS = "os^Dv<>"  # so that the lines differ in print, and where they overlap
MOST_MARKERS = 30  # on one line
MOST_EDGES = 12  # with more inequalities than this, only the feasible region's edge is drawn
CONTOUR_SHARES = np.linspace(0.02, 0.95, 12)  # of the area below each: even over any range
SHADE, EDGE, CONTOUR = "0.88", "0.25", "0.7"  # greys


def plot_convergence(ax: Any, survey: Survey, counts: dict[str, Array], best: str | None) -> Any:
    """Draw the larger of the relative distance to the best value, and the violation."""
    ax = _axes(ax)
    if curves := survey.curves:
        if best is None:  # the least infeasible answer stands in for it
            best = min(curves, key=lambda name: np.nan_to_num(curves[name][1, -1], nan=np.inf))
        first, final = curves[best][0, [0, -1]]
        scale = np.fmax(abs(final), abs(first - final)) + TINY
        for marker, (name, (values, violations)) in zip(cycle(MARKERS), curves.items()):
            errors = np.maximum(np.abs(values - final) / scale, violations)
            _draw(ax, counts[name], np.maximum(errors, LEAST_ERROR), name, marker)
        _legend(ax)
    ax.set(xlabel="objective evaluations", ylabel="error in value, or violation", yscale="log")
    ax.grid(alpha=0.3)
    return ax


def plot_paths(ax: Any, survey: Survey) -> Any:
    """Draw the objective's contours, the infeasible region in grey, and the iterates."""
    if (x0 := survey.x0).size != 2:
        raise ValueError(f"`plot_paths` needs a problem with 2 variables; this one has {x0.size}.")
    ax = _axes(ax)
    low, high = survey.window
    ax.set_facecolor(SHADE)
    if survey.landscape is not None:
        _draw_landscape(ax, *survey.landscape)
    for marker, (name, points) in zip(cycle(MARKERS), survey.paths.items()):
        _draw(ax, points[:, 0], points[:, 1], name, marker)
    ax.plot(*x0, "k*", markersize=12, label="start")
    ax.set(xlabel="x[0]", ylabel="x[1]", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    _legend(ax)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot", "A plot").subplots(layout="constrained")[1]


def _draw(ax: Any, across: Array, up: Array, name: str, marker: str) -> None:
    every = 1 + len(across) // MOST_MARKERS
    label = name.replace("$", r"\$")  # a label is text, not TeX
    ax.plot(across, up, marker=marker, markersize=4, markevery=every, linewidth=1.2, label=label)


def _legend(ax: Any) -> None:
    lines = [line for line in ax.get_lines() if not line.get_label().startswith("_child")]
    ax.legend(lines, [line.get_label() for line in lines])


def _draw_landscape(
    ax: Any, across: Array, up: Array, objective: Array, slacks: Array, residuals: Array
) -> None:
    values, room = np.ma.masked_invalid(objective), slacks.min(axis=2, initial=1.0)
    ax.contourf(across, up, room, levels=[0, 2], colors="white")
    if values.count():
        levels = np.unique(np.quantile(values.compressed(), CONTOUR_SHARES))
        ax.contour(across, up, values, levels, colors=CONTOUR, linewidths=0.6, linestyles="solid")
    strong = [room, *np.moveaxis(residuals, 2, 0)]
    faint = np.moveaxis(slacks, 2, 0)
    for edges, width in (strong, 1.2), (faint if len(faint) <= MOST_EDGES else [], 0.5):
        for edge in edges:
            if (edge < 0).any() and (edge > 0).any():
                ax.contour(across, up, edge, [0], colors=EDGE, linewidths=width)
