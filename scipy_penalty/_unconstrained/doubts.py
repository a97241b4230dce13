"""Signs, in what SciPy's solver has already computed, that its answer is not a minimum.

Its tests and its difference steps are absolute, so they can be trusted only in units near 1.
"""

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments
from .._linalg.arrays import room
from .._types import Array

STEEP = 1e-2  # of the objective's scale: a slope that no smooth minimum leaves
LEAST_SCALE = 1e-2  # of min(|f|, 1), for a start that was already near the answer
RAW_UNITS = 1e3  # a magnitude this far from 1, either way


def objective_scale(first: float, last: float) -> float:
    """Return max(|f|, 1), or the fall from the first value if that is less."""
    return min(max(abs(last), 1.0), max(first - last, LEAST_SCALE * min(abs(last), 1.0)))


def is_doubtful(theirs: OptimizeResult, arguments: Arguments, x0: Array, scale: float) -> bool:
    """Return whether the answer, at `arguments.x0`, is on a plain slope or could hide one."""
    x, lower, upper = arguments.x0, arguments.lower, arguments.upper
    gradient = np.where(lower < upper, theirs.jac, 1.0)  # SciPy gives NaN for a fixed variable
    reach = np.minimum(np.maximum(np.abs(x), 1.0), room(x, gradient, lower, upper))
    if not (np.abs(gradient) * reach <= STEEP * scale).all():
        return True
    sizes = np.maximum(np.abs(x), np.abs(x0))
    is_raw = (np.abs(x) > RAW_UNITS) | ((x0 != 0) & (sizes < 1 / RAW_UNITS))
    # No forward difference changes a rounded value, or a maximum whose pieces tie.
    is_blind = (gradient == 0) & (not (callable(arguments.jac) or arguments.jac is True))
    is_blind &= (x == x0) | (2 * np.count_nonzero(is_blind) > max(x.size, 2))
    return bool(((is_raw | is_blind) & (lower < upper)).any())
