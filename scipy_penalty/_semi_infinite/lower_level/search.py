"""The lower-level problem: find a family's dips at one x, and follow them to another."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._engine.monitor import Monitor
from ..._linalg.arrays import largest
from ..._types import Array, Mask
from ..family import Family
from .polish import Dips, Scale, polish
from .populations import Population
from .scan import Scan, distinct, make_scan

# Points in a scan of one, two, and more dimensions. The dense scans put four points across a dip
# that is 0.2% of an interval wide, and two across one that is 1.5% of a square's side.
ROUTINE_POINTS = 65, 625, 512
DENSE_POINTS = 2001, 22_500, 16_384
DENSER = 4  # the dense scan has at least this many times the routine one's points
POINTS_PER_VARIABLE = 8  # n variables can make about n dips, and each needs a few points
ROUTINE_STARTS, DENSE_STARTS = 16, 100  # dips polished on each side, besides two a variable
BATCH, VECTORIZED_BATCH = 64, 8192  # points between looks at the clock
SAME = 1e-5  # polished points that are nearer than this count as one
NOISE = 20.0  # units in the last place of a typical margin

RADIUS = 0.1  # of the first polishing step, where no scan gives a spacing
SHARP = 50.0  # a curvature, over a typical margin, from which a dip is narrow enough to lose
LOST = 0.1  # a sharp dip has been lost if less than this share of its curvature is found
FIRST_STRIDE, LEAST_STRIDE = 1e-3, 1e-6  # shares of the move in x, when chasing a dip
STRIDES = 100  # in one chase, failed ones included
STRIDE_CUT, STRIDE_GROWTH = 0.25, 2.0  # after a stride that loses a dip, and one that keeps all


class LowerLevel:
    """Minimises one family's margins over t.

    Parameters
    ----------
    population : callable or None
        The routine search; None for a scan.
    dense_points : int or None
        The size of the dense scan; None for the default.
    """

    def __init__(
        self,
        family: Family,
        variables: int,
        population: Population | None,
        dense_points: int | None,
        random: np.random.Generator,
    ) -> None:
        self.family, self._population, self._random = family, population, random
        self._variables = variables
        kind = min(family.dimension, len(DENSE_POINTS)) - 1
        routine = max(ROUTINE_POINTS[kind], POINTS_PER_VARIABLE * variables)
        self._dense_points = dense_points or max(DENSE_POINTS[kind], DENSER * routine)
        self._routine = make_scan(family.dimension, min(routine, self._dense_points))
        limits = np.array([family.lower, family.upper])
        self._largest_limit = largest(limits[np.isfinite(limits)])
        self.typical = 0.0  # the size of a margin, which sets what counts as rounding

    def search(self, x: Array, known: Dips) -> Dips:
        """Return the dips at x, deepest first, from the routine search and from known ones."""
        if self._population is None:
            values = self.family.defined_values(x, self._routine.points)
            return self._from_scan(x, known, self._routine, values, ROUTINE_STARTS)
        starts = known[: self._most(DENSE_STARTS)]
        for side in self.family.sides:
            landscape = partial(self._defined_margins, x, sides=side)
            found = self._population(landscape, known.points[known.sides == side], self._random)
            self._measure(landscape(np.vstack([found, self._routine.points])))
            starts += Dips.guessed(found, side)
        return self._deepest_first(x, starts, RADIUS)

    def search_densely(self, x: Array, known: Dips, monitor: Monitor) -> Dips | None:
        """Return the same from a new dense scan, or None if `maxtime` passes first."""
        scan = make_scan(self.family.dimension, self._dense_points, self._random)
        batch, values = VECTORIZED_BATCH if self.family.vectorized else BATCH, []
        for first in range(0, len(scan.points), batch):
            if monitor.seconds >= monitor.budget.seconds:
                return None
            values.append(self.family.defined_values(x, scan.points[first : first + batch]))
        return self._from_scan(x, known, scan, np.concatenate(values), DENSE_STARTS)

    def polish(self, x: Array, starts: Dips, radius: float = RADIUS) -> Dips:
        """Return the dip at x below each start. One stays where the function is undefined."""
        family = self.family
        noise = family.precision * (NOISE * self.typical + self._largest_limit)
        scale = Scale(self.typical, noise, family.precision)
        return polish(partial(self._margins, x), starts, radius, scale)

    def follow(self, dips: Dips, start: Array, x: Array, admits: Callable[[Array], bool]) -> Dips:
        """Return where the dips at `start` are at x. The function is called only where `admits`."""
        found = self.polish(x, dips)
        if (lost := np.flatnonzero(self._lost(dips, found))).size:
            chased = self._chase(dips[lost], start, x, admits)
            deeper = chased.margins < found.margins[lost]
            found[lost[deeper]] = chased[deeper]
        # A dip that has drained into another stays behind, or its row would jump.
        if len(dips) > 1:
            order = np.argsort(np.abs(found.points - dips.points).max(axis=1))
            drained = np.delete(order, distinct(found.places[order], SAME))
            found.points[drained], found.curvatures[drained] = dips.points[drained], 0.0
        return found

    def slides(self, dips: Dips, x: Array, move: Array) -> Mask:
        """Return the narrow dips whose depth bends far less along a move than g does at their t."""
        slides = self._is_sharp(dips)
        if slides.any():
            sharp, path = dips[slides], (x, x + move / 2, x + move)
            held = [self._margins(at, sharp.points, sharp.sides) for at in path]
            followed = [self.polish(at, sharp).margins for at in path]
            bends = np.abs(np.diff([held, followed], 2, axis=1)[:, 0])
            slides[slides] = bends[0] > SHARP * (bends[1] + self.family.precision * self.typical)
        return slides

    def _is_sharp(self, dips: Dips) -> Mask:
        return dips.curvatures > SHARP * self.typical

    def _lost(self, before: Dips, after: Dips) -> Mask:
        return self._is_sharp(before) & (after.curvatures < LOST * before.curvatures)

    def _chase(self, dips: Dips, start: Array, x: Array, admits: Callable[[Array], bool]) -> Dips:
        """Follow dips that slide by more than their width, in strides that extrapolate."""
        done, stride, velocities = 0.0, FIRST_STRIDE, np.zeros(dips.points.shape)
        for _ in range(STRIDES):
            stride = min(stride, 1 - done)
            between = np.clip(start + (done + stride) * (x - start), *np.sort([start, x], axis=0))
            if stride < LEAST_STRIDE or not admits(between):
                break
            guesses = replace(dips, points=(dips.points + stride * velocities).clip(0, 1))
            found = self.polish(between, guesses)
            if self._lost(dips, found).any():
                stride *= STRIDE_CUT
            else:
                velocities = (found.points - dips.points) / stride
                dips, done, stride = found, done + stride, STRIDE_GROWTH * stride
        return self.polish(x, dips)

    def _most(self, starts: int) -> int:
        return starts + 2 * self._variables

    def _from_scan(self, x: Array, known: Dips, scan: Scan, values: Array, most: int) -> Dips:
        starts = known[: self._most(DENSE_STARTS)]
        for side in self.family.sides:
            margins = self.family.margins(values, side)
            self._measure(margins)
            starts += Dips.guessed(scan.points[scan.starts(margins, self._most(most))], side)
        return self._deepest_first(x, starts, scan.spacing)

    def _measure(self, margins: Array) -> None:
        """Update the typical margin. Small margins may be differences of the earlier large ones."""
        sizes = np.abs(margins[np.isfinite(margins)])
        middle = np.partition(sizes, sizes.size // 2)[sizes.size // 2] if sizes.size else 0.0
        self.typical = max(float(middle), min(self.typical, 1.0))

    def _deepest_first(self, x: Array, starts: Dips, radius: float) -> Dips:
        """Polish the starts, and merge those that meet."""
        dips = self.polish(x, starts, radius)
        dips.margins[:] = self._defined_margins(x, dips.points, dips.sides)
        dips = dips[np.argsort(dips.margins, kind="stable")[: np.isfinite(dips.margins).sum()]]
        return dips[distinct(dips.places, SAME)]

    def _margins(self, x: Array, points: Array, sides: Array) -> Array:
        return self.family.margins(self.family.values(x, points), sides)

    def _defined_margins(self, x: Array, points: Array, sides: Array | float) -> Array:
        return self.family.margins(self.family.defined_values(x, points), sides)
