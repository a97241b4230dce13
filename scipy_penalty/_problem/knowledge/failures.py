"""Recognise a huge constant, such as 1e10, that a model returns in place of NaN."""

import numpy as np

from ..._linalg.arrays import largest
from ..._types import Array

HUGE = 9e3  # 9999 is the least of the usual ones
JUMP = 1e3  # times the ordinary values: no function that can be differenced rises so in one step
BEYOND_USE = 1e30  # as the largest float is, which is no round number


def is_round(value: float) -> bool:
    """Return whether a person would type this number: 1e10, 2.5e6 or 99999."""
    size = abs(value)
    return size >= BEYOND_USE or any(float(f"{each:.2g}") == each for each in (size, size + 1))


class FailureValues:
    """The round, huge values that the functions have been seen to jump to."""

    def __init__(self) -> None:
        self.values: list[float] = []

    def screened(self, values: Array) -> Array:
        """Return the values with NaN in the place of any known to mean a failure."""
        return np.where(np.isin(values, self.values), np.nan, values) if self.values else values

    def screened_near(self, base: Array, table: Array) -> Array:
        """Do the same for rows of values a short step from `base`, having learnt from them."""
        if not largest(table.ravel()) < HUGE:
            has_jumped = np.abs(table) >= np.maximum(JUMP * np.abs(base), HUGE)
            self._learn(table[has_jumped])
        return self.screened(table)

    def is_plateau(self, base: Array, table: Array, ordinary: Array) -> bool:
        """Return whether `base` lies inside a region of failure, given values from outside it."""
        if largest(base) < HUGE:
            return False
        is_huge = np.abs(base) >= JUMP**2 * np.maximum(np.abs(ordinary), 1.0)
        self._learn(base[is_huge & (table == base).all(axis=0)])
        return bool(np.isin(base, self.values).any())

    def note_constant(self, value: float) -> None:
        """Learn from an objective that has this value all around the start."""
        if abs(value) >= JUMP**3:
            self._learn(np.array([value]))

    def _learn(self, candidates: Array) -> None:
        new = np.setdiff1d(candidates[np.isfinite(candidates)], self.values)
        self.values += filter(is_round, new.tolist())
