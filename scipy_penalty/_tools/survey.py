"""Measure a problem for the pictures of a comparison."""

from functools import cached_property
from typing import Any

import numpy as np

from .._linalg.arrays import largest
from .._problem.problem import Problem
from .._types import TINY, Array
from .._workers import Portable
from .posing import problem_at

GRID = 100  # points along each side
MARGIN = 0.25  # around the paths, as a share of their extent
FARTHEST = 3.0  # times the extent of the starts and answers: wilder iterates leave the picture
OUTLIERS = 0.01  # and so does this share of the others, on each side
MEASUREMENTS = "curves", "landscape"


class Survey:
    """The problem's values along each solver's path and around them, each measured once, if asked.

    Parameters
    ----------
    x0 : array
        The start, inside the bounds.
    paths : dict
        Each solver's iterates, as the rows of an array.
    posing : Portable
        The arguments of `problem_at` after the first.
    """

    def __init__(self, x0: Array, paths: dict[str, Array], posing: Portable) -> None:
        self.x0, self.paths, self._posing = x0, paths, posing

    @cached_property
    def _problem(self) -> Problem:
        return problem_at(self.x0, *self._posing.opened())

    @cached_property
    def curves(self) -> dict[str, Array]:
        """For each path, a row of values and a row of violations."""
        return {name: np.array(list(map(self._at, path))).T for name, path in self.paths.items()}

    @cached_property
    def window(self) -> tuple[Array, Array]:
        """The corners of a box that shows the paths."""
        ends = np.array([self.x0, *(path[-1] for path in self.paths.values())])
        low, high = np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)
        extent = np.maximum(high - low, MARGIN * np.maximum(np.abs(low), np.abs(high)))
        extent[extent == 0] = extent.max() or 1.0
        points = np.vstack([ends, *self.paths.values()])
        near = points[(np.abs(points - (low + high) / 2) <= FARTHEST * extent).all(axis=1)]
        least, most = np.quantile(near, [OUTLIERS, 1 - OUTLIERS], axis=0, method="nearest")
        low, high = np.minimum(low, least), np.maximum(high, most)
        margin = MARGIN * np.maximum(high - low, extent)
        return low - margin, high + margin

    @cached_property
    def landscape(self) -> tuple[Array, ...] | None:
        """A grid over the window of two variables; None if the bounds leave it no area.

        It holds the two axes, the objective, the inequalities' slacks scaled to at most 1, and
        the equalities' residuals.
        """
        problem = self._problem
        low, high = map(problem.region.clip, self.window)
        across, up = np.linspace(low, high, GRID).T
        if across[0] == across[-1] or up[0] == up[-1]:
            return None
        with np.errstate(all="ignore"):
            samples = [problem.evaluate(np.array([a, b])) for b in up for a in across]
        values = np.reshape([sample.value for sample in samples], (GRID, GRID))
        rows = np.array([sample.rows for sample in samples]).reshape(GRID, GRID, -1)
        above, is_equality = rows - problem.row_lower, problem.is_equality
        slacks = np.ma.masked_invalid(np.minimum(above, problem.row_upper - rows))
        slacks = (slacks / (np.abs(slacks).max(axis=(0, 1)) + TINY)).filled(1.0)
        return across, up, values, slacks[..., ~is_equality], above[..., is_equality]

    def stored(self) -> dict[str, Any]:
        """Return what `restore` needs, in built-in and NumPy types.

        The functions go as bytes, so that a reader who lacks their module loses only the pictures.
        Those that do not pickle are measured now, for the last time.
        """
        try:
            posing = self._posing.packed()
        except TypeError:
            landscape = self.landscape if self.x0.size == 2 else None
            return {"curves": self.curves, "landscape": landscape}
        known = {name: found for name, found in vars(self).items() if name in MEASUREMENTS}
        return known | {"_posing": posing}

    def restore(self, stored: dict[str, Any]) -> None:
        """Take up the functions and measurements of an earlier survey of the same paths."""
        vars(self).update(stored, _posing=Portable(None, stored.get("_posing")))

    def _at(self, x: Array) -> tuple[float, float]:
        """Return the value and the violation, without a call outside the bounds."""
        if not np.isfinite(x).all():
            return np.nan, np.nan
        inside = self._problem.region.clip(x)
        sample = self._problem.evaluate(inside)
        violations = self._problem.violations(sample.rows)
        return sample.value, np.max(violations, initial=largest(x - inside))
