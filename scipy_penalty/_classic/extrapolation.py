"""Richardson extrapolation along a path of minimisers."""

from collections import deque

import numpy as np

from .._types import EPSILON, Array

# The log barrier's path, the inverse's, and either without strict complementarity.
EXPONENTS = np.array([1, 1 / 2, 1 / 3])
ROUNDING = 100 * EPSILON  # relative; a shorter move says nothing about the exponent


class Path:
    """Minimisers x(r) at a parameter r that falls by `reduction` each time.

    x is modelled as a polynomial of degree `order` in ``r**exponent``. If `adapts`, the exponent
    is the member of `EXPONENTS` that best explains the last two moves.
    """

    def __init__(self, order: int, reduction: float, exponent: float, adapts: bool = False) -> None:
        self.exponent = exponent
        self._order, self._reduction, self._adapts = order, reduction, adapts
        self._points: deque[Array] = deque(maxlen=max(order + 1, 3))

    def clear(self) -> None:
        """Forget the minimisers so far, which belong to another path."""
        self._points.clear()

    def add(self, x: Array) -> None:
        """Take the next minimiser."""
        self._points.append(x)
        if self._adapts and len(self._points) >= 3:
            earlier, later = np.linalg.norm(np.diff(list(self._points)[-3:], axis=0), axis=1)
            if min(earlier, later) > ROUNDING * np.linalg.norm(x):
                seen = np.log(later / earlier) / np.log(self._reduction)
                self.exponent = float(EXPONENTS[np.abs(EXPONENTS - seen).argmin()])

    def limit(self) -> Array | None:
        """Return the estimate of x(0), or None if there is nothing to extrapolate from."""
        return self._interpolate(0.0)

    def next(self) -> Array | None:
        """Return the prediction of the next minimiser, or None likewise."""
        return self._interpolate(self._reduction**self.exponent)

    def _interpolate(self, target: float) -> Array | None:
        """Neville's recursion, which is Richardson's when the target is 0. The last node is 1."""
        table = np.array(list(self._points)[-self._order - 1 :])
        if len(table) < 2:
            return None
        nodes = self._reduction ** (self.exponent * np.arange(1.0 - len(table), 1))
        for degree in range(1, len(nodes)):
            older, newer = nodes[:-degree, None], nodes[degree:, None]
            table = table[1:] + (table[1:] - table[:-1]) * (newer - target) / (older - newer)
        return table[0]
