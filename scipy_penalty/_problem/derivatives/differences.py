"""Jacobians by differences that stay inside the region and suit the function's noise."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._linalg.arrays import all_finite, check_fits, greatest, irregular, outside
from ..._types import ROUNDING, Array, Indices, Mask, Matrix
from ..evaluation.function import Function
from ..evaluation.group import Group
from ..evaluation.region import Region
from ..knowledge.record import Knowledge
from .sparsity import Colouring, detect_pattern
from .stencil import SIGNIFICANT, Stencil

COMPLEX_STEP = 1e-20  # nothing cancels in a complex step, so it can be far below rounding
DETECT_FROM = 400  # detection takes about 150 calls, which a smaller dense Jacobian undercuts
DETECTION_STEP = 1e-3  # large enough that a weak dependence still changes a bit of the value
LEAST_STEP = 3e-6  # relative: that of central differences in float64
RETRIES = (-1.0, 0.6), (-0.5, 0.7)  # times a first and a second step that met an undefined value
BATCH = 300  # variables whose points are made together
WIDEST_ROW = 64  # wider rows leave colouring little to gain
PATTERN_MISMATCH = 1e-4  # well above the error of a forward difference


def is_detectable(function: Function, n: int) -> bool:
    """Return whether a function's pattern is worth looking for."""
    return function.size > 1 and n >= DETECT_FROM and function.rules.sparsity is None


class Differences:
    """Estimates the stacked Jacobians of a group of functions.

    Attributes
    ----------
    steps : ndarray
        The lengths of the latest steps.
    repeats : int
        How many central differences are averaged.
    stencil : Stencil or None
        The latest central differences, unless they were coloured.
    """

    def __init__(self, group: Group, region: Region, known: Knowledge) -> None:
        self.group, self.region, self._known = group, region, known
        self.is_always_central = group.rules.scheme == "3-point"
        self.steps: Array
        self.repeats = 1
        self.stencil: Stencil | None = None
        self._ordinary: Array | None = None  # the first values, to tell huge ones by
        self._detects = is_detectable(group.members[0], region.lower.size)
        self._colouring = None if group.rules.sparsity is None else Colouring(group.rules.sparsity)

    @property
    def central(self) -> bool:
        """Whether two points a variable are spent on second-order accuracy."""
        return self.is_always_central or self._known.wants_central

    @property
    def precision(self) -> float:
        """The relative noise of the roughest function."""
        return max(map(self._known.precision, self.group.members))

    @property
    def is_coloured(self) -> bool:
        """Whether one difference serves several variables."""
        return self._colouring is not None

    def jacobian(self, x: Array, values: Array, sizes: Array) -> Matrix:
        """Return the Jacobian at x, given the values there and the size of each variable."""
        for function in self.group.members:
            function.njev += 1
        self.steps = self.step_lengths(sizes)
        if self._known.origin is not None:
            self.steps = np.maximum(self.steps, ROUNDING * np.abs(x))  # or x would not change
        if self._detects and self._colouring is None:
            self._detect(x + self._random_move(x, DETECTION_STEP * sizes), sizes)
        jacobian = self._estimate(x, values)
        suspect = self._detects and not self._predicts(jacobian, x, values)
        if suspect and self.widen_pattern(x, sizes):
            jacobian = self._estimate(x, values)
        return jacobian

    def widen_pattern(self, x: Array, sizes: Array) -> bool:
        """Detect the pattern again at x itself. Return whether the earlier one missed entries."""
        if not self._detects or self._colouring is None:
            return False
        known = self._colouring.pattern.nnz
        self._detect(x, sizes)
        return self._colouring is None or self._colouring.pattern.nnz > known

    def step_lengths(self, sizes: Array) -> Array:
        """Return how far to move variables of these sizes."""
        asked = self.group.rules
        if asked.relative_step is not None:
            return asked.relative_step * sizes
        if asked.absolute_step is not None and not self.central:
            return np.maximum(asked.absolute_step, 1e-13 * sizes)  # or x would not change
        if self._known.is_rough and self.stencil is not None:
            noise, varies = self._each(self._known.noise), self._each(self._known.variation) > 0
            if np.count_nonzero(noise * varies):
                return np.maximum(
                    self.stencil.best_steps(noise, sizes, varies, self.repeats), LEAST_STEP * sizes
                )
        if (short := self._known.short_steps[self.central]) is not None:
            return sizes * short
        # The classical balance of truncation against noise.
        return sizes * (0.5 * self.precision ** (1 / 3 if self.central else 1 / 2))

    def _each(self, of_function: Callable[[Function], Any]) -> Array:
        members = self.group.members
        return np.concatenate([np.broadcast_to(of_function(f), f.size) for f in members])

    def _estimate(self, x: Array, values: Array) -> Matrix:
        if self._colouring is None and x.size > BATCH:
            check_fits(
                f"The Jacobian of `{self.group.members[-1].name}`",
                self.group.size,
                x.size,
                "Give `jac` as a sparse matrix or `finite_diff_jac_sparsity`, or reformulate so "
                "that each row depends on few variables.",
            )
        if self.group.rules.scheme == "cs":
            slopes = self._complex_slopes(x)
        else:
            slopes = self._real_slopes(x, values)
            if self.region.guards and not all_finite(slopes):
                slopes = self._slopes_from_inside(x)
        return slopes if self._colouring is None else self._colouring.matrix(slopes)

    def _real_slopes(self, x: Array, values: Array) -> Array:
        if not self.central:
            return self._one_sided(x, values, self.steps, RETRIES[0])[0]
        stencil = self._stencil(x, values, self.steps)
        if self._colouring is not None:
            return stencil.slopes
        if self.repeats > 1:  # with other steps, since noise may be the same at each visit
            lengths = self.steps * (0.3 + irregular(self.repeats - 1))[:, None]
            stencil = Stencil.mean([stencil, *[self._stencil(x, values, h) for h in lengths]])
        self.stencil = stencil
        return self._without_constants(stencil) if self._known.is_rough else stencil.slopes

    def _stencil(self, x: Array, values: Array, lengths: Array) -> Stencil:
        first, steps = self._one_sided(x, values, lengths, RETRIES[0])
        clip = self.region.clip
        has_room = np.abs(clip(x - steps) - x) >= 0.5 * np.abs(steps)
        is_open = self._known.is_rough & (clip(x + 2 * steps) == x + 2 * steps)  # half the noise
        others = steps * np.where(has_room, -1.0, np.where(is_open, 2.0, 0.5))
        second, others = self._one_sided(x, values, others, RETRIES[1])
        return Stencil.through(first, self._per_entry(steps), second, self._per_entry(others))

    def _without_constants(self, stencil: Stencil) -> Array:
        """Return the slopes, with zeros for an output in which only noise has ever shown."""
        noise = self._each(self._known.noise)[:, None]
        is_clear = ~(np.abs(stencil.slopes) <= 2 * SIGNIFICANT * noise * stencil.slope_gains)
        varies = is_clear.any(axis=1) | (self._each(self._known.variation) > 0)
        return stencil.slopes * varies[:, None]

    def _one_sided(
        self, x: Array, values: Array, steps: Array, retries: tuple[float, ...]
    ) -> tuple[Array, Array]:
        """Return slopes and their steps. Where a value is undefined, try multiples of the step."""
        target = self._target(x, steps)
        changes = self._changes(x, values, target)
        for retry in retries:
            if all_finite(changes):
                break
            failed = np.count_nonzero(~np.isfinite(changes), axis=1) > 0
            moved = failed if self._colouring is None else failed[self._colouring.colours]
            target = np.where(moved, self.region.clip(x + retry * steps), target)
            changes[failed] = self._changes(x, values, np.where(moved, target, x))[failed]
            changes[failed & ~changes.any(axis=1) & self._stuck(x, target)] = np.nan
        steps = target - x
        divisors = steps if np.count_nonzero(steps) == steps.size else steps + (steps == 0)
        return self._entries(changes) / self._per_entry(divisors), steps

    def _target(self, x: Array, steps: Array) -> Array:
        """Return where each variable moves to, inside the box."""
        target, region = x + steps, self.region
        if region.has_bounds and greatest(outside(target, region.lower, region.upper)):
            return region.clip(x + region.fitted(x, steps))
        return target

    def _stuck(self, x: Array, target: Array) -> Mask | bool:
        """Return the variables that had no room to retry on the other side."""
        return target == x if self._colouring is None else False

    def _changes(self, x: Array, values: Array, target: Array) -> Array:
        """Return the change in value as each variable, or each colour, moves to its target."""
        moving = target != x
        if self._colouring is None:
            groups, count = moving.nonzero()[0], x.size
        else:
            groups, count = np.unique(self._colouring.colours[moving]), self._colouring.count
            groups = groups[groups >= 0]
        points = self._points(x, target, groups)
        if self.region.guards:
            found = np.array([self.region.values(self.group, point) for point in points])
        else:
            found = self.group.tabulate(points, groups.size)
        found = self._without_failures(values, found.reshape(-1, values.size))
        if groups.size == count > 0:
            return found - values
        changes = np.zeros((count, values.size))
        changes[groups] = found - values
        return changes

    def _without_failures(self, values: Array, table: Array) -> Array:
        failures = self._known.failures
        if self._ordinary is None:
            self._ordinary = values
        if table.size and failures.is_plateau(values, table, self._ordinary):
            return table + np.nan
        return failures.screened_near(values, table)

    def _points(self, x: Any, target: Any, groups: Indices) -> Iterable[Array]:
        """Return a new array for each group; all at once if that takes little memory."""
        if self._colouring is not None:
            colours = self._colouring.colours
            return (np.where(colours == group, target, x) for group in groups)
        if x.size <= BATCH:
            return _one_at_a_time(x, target, groups)
        return (_with_entry(x, group, target[group]) for group in groups.tolist())

    def _entries(self, changes: Array) -> Array:
        return changes.T if self._colouring is None else self._colouring.entries(changes)

    def _per_entry(self, per_variable: Array) -> Array:
        return per_variable if self._colouring is None else per_variable[self._colouring.columns]

    def _complex_slopes(self, x: Array) -> Array:
        count = x.size if self._colouring is None else self._colouring.count
        points = self._points(
            x + 0j,
            x + COMPLEX_STEP * 1j * (self.region.lower < self.region.upper),
            np.arange(count),
        )
        changes = self.group.imaginary_parts(points)
        return self._entries(changes) / COMPLEX_STEP

    def _slopes_from_inside(self, x: Array) -> Array:
        """Extrapolate from two inner points, for where a guard blocks both directions."""
        move = 2 * self.region.inward(x, self.steps)
        slopes = []
        for base in self.region.clip(x + move), self.region.clip(x + 2 * move):
            slopes.append(self._real_slopes(base, self.region.values(self.group, base)))
        return 2 * slopes[0] - slopes[1]

    def _random_move(self, x: Array, lengths: Array) -> Array:
        shares = irregular(x.size, self.group.members[0].njev)
        return shares * self.region.fitted(x, lengths)

    def _detect(self, base: Array, sizes: Array) -> None:
        values = self.region.values(self.group, base)
        target = base + self._random_move(base, DETECTION_STEP * sizes)

        def changed(moved: Mask) -> Mask:
            return self.region.values(self.group, np.where(moved, target, base)) != values

        found = detect_pattern(changed, (values.size, base.size), WIDEST_ROW)
        if found is None:
            self._detects, self._colouring = False, None
        elif self._colouring is None:
            self._colouring = Colouring(found[0])
        elif (union := found[0] + self._colouring.pattern).nnz > self._colouring.pattern.nnz:
            self._colouring = Colouring(union)

    def _predicts(self, jacobian: Matrix, x: Array, values: Array) -> bool:
        """Return whether the Jacobian foresees the change along one more, random, direction."""
        moved = x + self._random_move(x, self.steps)
        move = moved - x
        mismatch = self.region.values(self.group, moved) - values - jacobian @ move
        terms = abs(jacobian) @ (PATTERN_MISMATCH * np.abs(move) + 1e-14 * np.abs(x))
        allowed = terms + 10 * (self.precision * np.abs(values) + move @ move / x.size)
        return not (np.abs(mismatch) > allowed).any()


def _one_at_a_time(x: Array, target: Array, variables: Indices) -> Array:
    """Return a row for each of these variables, in which it alone has moved to its target."""
    points = np.empty((x.size, x.size), x.dtype)
    points[...] = x
    points.ravel()[:: x.size + 1] = target
    return points if variables.size == x.size else points[variables]


def _with_entry(x: Array, index: int, entry: float) -> Array:
    point = x.copy()
    point[index] = entry
    return point
