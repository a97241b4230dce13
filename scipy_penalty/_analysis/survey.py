"""Survey a function of the variables over the quadratic model's confidence region.

A profile follows one branch from the estimate. A product, a maximum or a distance may reach farther
on another, and an exponential may fall by more digits than a solve resolves. Only g is called here.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from .._problem.evaluation.budget import tolerating_errors
from .._types import Array

MAX_NONLINEARITY = 0.05  # of g's range: with less, it has one extreme each way
GENERIC_DIRECTIONS = 2  # that test this, beside the axes
FIRST_SAMPLES, LATER_SAMPLES = 120, 30
SPREADS = 0.5, 0.25, 0.1, 0.04  # of the later samples around the best direction so far
MIN_FALL = 30.0  # the factor by which g must shrink towards zero, to be followed in its logarithm
SHARES = 0.999, 0.98, 0.93, 0.8, 0.5  # of the way to an extreme
NUDGE = 1e-4  # of the same: a move over which a function with steps does not change
NO_LIMIT = "the data set no limit on that side, or one too remote to find"

End = tuple[float, str]  # with any doubt about it


class Survey:
    """One side of an interval of g, over the ellipsoid whose half-axes are the rows of `moves`.

    Attributes
    ----------
    extreme : ndarray or None
        The point of its surface at which ``sign * g`` is greatest; None if g is nearly linear.
    """

    def __init__(
        self, g: Callable[[Array], float], sign: float, x: Array, moves: Array,
        clip: Callable[[Array], Array],
    ) -> None:  # fmt: skip
        self._g, self._sign, self._x, self._random = g, sign, x, np.random.default_rng(0)
        self._point = lambda direction: clip(x + direction.dot(moves))
        self._centre, self._unit, self.extreme = g(x), 0.0, None
        if len(moves) and not self._is_linear(len(moves)):
            self.extreme = self._point(self._best_direction(len(moves)))
            end = g(self.extreme)
            if end * self._centre > 0 and MIN_FALL * abs(end) < abs(self._centre):
                self._unit = abs(end)

    def straightened(self, x: Array) -> float:
        """Return g, or an increasing function of it that is better to follow."""
        return float(np.arcsinh(self._g(x) / self._unit)) if self._unit else self._g(x)

    def restored(self, value: float) -> float:
        """Return g for a value of that function."""
        return float(self._unit * np.sinh(value)) if self._unit else value

    def inner_points(self) -> Array:
        """Return points on the way back from the `extreme`, as rows, to be tested by values."""
        if self.extreme is None:
            return np.zeros((0, self._x.size))
        return self._x + np.outer(SHARES, self.extreme - self._x)

    def finished(self, end: End, admits: Callable[[Array], bool]) -> End:
        """Return a profile's end as a value of g. Where g is level, no profile can follow it."""
        value, doubt = self.restored(end[0]), end[1]
        points = self.inner_points()
        if len(points) and self._is_level(points[0]):
            seen = self._g(next(filter(admits, points), self._x))
            if (
                self._sign * seen > self._sign * self._centre
                and not self._sign * value >= self._sign * seen
            ):
                return seen, "the function is level there, so it comes from sampled points alone"
        return value, doubt

    def _is_level(self, point: Array) -> bool:
        return self._g(point) == self._g(point + NUDGE * (self._x - point))

    def _heights(self, directions: Array) -> Array:
        """Return ``sign * g`` at each; NaN where it raises, as it may outside the true region."""
        values = np.full(len(directions), np.nan)
        for k, direction in enumerate(directions):
            with tolerating_errors():
                values[k] = self._sign * self._g(self._point(direction))
        return values

    def _directions(self, count: int, around: Array, spread: float) -> Array:
        found = around + spread * self._random.normal(size=(count, around.size)) / around.size**0.5
        return found / norm(found, axis=1, keepdims=True)

    def _is_linear(self, size: int) -> bool:
        centre = self._sign * self._centre
        ahead, behind = (self._heights(way * np.eye(size)) - centre for way in (1, -1))
        slopes, generic = (
            (ahead - behind) / 2,
            self._directions(GENERIC_DIRECTIONS, np.zeros(size), 1.0),
        )
        errors = np.append(ahead + behind, self._heights(generic) - centre - generic.dot(slopes))
        is_straight = np.abs(errors).max() < MAX_NONLINEARITY * norm(slopes)
        return bool(is_straight) and not self._is_level(self._point(generic[0]))

    def _best_direction(self, size: int) -> Array:
        def best_of(directions: Array) -> Array:
            return directions[np.nan_to_num(self._heights(directions), nan=-np.inf).argmax()]

        if size == 1:
            return best_of(np.array([[1.0], [-1.0]]))
        best = best_of(self._directions(FIRST_SAMPLES, np.zeros(size), 1.0))
        for spread in SPREADS:
            best = best_of(np.vstack([best, self._directions(LATER_SAMPLES, best, spread)]))
        return best
