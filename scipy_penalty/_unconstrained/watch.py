"""See in the values of SciPy's own line searches that one has run into a kink, at no cost in calls.

No step there meets Wolfe's condition on the slope, and BFGS would try a hundred.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array

TRIALS = 8  # on one line; a smooth search seldom takes half as many
DIFFERENCE_STEP = 1e-7  # a relative move this short is part of a gradient
STRAIGHT = 1e-10  # 1 - cos² of the angle between two moves on one line
NARROW = 0.01  # of the line: the stretch in which a kink's slope changes sign
ABRUPT = 0.7  # of the slope's change over a stretch that is far wider
WIDER = 30.0


class KinkMet(Exception):
    """Leaves SciPy's solver."""


class Watch:
    """The objective, with a record of the present line search.

    Attributes
    ----------
    calls, searches : int
        How many of each there have been.
    best, least : ndarray, float
        The lowest trial point, and its value.
    first : float
        The value at the start; NaN until then.
    """

    def __init__(self, fun: Callable[..., Any], returns_gradient: bool, may_stop: bool) -> None:
        self._fun, self._returns_gradient = fun, returns_gradient
        self.calls = self.searches = 0
        self.first, self._may_stop = np.nan, may_stop
        self.best: Array
        self.least = np.inf
        self._line: list[tuple[Array, float]] = []

    def __call__(self, x: Array, *args: Any) -> Any:
        self.calls += 1
        if self.calls > 1 and not self._may_stop:
            return self._fun(x, *args)
        point, line = x.copy(), self._line
        returned = self._fun(x, *args)
        if line and np.abs(point - line[-1][0]).max() <= DIFFERENCE_STEP * (1 + abs(point).max()):
            return returned
        try:
            value = float(np.asarray(returned[0] if self._returns_gradient else returned).item())
        except (TypeError, ValueError, IndexError):  # which SciPy will report
            return returned
        if not line:
            self.first = value
        if len(line) > 1 and not _is_on_line(line[0][0], line[1][0], point):
            self._line = line = [line[-1]]
            self.searches += 1
        line.append((point, value))
        if value < self.least:
            self.best, self.least = point, value
        if len(line) > TRIALS and _shows_kink(line):
            raise KinkMet
        return returned


def _is_on_line(first: Array, second: Array, third: Array) -> bool:
    along, move = second - first, third - first
    return bool(along.dot(move) ** 2 >= (1 - STRAIGHT) * along.dot(along) * move.dot(move))


def _shows_kink(line: list[tuple[Array, float]]) -> bool:
    """Return whether the slope turns as much near the lowest trial as over a far wider stretch."""
    points, values = map(np.array, zip(*line, strict=True))
    places, first = np.unique((points - points[0]).dot(points[1] - points[0]), return_index=True)
    values = values[first]
    lowest = int(values.argmin())
    if not (np.isfinite(values).all() and 0 < lowest < places.size - 1):
        return False
    slopes = np.diff(values) / np.diff(places)
    near = max(lowest - 2, 0), min(lowest + 1, slopes.size - 1)
    width = places[near[1] + 1] - places[near[0]]
    far = np.searchsorted(places, places[lowest] + WIDER * width * np.array([-1, 1])) - 1
    far = far.clip(0, slopes.size - 1)
    turn, wide_turn = slopes[near[1]] - slopes[near[0]], slopes[far[1]] - slopes[far[0]]
    return bool(width < NARROW * np.ptp(places) and turn > ABRUPT * wide_turn > 0)
