"""Sample the unit cube, and pick the samples from which to look for minima."""

from itertools import product
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from ..._compat import sobol
from ..._types import Array, Indices

MOST_GRID_DIMENSIONS = 2  # beyond this a grid has too few levels on each axis
MOST_CORNER_SHARE = 0.5  # of the points, or the corners are left out
OVERHANG = 0.05  # scattered points are drawn this far outside, so that some land on the faces
SHIFTS = 0.2, 0.8  # of the spacing: a shifted level stays clear of the faces and the even levels
POOL = 8  # low scattered points that are examined, for each start that is wanted


class Scan(Protocol):
    """Points that cover the cube, about `spacing` apart."""

    points: Array
    spacing: float

    def starts(self, margins: Array, most: int) -> Indices:
        """Return the points that seem to lie in different dips, the most promising first."""


def make_scan(dimension: int, count: int, random: np.random.Generator | None = None) -> Scan:
    """Return a scan of about `count` points: a new one each time, if `random` is given."""
    kind = Grid if dimension <= MOST_GRID_DIMENSIONS else Scatter
    return kind(dimension, count, random)


class Grid:
    """An even grid that includes the faces; `random` shifts its inner levels."""

    def __init__(self, dimension: int, count: int, random: np.random.Generator | None) -> None:
        levels = max(round(count ** (1 / dimension)), 2)
        self.spacing = 1 / (levels - 1)
        axes = [np.linspace(0, 1, levels)] * dimension
        if random is not None:
            shifts = self.spacing * random.uniform(*SHIFTS, dimension)
            axes = [np.r_[0, axes[0][:-1] + shift, 1] for shift in shifts]
        self._shape = (axes[0].size,) * dimension
        self.points = np.reshape(np.meshgrid(*axes, indexing="ij"), (dimension, -1)).T

    def starts(self, margins: Array, most: int) -> Indices:
        """Return the points below their neighbours, ranked by how deep a dip there could be."""
        table = margins.reshape(self._shape)
        is_lowest, rise = np.ones(self._shape, dtype=bool), np.zeros(self._shape)
        for axis in range(table.ndim):
            values, rises = table.swapaxes(0, axis), rise.swapaxes(0, axis)
            lowest = is_lowest.swapaxes(0, axis)
            falls = values[1:] < values[:-1]  # a tie goes to the earlier point
            lowest[1:] &= falls
            lowest[:-1] &= ~falls
            rises[1:-1] += values[2:] + values[:-2] - 2 * values[1:-1]
        found = np.flatnonzero(is_lowest)
        return found[np.argsort(margins[found] - rise.ravel()[found], kind="stable")[:most]]


class Scatter:
    """A Sobol set, and the corners if there are few; `random` scrambles it anew."""

    def __init__(self, dimension: int, count: int, random: np.random.Generator | None) -> None:
        # Unscrambled points lie on a lattice, which can share a symmetry with the function.
        sequence = sobol(dimension, 0 if random is None else random)
        drawn = sequence.random_base2(int(np.ceil(np.log2(count))))
        self.points = ((1 + 2 * OVERHANG) * drawn - OVERHANG).clip(0, 1)
        if 2**dimension <= MOST_CORNER_SHARE * count:
            self.points = np.vstack([self.points, list(product([0.0, 1.0], repeat=dimension))])
        self.spacing = count ** (-1 / dimension)

    def starts(self, margins: Array, most: int) -> Indices:
        """Return the low points that are farthest from any lower one."""
        pool = np.argsort(margins)[: POOL * most]
        distances = cdist(self.points[pool], self.points[pool])
        isolation = distances.min(axis=1, where=np.tri(pool.size, k=-1, dtype=bool), initial=np.inf)
        return pool[np.argsort(-isolation, kind="stable")[:most]]


def distinct(points: Array, distance: float) -> Indices:
    """Return the points that are not within this distance of an earlier one that is kept."""
    near = np.triu(cdist(points, points) < distance, 1)
    kept = np.ones(len(points), dtype=bool)
    for index in np.flatnonzero(near.any(axis=1)):
        if kept[index]:
            kept &= ~near[index]
    return np.flatnonzero(kept)
