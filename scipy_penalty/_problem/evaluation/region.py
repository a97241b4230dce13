"""Where a function may be called: inside the bounds and the ``keep_feasible`` rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ..._compat import diagonal_array, identity, vstack
from ..._linalg.arrays import row_maxima
from ..._types import TINY, Array, Matrix
from .function import Function
from .group import Group


@dataclass(slots=True)
class Guard:
    """A constraint with ``keep_feasible`` rows; its other rows have infinite limits here."""

    function: Function
    lower: Array
    upper: Array
    jacobian: Matrix = None  # the latest, for finding the way inwards

    def holds(self, x: Array) -> bool:
        values = self.function.values(x)
        return bool(((values >= self.lower) & (values <= self.upper)).all())


@dataclass(slots=True)
class Region:
    """A box, and guards that are tested in order, each only where the earlier ones hold."""

    lower: Array
    upper: Array
    has_bounds: bool  # whether any of those is finite
    guards: tuple[Guard, ...] = ()

    def admits(self, x: Array) -> bool:
        """Return whether the guards hold at a point of the box."""
        return all(guard.holds(x) for guard in self.guards)

    def clip(self, x: Array) -> Array:
        """Return the nearest point of the box, which may be x itself."""
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.has_bounds else x

    def fitted(self, x: Array, steps: Array) -> Array:
        """Return the steps, each reversed or shortened as needed to stay in the box."""
        wanted = x + steps
        target = self.clip(wanted)
        ahead = target - x
        if target is wanted or target.tobytes() == wanted.tobytes():
            return ahead
        behind = self.clip(x - steps) - x
        np.putmask(ahead, np.abs(ahead) < 0.99 * np.abs(behind), behind)
        return ahead

    def values(self, function: Function | Group, x: Array) -> Array:
        """Return the function's value at a point of the box, or NaN where a guard forbids it."""
        return function.values(x) if self.admits(x) else np.full(function.size, np.nan)

    def inward(self, x: Array, steps: Array) -> Array:
        """Return a move that takes x clear of every nearby wall by about these steps."""
        walls = [(identity(x.size), x, self.lower, self.upper)]
        walls += [(g.jacobian, g.function.values(x), g.lower, g.upper) for g in self.guards]
        normals = []
        for jacobian, values, lower, upper in walls:
            reach = row_maxima(jacobian, steps) + TINY
            side = np.where(values - lower < 2 * reach, 1.0, 0.0)
            side[upper - values < 2 * reach] -= 1.0
            near = np.flatnonzero(side)
            weights = diagonal_array(side[near] / reach[near])
            normals.append(weights @ sparse.csr_array(jacobian[near]) @ diagonal_array(steps))
        stacked = vstack(normals)
        return steps * lsqr(stacked, np.ones(stacked.shape[0]))[0]
