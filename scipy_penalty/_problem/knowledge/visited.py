"""The points that a solve has evaluated, so that it never settles for worse than it has seen."""

import numpy as np

from ..._linalg.arrays import largest
from ..._types import Array
from ..sample import Sample

MOST_NUMBERS, MOST_POINTS = 1_000_000, 4000  # that are kept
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

    def forget(self, failures: list[float]) -> None:
        """Drop the points at which a function returned one of these values."""
        self._points = [
            each
            for each in self._points
            if not (failures and np.isin(np.append(each[0], each[2]), failures).any())
        ]

    def lowest(self, below: float, allowed: Array) -> Sample | None:
        """Return the lowest point below a value whose rows are off by no more than is allowed."""
        lower = [each for each in self._points if -np.inf < each[0] < below]
        if not lower:
            return None
        values, points, rows = zip(*lower, strict=True)
        holds = np.asarray((self._outside(np.array(rows)) <= allowed).all(axis=1))
        best = int(np.argmin(np.where(holds, values, np.inf)))
        return Sample(points[best], values[best], rows[best]) if holds[best] else None

    def _outside(self, rows: Array) -> Array:
        return np.maximum(np.maximum(self._lower - rows, rows - self._upper), 0.0)
