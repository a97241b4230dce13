"""The residuals' derivative along one move, at a length that stands above noise and below bends."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.linalg import norm

from .._linalg.arrays import all_finite, largest, room
from .._types import TINY, Array

FIRST_LENGTH = 0.1  # of the variables' scales: the most for a first trial
MAX_LENGTH = 1e6  # the same, for a move that has shown nothing so far
MAX_TELLING_LENGTH = 0.5  # the same for any other, since a model may not bear wild parameters
MAX_RESPONSE = 100.0  # times the wanted one
MAX_MISJUDGED = 10.0  # the factor within which a first response may miss the wanted one
MAX_ADJUSTMENTS = 2  # of that length; a peak that has moved far away responds no more than before
MAX_STRAIGHT_BEND = 1e-2  # of the change: a second difference that leaves the slope four digits
LADDER_RATIO = 4.0  # between successive lengths
SMOOTH_GROWTH = 10.0  # of a bend from one length to the next; a parabola's is 16
MIN_ROUGHNESS = 0.01  # of the wanted response: one to the shortest move that is noise or a jump
MAX_RUNGS = 20  # each way
MAX_DISAGREEMENT = 0.1  # of two lengths, beyond which they show no slope at all


@dataclass(frozen=True, slots=True)
class Surroundings:
    """A vector function around x.

    Attributes
    ----------
    change : callable
        Gives the function's change after a move, or NaN.
    weights : ndarray
        Of its entries, in every norm.
    response : float
        The change that a move is to make.
    rounding : float
        The change that rounding alone may make.
    accuracy : float
        The relative error of a slope that is not worth more calls.
    """

    change: Callable[[Array], Array]
    x: Array
    lower: Array
    upper: Array
    scales: Array
    weights: Array
    response: float
    rounding: float
    accuracy: float

    def size(self, change: Array) -> float:
        return float(norm(self.weights * change))

    def room(self, move: Array) -> float:
        """Return the largest multiple of a move that stays in the box."""
        gaps = room(self.x, -move, self.lower, self.upper)
        return 1 / (largest(move / (gaps + TINY)) + TINY)

    def first_length(self, move: Array, slope: float) -> float:
        """Return the multiple of a move that should draw the response, if it is not too long."""
        fitting = max(self.room(move), self.room(-move)) / 4
        return min(
            self.response / (slope + TINY),
            FIRST_LENGTH / (largest(move / self.scales) + TINY),
            fitting,
        )

    def parabola(self, move: Array, ahead: Array | None = None) -> tuple[Array, Array] | None:
        """Return the linear and the quadratic change over a move, from two values in the box."""
        forth, back = self.room(move), self.room(-move)
        for near, far in (1.0, -1.0), (1.0, 2.0), (-1.0, -2.0):
            if max(near, far) < forth and -min(near, far) < back:
                first = self.change(near * move) if ahead is None or near < 0 else ahead
                bend = (self.change(far * move) / far - first / near) / (far - near)
                if all_finite(bend):
                    return first / near - near * bend, bend
        return None


@dataclass(frozen=True, slots=True)
class Secant:
    """The derivative along a move.

    Attributes
    ----------
    error : float
        How far off it may be, in the weighted norm.
    is_resolved : bool
        Whether it stands well above that error.
    is_rough : bool
        Whether, if not, the function still responds to the shortest move, as at a jump.
    """

    slope: Array
    error: float
    is_resolved: bool
    is_rough: bool = False


def measure_secant(around: Surroundings, move: Array, expected: float) -> Secant:
    """Measure along a move whose slope may have the `expected` size."""
    length = around.first_length(move, expected)
    first = around.parabola(length * move)
    for _ in range(MAX_ADJUSTMENTS):
        if first is None or not (size := around.size(first[0]) + around.size(first[1])) > 0:
            break
        better = around.first_length(move, size / length)
        if 1 / MAX_MISJUDGED < better / length < MAX_MISJUDGED:
            break
        length, first = better, around.parabola(better * move)
    if first is not None:
        size, error = around.size(first[0]), around.size(first[1]) + around.rounding
        if error < max(MAX_STRAIGHT_BEND, around.accuracy) * size:
            return Secant(first[0] / length, error / length, True)
    return _on_ladder(around, move, length, first)


def _on_ladder(
    around: Surroundings, move: Array, length: float, first: tuple[Array, Array] | None
) -> Secant:
    """Lengthen and shorten the move, until two neighbouring lengths agree."""

    @cache
    def rung(k: int) -> tuple[Array, float, float]:
        """Return the slope at the k-th length, the whole response there, and its bend."""
        t = length * LADDER_RATIO**k
        found = around.parabola(t * move) if k else first
        if found is None:
            return np.nan * around.weights, np.inf, np.inf
        return found[0] / t, around.size(found[0]) + around.size(found[1]), around.size(found[1])

    tried: dict[int, tuple[float, float]] = {}  # the relative and the absolute error of each

    def disagreement(k: int) -> float:
        error = around.size(rung(k)[0] - rung(k + 1)[0])
        error = np.nan_to_num(error, nan=np.inf) + around.rounding / (length * LADDER_RATIO**k)
        tried[k] = np.fmin(np.inf, error / around.size(rung(k)[0])), error
        return tried[k][0]

    def is_done(latest: float) -> bool:
        best = min(tried.values())[0]
        return best < around.accuracy or (best < MAX_DISAGREEMENT and latest > best)

    def shorten() -> None:
        k = -1
        # Where the response falls with the length, the move is too long. Noise would not fall.
        while k > -MAX_RUNGS and not rung(k + 1)[1] / 2 < rung(k)[1] < np.inf and rung(k)[1]:
            if is_done(disagreement(k := k - 1)):
                return

    def lengthen() -> None:
        for k in range(MAX_RUNGS):
            longest = MAX_LENGTH if rung(k)[1] < around.response else MAX_TELLING_LENGTH
            is_long = LADDER_RATIO ** (k + 1) * largest(length * move / around.scales) > longest
            if is_long or rung(k)[1] > MAX_RESPONSE * around.response or is_done(disagreement(k)):
                return

    # Between a model's ripples or jumps, short moves agree on a slope that longer ones do not have.
    disagreement(-1)
    needed = around.accuracy
    is_smooth = not rung(0)[2] < SMOOTH_GROWTH * rung(-1)[2]
    for search in (shorten, lengthen) if is_smooth else (lengthen, shorten):
        if not min(tried.values())[0] < needed:
            search()
        needed = max(MAX_DISAGREEMENT / 3, around.accuracy)
    shortest = rung(min(tried))[1]
    best = min(tried, key=tried.__getitem__)
    slope, other = (around.weights * rung(k)[0] for k in (best, best + 1))
    # An error across the slope changes its length only to second order.
    if abs(slope.dot(other - slope)) / slope.dot(slope) + tried[best][0] ** 2 < MAX_DISAGREEMENT:
        return Secant(rung(best)[0], tried[best][1], True)
    bound = min(np.fmin(np.inf, error + around.size(rung(k)[0])) for k, (_, error) in tried.items())
    return Secant(0.0 * around.weights, bound, False, shortest > MIN_ROUGHNESS * around.response)
