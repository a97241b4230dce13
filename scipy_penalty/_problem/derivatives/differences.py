"""Jacobians by differences that stay inside the region and suit the function's noise."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..._linalg.arrays import all_finite, check_fits, greatest, irregular, outside
from ..._types import ROUNDING, Array, Indices, Mask, Matrix
from ..estimates import Estimates
from ..evaluation.failures import FailureCodes
from ..evaluation.function import Function
from ..evaluation.group import Group
from ..evaluation.region import Region
from .sparsity import Colouring, detect_pattern
from .stencil import SIGNIFICANT, Stencil

NOISY = 1e-10  # a relative noise at which forward differences miss the default tolerance
COMPLEX_STEP = 1e-20  # nothing cancels in a complex step, so it can be far below rounding
DETECT_FROM = 126  # variables: detection takes about 150 calls, which two Jacobians then repay
DETECTION_STEP = 1e-3  # large enough that a weak dependence still changes a bit of the value
LEAST_STEP = 3e-6  # relative: that of central differences in float64
RETRIES = (-1.0, 0.6), (-0.5, 0.7)  # times a first and a second step that met an undefined value
BATCH = 300  # variables whose points are made together
WIDEST_ROW = 64  # wider rows leave colouring little to gain
MOST_COLOURS = 0.5  # of the variables: with more, it is cheaper to share the objective's points
PATTERN_MISMATCH = 1e-4  # well above the error of a forward difference


def is_detectable(function: Function, n: int) -> bool:
    """Return whether a function's pattern is worth looking for."""
    is_open = function.rules.sparsity is None and not function.is_dense
    return is_open and function.size > 1 and n >= DETECT_FROM


class Differences:
    """Estimates the stacked Jacobians of a group of functions.

    Attributes
    ----------
    steps : ndarray
        The lengths of the latest steps; infinite before the first, since none has an error.
    outputs : ndarray
        Where the group's values lie among the problem's outputs.
    is_outdated : bool
        Whether a member has proved dense, and so belongs in another group.
    """

    def __init__(
        self, group: Group, region: Region, failures: FailureCodes, places: Mapping[Function, slice]
    ) -> None:
        self.group, self.region, self._failures = group, region, failures
        self.outputs = np.concatenate(
            [np.arange(places[f].start, places[f].stop) for f in group.members]
        )
        self.steps, self.is_outdated = np.full(region.lower.size, np.inf), False
        self._stencil: Stencil | None = None  # of the latest central differences, unless coloured
        self._ordinary: Array | None = None  # the first values, to tell huge ones by
        self._detects = is_detectable(group.members[0], region.lower.size)
        self._colouring = None if group.rules.sparsity is None else Colouring(group.rules.sparsity)

    def is_central(self, estimates: Estimates) -> bool:
        """Return whether two points a variable are spent on second-order accuracy."""
        return estimates.is_central or self.group.rules.scheme == "3-point"

    def precision(self, estimates: Estimates) -> float:
        """Return the relative noise of the roughest function."""
        measured = estimates.precision
        return max(max(f.resolution, measured.get(f.name, 0.0)) for f in self.group.members)

    @property
    def is_coloured(self) -> bool:
        """Whether one difference serves several variables."""
        return self._colouring is not None

    @property
    def noise_gains(self) -> Array:
        """The standard deviation of the latest derivatives in each variable, for a noise of 1."""
        if self.group.rules.scheme == "cs":
            return 0.0 * self.steps
        return 2**0.5 / self.steps if self._stencil is None else self._stencil.slope_gains

    def jacobian(self, x: Array, values: Array, estimates: Estimates) -> Matrix:
        """Return the Jacobian at x, given the values there."""
        for function in self.group.members:
            function.njev += 1
        self.steps = self.step_lengths(x, estimates)
        jacobian = self._estimate(x, values, estimates)
        suspect = self._detects and not self._predicts(jacobian, x, values, estimates)
        if suspect and self.widen_pattern(x, estimates.scales(x)):
            jacobian = self._estimate(x, values, estimates)
        return jacobian

    def seek_pattern(self, x: Array, estimates: Estimates) -> None:
        """Detect the pattern near x, if that is worth doing and has not been done."""
        if self._detects and self._colouring is None:
            scales = estimates.scales(x)
            self._detect(x + self._random_move(x, DETECTION_STEP * scales), scales)

    def widen_pattern(self, x: Array, scales: Array) -> bool:
        """Detect the pattern again at x itself. Return whether the earlier one missed entries."""
        if not self._detects or self._colouring is None:
            return False
        known = self._colouring.pattern.nnz
        self._detect(x, scales)
        return self._colouring is None or self._colouring.pattern.nnz > known

    def step_lengths(self, x: Array, estimates: Estimates) -> Array:
        """Return how far to move each variable from x."""
        steps = self._wanted_steps(estimates.scales(x), estimates)
        # Far from zero, a shorter step would not change x.
        return steps if estimates.origin is None else np.maximum(steps, ROUNDING * np.abs(x))

    def _wanted_steps(self, scales: Array, estimates: Estimates) -> Array:
        asked, is_central = self.group.rules, self.is_central(estimates)
        if asked.relative_step is not None:
            return asked.relative_step * scales
        if asked.absolute_step is not None and not is_central:
            return np.maximum(asked.absolute_step, ROUNDING * scales)
        if not is_central and estimates.short_step is not None:
            return estimates.short_step * scales
        if (noise := self._noise(estimates)) is not None and self._stencil is not None:
            deviation, varies = noise
            if np.count_nonzero(deviation * varies):
                steps = self._stencil.best_steps(deviation, scales, varies, estimates.repeats)
                return np.maximum(steps, LEAST_STEP * scales)
        # The classical balance of truncation against noise.
        return scales * (0.5 * self.precision(estimates) ** (1 / 3 if is_central else 1 / 2))

    def _noise(self, estimates: Estimates) -> tuple[Array, Mask] | None:
        """Return each value's noise and whether it varies; None unless the group is noisy."""
        noise = estimates.noise
        if noise is None or self.precision(estimates) <= NOISY:
            return None
        return noise.deviation[self.outputs], noise.variation[self.outputs] > 0

    def _estimate(self, x: Array, values: Array, estimates: Estimates) -> Matrix:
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
            slopes = self._real_slopes(x, values, estimates)
            if self.region.guards and not all_finite(slopes):
                slopes = self._slopes_from_inside(x, estimates)
        return slopes if self._colouring is None else self._colouring.matrix(slopes)

    def _real_slopes(self, x: Array, values: Array, estimates: Estimates) -> Array:
        if not self.is_central(estimates):
            self._stencil = None
            return self._one_sided(x, values, self.steps, RETRIES[0])[0]
        noise = self._noise(estimates)
        stencil = self._parabolas(x, values, self.steps, noise is not None)
        if self._colouring is not None:
            return stencil.slopes
        if estimates.repeats > 1:  # with other steps, since noise may be the same at each visit
            lengths = self.steps * (0.3 + irregular(estimates.repeats - 1))[:, None]
            stencil = Stencil.mean(
                [stencil, *[self._parabolas(x, values, h, True) for h in lengths]]
            )
        self._stencil = stencil
        if noise is None:
            return stencil.slopes
        # An output in which only noise has ever shown is a constant.
        errors = 2 * SIGNIFICANT * noise[0][:, None] * stencil.slope_gains
        varies = noise[1] | ~(np.abs(stencil.slopes) <= errors).all(axis=1)
        return stencil.slopes * varies[:, None]

    def _parabolas(self, x: Array, values: Array, lengths: Array, is_noisy: bool) -> Stencil:
        first, steps = self._one_sided(x, values, lengths, RETRIES[0])
        clip = self.region.clip
        has_room = np.abs(clip(x - steps) - x) >= 0.5 * np.abs(steps)
        is_open = is_noisy & (clip(x + 2 * steps) == x + 2 * steps)  # which halves the noise
        others = steps * np.where(has_room, -1.0, np.where(is_open, 2.0, 0.5))
        second, others = self._one_sided(x, values, others, RETRIES[1])
        return Stencil.through(first, self._per_entry(steps), second, self._per_entry(others))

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

        def along(row: int, fraction: float) -> Array:
            points = self._points(x, x + fraction * (target - x), groups[row : row + 1])
            return self.region.values(self.group, next(iter(points)))

        found = self._without_failures(values, found.reshape(-1, values.size), along)
        if groups.size == count > 0:
            return found - values
        changes = np.zeros((count, values.size))
        changes[groups] = found - values
        return changes

    def _without_failures(
        self, values: Array, table: Array, along: Callable[[int, float], Array]
    ) -> Array:
        failures, parts = self._failures, self.group.parts
        if self._ordinary is None:
            self._ordinary = values
        if table.size:
            failures.learn_from_plateau(parts, values, table, self._ordinary)
            failures.learn_from_steps(parts, values, table, along)
        return failures.screened(parts, table)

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

    def _slopes_from_inside(self, x: Array, estimates: Estimates) -> Array:
        """Extrapolate from two inner points, for where a guard blocks both directions."""
        move = 2 * self.region.inward(x, self.steps)
        slopes = []
        for base in self.region.clip(x + move), self.region.clip(x + 2 * move):
            slopes.append(self._real_slopes(base, self.region.values(self.group, base), estimates))
        return 2 * slopes[0] - slopes[1]

    def _random_move(self, x: Array, lengths: Array) -> Array:
        fractions = irregular(x.size, self.group.members[0].njev)
        return fractions * self.region.fitted(x, lengths)

    def _detect(self, base: Array, scales: Array) -> None:
        values = self.region.values(self.group, base)
        target = base + self._random_move(base, DETECTION_STEP * scales)

        def changed(moved: Mask) -> Mask:
            return self.region.values(self.group, np.where(moved, target, base)) != values

        found = detect_pattern(changed, (values.size, base.size), WIDEST_ROW, values.size)
        assert found is not None  # every row may be dense
        pattern, dense_rows = found
        if self._colouring is None:
            self._colouring = Colouring(pattern)
        elif (union := pattern + self._colouring.pattern).nnz > self._colouring.pattern.nnz:
            self._colouring = Colouring(union)
        is_dense = np.full(values.size, self._colouring.count > MOST_COLOURS * base.size)
        is_dense[dense_rows] = True
        if is_dense.any():
            self._detects, self._colouring, self.is_outdated = False, None, True
            for function, part in self.group.parts.items():
                function.is_dense = bool(is_dense[part].any())

    def _predicts(self, jacobian: Matrix, x: Array, values: Array, estimates: Estimates) -> bool:
        """Return whether the Jacobian foresees the change along one more, random, direction."""
        moved = x + self._random_move(x, self.steps)
        move = moved - x
        mismatch = self.region.values(self.group, moved) - values - jacobian @ move
        terms = abs(jacobian) @ (PATTERN_MISMATCH * np.abs(move) + 1e-14 * np.abs(x))
        allowed = terms + 10 * (self.precision(estimates) * np.abs(values) + move @ move / x.size)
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
