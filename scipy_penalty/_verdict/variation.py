"""How derivatives change around a point: the evidence for the scales of the KKT residuals."""

from collections.abc import Sequence

import numpy as np

from .._problem.points import NEIGHBOURLY, nearby_move, neighbour
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array

# Relative distances of a useful neighbour: nearer, noise dominates; farther, a steep objective
# would flatter the point.
NEAREST, FARTHEST = 9e-7, 4.0
CLOSE = 1e-3  # relative: near enough to show the curvature here, far enough for float32
HIGHEST_DEGREE = 7.0  # an objective that rises faster towards a neighbour has a wall there

Neighbours = Sequence[tuple[Array, float, Array]]  # points, each with its value and gradient


def gradient_variation(
    sample: Sample,
    sizes: Array,
    neighbours: Neighbours,
    farthest: float = FARTHEST,
    extrapolates: bool = True,
) -> Array:
    """Return how much each gradient entry changes over a move of the variables' own size.

    Along ``t ** p`` the change of slope, times the move, is p times the rise above the tangent.
    A neighbour with a high p is up an exponential or a pole, and says nothing of the scale here.
    Unless it `extrapolates`, a change over a short move counts as it is: it may be a kink's.
    """
    if not neighbours:
        return np.zeros(sizes.size)
    points, values, gradients = map(np.array, zip(*neighbours, strict=True))
    moves, changes = points - sample.x, gradients - sample.gradient
    distances = np.maximum.reduce(np.abs(moves) / sizes, axis=1)
    rises = np.abs(values - sample.value - moves.dot(sample.gradient))
    is_gentle = np.abs(np.vecdot(moves, changes)) <= HIGHEST_DEGREE * rises
    usable = (distances > NEAREST) & (distances < farthest) & is_gentle
    weights = usable / (np.maximum(distances if extrapolates else 1.0, distances**3) + TINY)
    return np.maximum.reduce(np.abs(changes) * weights[:, None])


def probed_variations(
    problem: Problem, sample: Sample, sizes: Array, neighbours: Neighbours
) -> tuple[Array, Array]:
    """Return a variation of the gradient that can be relied on, and the most seen close by.

    Noise inflates what is seen close by, and a pole or an exponential what is seen farther off.
    So the first is the lesser of two new measurements, and limits what the second may excuse.
    """

    def probed(distance: float) -> Array:
        x = sample.x + nearby_move(problem, sample.x, distance * sizes)
        seen = [known for known in neighbours if np.array_equal(known[0], x)]
        if not seen and (near := neighbour(problem, sample.x, distance)) is not None:
            seen = [(near.x, near.value, near.gradient)]
        return gradient_variation(sample, sizes, seen)

    close, wide = probed(CLOSE), probed(NEIGHBOURLY)
    on_the_way = gradient_variation(sample, sizes, neighbours, CLOSE)
    # A wide probe that is undefined, or up a wall, shows nothing and so sets no limit.
    reliable = np.minimum(close, wide) if wide.any() else close
    return reliable, np.maximum(close, on_the_way)


def confirmed_slopes(problem: Problem, sample: Sample) -> Array:
    """Return the share of each row's slope that a short move bears out.

    Beside a pole the slope is huge, even next to a huge violation, but it soon dies away.
    """
    move = nearby_move(problem, sample.x, CLOSE * problem.sizes(sample.x))
    change = problem.evaluate(sample.x + move).rows - sample.rows
    return np.fmin(np.abs(change / sample.jacobian.dot(move)), 1.0)
