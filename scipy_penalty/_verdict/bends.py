"""Follow a curved valley, whose floor may fall where every straight line rises.

The likelihood of a skew-normal law has one: an inflection at zero skewness, between steep walls.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import all_finite, dot
from .._problem.sample import Sample
from .._types import Array
from .lines import Lagrangian, Line

MAX_VALLEY_CURVATURE = 1e-2  # of the objective's variation, over a move of one scale
MIN_BEND_GAIN = 0.2  # of a line's rise: with less to gain across it, the valley is straight
MAX_PARABOLA_MISS = 0.05  # of the curvature: what a longer move leaves of a straight valley
UNSEEN = 1e-3  # of what is negligible: a gain or a fall that is no sign of anything
FIRST_DISTANCE = 0.03  # of the variables' scales, if the line is shorter
DISTANCE_GROWTH, MAX_DISTANCES = 2.5, 4


class Valley(NamedTuple):
    """The flattest line, and Newton's step across it for any gradient."""

    line: Line
    across: Callable[[Array], Array]


def floor_points(
    lagrangian: Lagrangian, valley: Valley, variation: float, negligible: float
) -> Iterator[Sample]:
    """Yield points of the floor at growing distances each way, for as long as it hardly rises."""
    line, length = valley.line, lagrangian.length(valley.line.move)
    if line.is_foreseen or not line.curvature < MAX_VALLEY_CURVATURE * variation * length**2:
        return
    # On a straight line, the walls of a bend rise with the fourth power.
    allowed = MAX_PARABOLA_MISS * line.curvature * DISTANCE_GROWTH**2 + UNSEEN * negligible
    ends = DISTANCE_GROWTH, -DISTANCE_GROWTH
    if all(abs(lagrangian.rise(t * line.move) - line.rise(t)) < allowed for t in ends):
        return
    for way in np.array([1, -1]) * max(FIRST_DISTANCE / length, 1.0):
        bend = 0.0 * line.move
        for growth in DISTANCE_GROWTH ** np.arange(MAX_DISTANCES):
            rise = lagrangian.rise(move := way * growth * line.move + bend)
            if not all_finite(gradient := lagrangian.gradient_at(move)):
                break
            gain = -dot(gradient, step := valley.across(gradient)) / 2
            if not max(gain - MIN_BEND_GAIN * abs(rise), -rise) > UNSEEN * negligible:
                break
            yield (near := lagrangian.probe(move + step))
            if not lagrangian.rise_to(near) < negligible + line.response:
                break
            bend = DISTANCE_GROWTH**2 * (bend + step)
