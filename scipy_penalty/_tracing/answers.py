"""Two ways in which a solution of the traced problem may be none of the user's, for its kinks."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments
from .._types import Array
from .form import Form
from .slopes import beside

# Both are relative. A kink changes the slopes over the first about as much as over the second.
KINK_PROBE_STEP, CURVATURE_PROBE_STEP = 1e-6, 1e-3
MIN_JUMP_SHARE = 0.03  # of the change over the longer step
MIN_JUMP = 1e-8  # of the slopes themselves


def is_tight(form: Form, found: OptimizeResult, arguments: Arguments, tolerance: float) -> bool:
    """Return whether a lifted answer stands when each new variable is put on its kink.

    That is so if the objective keeps its slopes, and each row that binds keeps its value too.
    """
    tight = form.extended(found.x[: arguments.x0.size])
    for place, placed, lower, upper in form.piecewise_parts(arguments):
        values, slopes = placed.values(found.x), placed.jacobian(found.x)
        allowed = tolerance * (abs(slopes) @ found.scales)
        changes = abs(placed.jacobian(tight) - slopes) @ found.scales
        if place:
            room = np.minimum(values - lower, upper - values)
            binds = (room < -allowed) | ((room <= allowed) & (found.v[place - 1] != 0))
            changes = np.where(binds, changes + np.abs(placed.values(tight) - values), 0.0)
        if not (changes <= allowed).all():
            return False
    return True


def starts_across_concave_kinks(
    form: Form, found: OptimizeResult, arguments: Arguments, admits: Callable[[Array], bool]
) -> list[Array]:
    """Return a start on each side of the answer, if the Lagrangian's slope drops in passing it.

    The solver has seen only one of the pieces that meet there, and the other may lead down.
    """
    if not (parts := list(form.piecewise_parts(arguments))):
        return []
    n, box = arguments.x0.size, (arguments.lower, arguments.upper)
    weights = [found.get("residuals", np.ones(1)), *found.v]

    def sides(step: float) -> list[Array]:
        points = (beside(found.x[:n], step * found.scales[:n], box, side) for side in (1, -1))
        return [x if admits(x) else found.x[:n] for x in points]

    def gradient(x: Array) -> Array:
        z = np.append(x, found.x[n:])
        return sum(part[1].jacobian(z).T @ weights[part[0]] for part in parts)[:n]  # type: ignore[index]

    near = sides(KINK_PROBE_STEP)
    (up, down), (far_up, far_down) = map(gradient, near), map(gradient, sides(CURVATURE_PROBE_STEP))
    drops = (down - up) * np.sign(near[0] - near[1])
    is_concave = drops > MIN_JUMP_SHARE * np.abs(far_up - far_down) + MIN_JUMP * np.abs(up)
    return near if is_concave.any() else []
