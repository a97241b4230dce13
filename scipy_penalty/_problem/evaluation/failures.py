"""Recognise the huge constants that a model returns in place of NaN."""

from collections.abc import Callable, Mapping

import numpy as np

from ..._linalg.arrays import largest
from ..._types import Array
from .function import Function

HUGE = 9e3  # 9999 is the least of the usual codes
JUMP = 1e3  # times the ordinary values: no function that can be differenced rises so in one step
BEYOND_USE = 1e30  # the largest float is a usual code too, and is no round number
BISECTIONS = 10  # of the step that met a code, in search of a ramp that leads up to it

Parts = Mapping[Function, slice]  # where each function's values lie in a row of a table


def is_round(value: float) -> bool:
    """Return whether a person would type this number: 1e10, 2.5e6 or 99999."""
    size = abs(value)
    return size >= BEYOND_USE or any(float(f"{each:.2g}") == each for each in (size, size + 1))


class FailureCodes:
    """The round, huge values that each function has been seen to jump to.

    Attributes
    ----------
    codes : dict
        A list of them for each function's name.
    """

    def __init__(self) -> None:
        self.codes: dict[str, list[float]] = {}
        self._ceilings: set[tuple[str, float]] = set()  # values that are reached without a jump

    def screened(self, parts: Parts, table: Array) -> Array:
        """Return the values with NaN in the place of each known code."""
        if not self.codes:
            return table
        table = table.copy()
        for function, part in parts.items():
            values = table[..., part]
            values[np.isin(values, self.codes.get(function.name, ()))] = np.nan
        return table

    def learn_from_steps(
        self, parts: Parts, base: Array, table: Array, along: Callable[[int, float], Array]
    ) -> None:
        """Learn from a table with a row of values for each short step from `base`.

        ``along(row, t)`` gives the values at a fraction t of that row's step.
        """
        if largest(table.ravel()) < HUGE:
            return
        has_jumped = np.isfinite(table) & (np.abs(table) >= np.maximum(JUMP * np.abs(base), HUGE))
        for function, part in parts.items():
            for row, column in np.argwhere(has_jumped[:, part]) + [0, part.start]:
                name, value = function.name, float(table[row, column])
                is_new = (
                    value not in self.codes.get(name, ()) and (name, value) not in self._ceilings
                )
                if not (is_new and is_round(value)):
                    continue
                if _is_reached_by_a_jump(value, along, row, column):
                    self.codes.setdefault(name, []).append(value)
                else:
                    self._ceilings.add((name, value))

    def learn_from_plateau(self, parts: Parts, base: Array, table: Array, ordinary: Array) -> None:
        """Learn from values that no step changes, and that dwarf the `ordinary` ones."""
        if largest(base) < HUGE:
            return
        is_huge = np.abs(base) >= JUMP**2 * np.maximum(np.abs(ordinary), 1.0)
        is_level = is_huge & (table == base).all(axis=0)
        for function, part in parts.items():
            for value in filter(is_round, set(base[part][is_level[part]].tolist())):
                if value not in (known := self.codes.setdefault(function.name, [])):
                    known.append(value)


def _is_reached_by_a_jump(
    code: float, along: Callable[[int, float], Array], row: int, column: int
) -> bool:
    """Return whether bisection finds no value on the way, as it would below a saturation."""
    low, high = 0.0, 1.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        value = along(row, middle)[column]
        if value == code:
            high = middle
        elif abs(value) > abs(code) / 10:
            return False
        else:
            low = middle
    return True
