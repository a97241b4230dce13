"""Forward differences of all the functions at once, for a small problem with no derivatives.

There, choosing the steps and dividing by them costs more than the evaluations.
"""

import numpy as np

from ..._linalg.arrays import all_finite
from ..._types import EPSILON, Array
from .differences import BATCH, Differences, one_at_a_time


class SharedSteps:
    """Differences a group of functions at the same points, with the first one's steps."""

    def __init__(self, group: list[Differences]) -> None:
        self._leader, self._has_failed, region = group[0], False, group[0].region
        self._movable = (region.lower < region.upper).nonzero()[0]
        self._values = np.empty(sum(each.function.size for each in group))
        self._table = np.empty((self._movable.size, self._values.size))
        self._group, first = [], 0
        for each in group:
            self._group.append((each, self._table[:, first : first + each.function.size]))
            first += each.function.size

    @classmethod
    def of(cls, group: list[Differences | None]) -> "SharedSteps | None":
        """Return None unless every function of the group is differenced in the default way."""
        plain = [each for each in group if type(each) is Differences and _is_plain(each)]
        return cls(plain) if len(plain) == len(group) else None

    def slopes(self, x: Array, value: float, rows: Array, sizes: Array) -> Array | None:
        """Return the stacked Jacobians, or None if they need the care of `Differences.jacobian`."""
        leader, movable = self._leader, self._movable
        if self._has_failed or leader.central or not movable.size:
            return None
        lengths = leader.step_lengths(sizes)
        target = leader.target(x, lengths)
        points = one_at_a_time(x, target, movable)
        for differences, columns in self._group:
            differences.steps = lengths
            differences.function.njev += 1
            differences.function.tabulate(points.copy(), columns)
        values = self._values
        values[0], values[1:] = value, rows
        changes = (self._table - values).T
        if movable.size == x.size:
            slopes = np.divide(changes, target - x, order="C")
        else:
            slopes = np.zeros((values.size, x.size))
            slopes[:, movable] = changes / (target - x)[movable]
        self._has_failed = not all_finite(slopes)
        return None if self._has_failed else slopes


def _is_plain(differences: Differences) -> bool:
    asked, region = differences.function.differencing, differences.region
    return (
        asked.scheme == "2-point"
        and asked.relative_step is asked.absolute_step is asked.sparsity is None
        and differences.precision == EPSILON
        and not region.guards
        and region.lower.size <= BATCH
    )
