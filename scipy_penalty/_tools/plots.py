"""The pictures of a comparison."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np

from .._extras import import_extra
from .._linalg.arrays import largest
from .._problem.problem import Problem
from .._types import TINY, Array
from .trial import Trial

LEAST_ERROR = 1e-12  # where exact hits are drawn
MARKERS = "os^Dv<>"  # so that the lines differ in print, and where they overlap
MOST_MARKERS = 30  # on one line
GRID = 100  # points along each side
MARGIN = 0.25  # around the paths, as a share of their extent
FARTHEST = 3.0  # times the extent of the starts and answers: wilder iterates leave the picture
OUTLIERS = 0.01  # and so does this share of the others, on each side
MOST_EDGES = 12  # with more inequalities than this, only the feasible region's edge is drawn
CONTOUR_SHARES = np.linspace(0.02, 0.95, 12)  # of the area below each: even over any range
SHADE, EDGE, CONTOUR = "0.88", "0.25", "0.7"  # greys


def plot_convergence(
    ax: Any, problem: Problem, x0: Array, trials: dict[str, Trial], best: str | None
) -> Any:
    """Draw the larger of the relative distance to the best value, and the violation."""
    ax = _axes(ax)
    curves = {}
    for name, counts, points in _paths(x0, trials):
        curves[name] = counts, *np.array([_measured(problem, x) for x in points]).T
    if curves:
        if best is None:  # the least infeasible answer stands in for it
            best = min(curves, key=lambda name: np.nan_to_num(curves[name][2][-1], nan=np.inf))
        first, final = curves[best][1][[0, -1]]
        scale = np.fmax(abs(final), abs(first - final)) + TINY
        for marker, (name, (counts, values, violations)) in zip(cycle(MARKERS), curves.items()):
            errors = np.maximum(np.abs(values - final) / scale, violations)
            _draw(ax, counts, np.maximum(errors, LEAST_ERROR), name, marker)
        _legend(ax)
    ax.set(xlabel="objective evaluations", ylabel="error in value, or violation", yscale="log")
    ax.grid(alpha=0.3)
    return ax


def plot_paths(ax: Any, problem: Problem, x0: Array, trials: dict[str, Trial]) -> Any:
    """Draw the objective's contours, the infeasible region in grey, and the iterates."""
    if x0.size != 2:
        raise ValueError(f"`plot_paths` needs a problem with 2 variables; this one has {x0.size}.")
    ax = _axes(ax)
    paths = {name: points for name, _, points in _paths(x0, trials)}
    low, high = _window(x0, list(paths.values()))
    _draw_problem(ax, problem, low, high)
    for marker, (name, points) in zip(cycle(MARKERS), paths.items()):
        _draw(ax, points[:, 0], points[:, 1], name, marker)
    ax.plot(*x0, "k*", markersize=12, label="start")
    ax.set(xlabel="x[0]", ylabel="x[1]", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    _legend(ax)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot", "A plot").subplots(layout="constrained")[1]


def _paths(x0: Array, trials: dict[str, Trial]) -> Iterator[tuple[str, Array, Array]]:
    """Yield the evaluation counts and the points of each run that gave an answer."""
    for name, trial in trials.items():
        if trial.check is not None:
            counts, points = zip(
                (0, x0), *trial.steps, (trial.result.nfev, trial.result.x), strict=True
            )
            yield name, np.array(counts), np.array(points)


def _measured(problem: Problem, x: Array) -> tuple[float, float]:
    """Return the value and the violation, without a call outside the bounds."""
    if not np.isfinite(x).all():
        return np.nan, np.nan
    inside = problem.region.clip(x)
    sample = problem.evaluate(inside)
    return sample.value, np.max(problem.violations(sample.rows), initial=largest(x - inside))


def _draw(ax: Any, across: Array, up: Array, name: str, marker: str) -> None:
    every = 1 + len(across) // MOST_MARKERS
    label = name.replace("$", r"\$")  # a label is text, not TeX
    ax.plot(across, up, marker=marker, markersize=4, markevery=every, linewidth=1.2, label=label)


def _legend(ax: Any) -> None:
    lines = [line for line in ax.get_lines() if not line.get_label().startswith("_child")]
    ax.legend(lines, [line.get_label() for line in lines])


def _window(x0: Array, paths: list[Array]) -> tuple[Array, Array]:
    ends = np.array([x0, *(path[-1] for path in paths)])
    low, high = np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)
    extent = np.maximum(high - low, MARGIN * np.maximum(np.abs(low), np.abs(high)))
    extent[extent == 0] = extent.max() or 1.0
    points = np.vstack([ends, *paths])
    is_near = (np.abs(points - (low + high) / 2) <= FARTHEST * extent).all(axis=1)
    least, most = np.quantile(points[is_near], [OUTLIERS, 1 - OUTLIERS], axis=0, method="nearest")
    low, high = np.minimum(low, least), np.maximum(high, most)
    margin = MARGIN * np.maximum(high - low, extent)
    return low - margin, high + margin


def _draw_problem(ax: Any, problem: Problem, low: Array, high: Array) -> None:
    ax.set_facecolor(SHADE)
    across, up = np.linspace(problem.region.clip(low), problem.region.clip(high), GRID).T
    if across[0] == across[-1] or up[0] == up[-1]:
        return  # a variable is fixed, so the box has no area
    with np.errstate(all="ignore"):
        samples = [problem.evaluate(np.array([a, b])) for b in up for a in across]
    values = np.ma.masked_invalid([sample.value for sample in samples]).reshape(GRID, GRID)
    rows = np.array([sample.rows for sample in samples]).reshape(GRID, GRID, -1)
    is_equality = problem.is_equality
    slacks = np.ma.masked_invalid(np.minimum(rows - problem.row_lower, problem.row_upper - rows))
    slacks = (slacks / (np.abs(slacks).max(axis=(0, 1)) + TINY)).filled(1.0)
    room = slacks[..., ~is_equality].min(axis=2, initial=1.0)
    ax.contourf(across, up, room, levels=[0, 2], colors="white")
    if values.count():
        levels = np.unique(np.quantile(values.compressed(), CONTOUR_SHARES))
        ax.contour(across, up, values, levels, colors=CONTOUR, linewidths=0.6, linestyles="solid")
    strong = [room, *np.moveaxis((rows - problem.row_lower)[..., is_equality], 2, 0)]
    faint = np.moveaxis(slacks[..., ~is_equality], 2, 0)
    for edges, width in (strong, 1.2), (faint if len(faint) <= MOST_EDGES else [], 0.5):
        for edge in edges:
            if (edge < 0).any() and (edge > 0).any():
                ax.contour(across, up, edge, [0], colors=EDGE, linewidths=width)
