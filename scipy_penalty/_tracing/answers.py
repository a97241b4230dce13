"""Two ways in which a solution of the traced problem may be none of the user's, for its kinks."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments
from .._types import EPSILON, Array, Mask
from .form import Form
from .slopes import beside

# Both are relative. A kink changes the slopes over the first about as much as over the second.
KINK_PROBE_STEP, CURVATURE_PROBE_STEP = 1e-6, 1e-3
MIN_JUMP_SHARE = 0.03  # of the change over the longer step
MIN_JUMP = 1e-8  # of the slopes themselves
MAX_RISE = 10.0  # times the tolerance, of the value: from a lifted answer to the true one
LEAST_VALUE = 1e-3  # that a smaller value counts as there
EDGE_SHARE = 1e-3  # of the step, for a variable that is to stay close to its bound


def is_tight(form: Form, found: OptimizeResult, arguments: Arguments, tolerance: float) -> bool:
    """Return whether a lifted answer stands when each new variable is put on its kink.

    That is so if the objective keeps its value and slopes, and so does each row that binds.
    """
    tight = form.extended(found.x[: arguments.x0.size])
    for place, placed, lower, upper in form.piecewise_parts(arguments):
        values, slopes = placed.values(found.x), placed.jacobian(found.x)
        allowed = tolerance * (abs(slopes) @ found.scales)
        changes = abs(placed.jacobian(tight) - slopes) @ found.scales
        if not place:  # a huge weight turns the rows' tolerance into much of the value
            least = MAX_RISE * tolerance * max(abs(values[0]), LEAST_VALUE)
            if placed.values(tight)[0] - values[0] > least + 4 * EPSILON * allowed[0] / tolerance:
                return False
        else:
            room = np.minimum(values - lower, upper - values)
            binds = (room < -allowed) | ((room <= allowed) & (found.v[place - 1] != 0))
            changes = np.where(binds, changes + np.abs(placed.values(tight) - values), 0.0)
        if not (changes <= allowed).all():
            return False
    return True


def starts_across_concave_kinks(
    form: Form, found: OptimizeResult, arguments: Arguments, admits: Callable[[Array], bool]
) -> Iterator[Array]:
    """Yield a start on each side of the answer, if the Lagrangian's slope drops between them.

    The solver has seen only one of the pieces that meet there, and another may lead down.
    """
    if form.is_one_piece:
        return
    x, box = found.x[: arguments.x0.size], (arguments.lower, arguments.upper)
    parts = list(form.piecewise_parts(arguments))
    weights = [found.get("residuals", np.ones(1)), *found.v]

    def moved(step: float, shares: Array, side: int) -> Array:
        point = beside(x, step * shares * found.scales[: x.size], box, side)
        return point if admits(point) else x

    def gradient(point: Array) -> Array:
        z = np.append(point, found.x[x.size :])
        terms = [placed.jacobian(z).T @ weights[place] for place, placed, *_ in parts]
        return np.sum(terms, axis=0)[: x.size]

    room = np.minimum(x - box[0], box[1] - x)
    for sides in _opposite_sides(room < KINK_PROBE_STEP * found.scales[: x.size]):
        near = [moved(KINK_PROBE_STEP, *side) for side in sides]
        first, second = map(gradient, near)
        drops = (second - first) * np.sign(near[0] - near[1]) - MIN_JUMP * np.abs(first)
        if (drops > 0).any():
            first, second = (gradient(moved(CURVATURE_PROBE_STEP, *side)) for side in sides)
            if (drops > MIN_JUMP_SHARE * np.abs(first - second)).any():
                yield from near


def _opposite_sides(is_on_bound: Mask) -> Iterator[list[tuple[Array, int]]]:
    """Yield pairs of moves, each as its share for every variable and its side for `beside`.

    A piece may lie along one edge of a corner. So of any two variables on their bounds, each in
    turn leaves the other behind, for which it is enough to split them by each bit of their rank.
    """
    ones, ranks = np.ones(is_on_bound.size), np.cumsum(is_on_bound) - 1
    yield [(ones, 1), (ones, -1)]
    if is_on_bound.any():  # which move the same way on both sides, and may outweigh the others
        yield [(np.where(is_on_bound, EDGE_SHARE, 1.0), side) for side in (1, -1)]
    for bit in range(max(int(ranks[-1]), 0).bit_length()):
        halves = (is_on_bound & (((ranks >> bit) & 1) == half) for half in (0, 1))
        yield [(np.where(stays, EDGE_SHARE, 1.0), 1) for stays in halves]
