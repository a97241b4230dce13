"""The points that a solve has evaluated, so that it never settles for worse than it has seen."""

from collections.abc import Callable

import numpy as np

from ..._linalg.arrays import largest
from ..._types import Array
from ..sample import Sample

MOST_NUMBERS = 1_000_000  # in the points that are kept: 8 MB
MOST_POINTS = 4000  # since each search for a lower one reads them all
NEARLY_FEASIBLE = 1e-6  # when room runs out, points that are farther outside go first


class Visited:
    """Keeps the values at as many points as fit, and the lowest feasible ones in any case."""

    def __init__(self, row_lower: Array, row_upper: Array, variables: int) -> None:
        self._lower, self._upper = row_lower, row_upper
        self._room = min(max(MOST_NUMBERS // (variables + row_lower.size), 2), MOST_POINTS)
        self._points: list[tuple[float, Array, Array]] = []

    def add(self, sample: Sample) -> None:
        self._points.append((sample.value, sample.x, sample.rows))
        if len(self._points) > self._room:
            kept = [each for each in self._points if each[0] < np.inf]
            kept.sort(key=lambda each: (largest(self._outside(each[2])) > NEARLY_FEASIBLE, each[0]))
            self._points = kept[: self._room // 2]

    def lowest(self, below: float, merits: Callable[[Array], Array]) -> Sample | None:
        """Return the point of least merit, if that is below a limit.

        `merits` is given the outputs, with a row for each point, and never lowers a value.
        """
        lower = [each for each in self._points if -np.inf < each[0] < below]
        if not lower:
            return None
        values, points, rows = zip(*lower, strict=True)
        found = np.fmin(merits(np.column_stack([values, np.array(rows)])), np.inf)  # NaN is worst
        best = int(found.argmin())
        return Sample(points[best], values[best], rows[best]) if found[best] < below else None

    def lowest_feasible(self, below: float) -> Sample | None:
        """Return the lowest point at which every row holds exactly, if it is below a limit."""

        def merits(outputs: Array) -> Array:
            return np.where(self._outside(outputs[:, 1:]).any(axis=1), np.inf, outputs[:, 0])

        return self.lowest(below, merits)

    def _outside(self, rows: Array) -> Array:
        return np.maximum(np.maximum(self._lower - rows, rows - self._upper), 0.0)
