"""Locate *breakpoints*: kinks at a fixed value of one variable, as those of ``abs(x - a)``.

A derivative jumps at its own variable's breakpoint whatever the other variables do. So each
gradient narrows the brackets of all the variables at once, and the search takes some sixty
gradients at any size.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..._linalg.arrays import centred, dense, irregular, largest
from ..._types import ROUNDING, Array
from ..derivatives.differences import NOISY
from ..evaluation.budget import tolerating_errors
from ..problem import Problem
from .roughness import LEAST_TURN

FEWEST_VARIABLES = 32  # below this, cuts take fewer gradients than a search does
SEARCHES = 4  # in one solve, since kinks of other kinds can imitate breakpoints without end
REACHES = 2.0, 0.25  # times the way that x has come; the second is for a strongly curved output
INTERVALS = 8  # of a scan
OUTSTANDING = 10.0  # times the scatter of a derivative's rises over those: what makes one a jump
MOST_SCANS = 5  # each divides the smooth change of a derivative by the number of intervals
SLIGHT = 0.1  # of a jump: a smooth change that cannot mislead a bisection
WIDTH = 1e-11  # relative: of a final bracket, so that thousands of them cost far less than `tol`
BLUR = 2.0  # times a final bracket: a margin for a difference that straddles, or a `sign` of 0


@dataclass(frozen=True, slots=True)
class Breakpoints:
    """The edges of brackets, with a row for each search and a column for each variable.

    NaN stands where none was found, and an infinite edge beyond a bound. The brackets divide the
    box into *cells*, in each of which the functions are taken to be smooth.
    """

    below: Array
    above: Array

    @classmethod
    def none(cls, size: int) -> "Breakpoints":
        return cls(np.zeros((0, size)), np.zeros((0, size)))

    def __add__(self, other: "Breakpoints") -> "Breakpoints":
        return Breakpoints(
            np.vstack([self.below, other.below]), np.vstack([self.above, other.above])
        )

    def cell(self, x: Array) -> tuple[Array, Array]:
        """Return the lower and the upper walls of the cell that is nearest to x."""
        middles = (self.below + self.above) / 2
        lower = self.above.max(axis=0, where=middles <= x, initial=-np.inf)
        return lower, self.below.min(axis=0, where=middles > x, initial=np.inf)

    def edges(self, x: Array, directions: Array) -> tuple[Array, Array]:
        """Return the near and the far edge of the next bracket in each direction, if any."""
        lower, upper = self.cell(x)
        is_up = directions > 0
        is_next = np.where(is_up, self.below == upper, self.above == lower)
        far = np.fmax.reduce(np.where(is_next, np.where(is_up, self.above, self.below), np.nan))
        return np.where(is_up, upper, lower), far


class BreakpointFinder:
    """Adds to what one solve knows of breakpoints, each time that it meets a kink."""

    def __init__(self, problem: Problem, x0: Array) -> None:
        self._problem, self._last, self._known = problem, x0, Breakpoints.none(x0.size)
        self._searches_left = SEARCHES if x0.size >= FEWEST_VARIABLES else 0

    def more(self, x: Array) -> Breakpoints | None:
        """Search the cell of x. Return all that are known if it holds new ones, and else None."""
        problem, scales = self._problem, self._problem.scales(x)
        if not self._searches_left or problem.gradient_precision > NOISY:
            return None
        way, earlier = (largest((x - self._last) / scales) or 1.0) * scales, problem.estimates
        problem.estimates, found = replace(earlier, is_central=False), None
        # The search goes where no descent would, so an exception only ends it.
        with problem.narrowed(*self._known.cell(x)), tolerating_errors():
            for reach, output in product(REACHES, earlier.kinks):
                if found := _Search(problem, output, problem.region.clip(x), reach * way).run():
                    break
        problem.estimates, self._last = earlier, x
        if found is None:
            self._searches_left = 0
            return None
        self._known, self._searches_left = self._known + found, self._searches_left - 1
        return self._known


class _Search:
    """A bracket for each variable. The output is signed so that its derivatives jump upwards."""

    def __init__(self, problem: Problem, output: int, x: Array, reach: Array) -> None:
        self._problem, self._output, self._sign = problem, output, problem.estimates.kinks[output]
        self._scales, self._is_found = problem.scales(x), np.ones(x.size, dtype=bool)
        # The ends are irregular, so that no point of a scan falls on a round number.
        self._low = problem.region.clip(x - reach * (0.5 + irregular(x.size)))
        self._high = problem.region.clip(x + reach * (0.5 + irregular(x.size, 1)))
        outputs = problem.outputs_of
        function = next(f for f, part in outputs.items() if part.start <= output < part.stop)
        self._differences = problem.differences.get(function)

    def run(self) -> Breakpoints | None:
        for count in range(MOST_SCANS):
            jumps, drifts = self._scan(count)
            if not (drifts > SLIGHT * jumps)[self._is_found].any():
                break
        if not self._is_found.any():
            return None
        widths = WIDTH * self._scales
        if self._differences is not None:
            widths = self._differences.step_lengths(self._low, self._problem.estimates)
        halfway = (self._slopes(self._low) + self._slopes(self._high)) / 2
        self._bisect(halfway - SLIGHT * jumps, widths)  # two equal jumps have a level halfway
        self._widen(BLUR * widths)
        before, after = self._slopes(self._low), self._slopes(self._high)
        self._is_found &= after - before > SLIGHT * jumps
        if not (self._is_found.any() and self._are_separate(before, after)):
            return None
        if self._differences is not None:
            self._intersect_tangents(before, after)
        below = np.where(self._low > self._problem.lower, self._low, -np.inf)
        above = np.where(self._high < self._problem.upper, self._high, np.inf)
        return Breakpoints(*np.where(self._is_found, [below, above], np.nan)[:, None])

    def _slopes(self, x: Array) -> Array:
        """Return the output's derivatives; NaN where they are undefined."""
        sample = self._problem.probe(x)
        if not (sample.is_defined and self._problem.differentiate(sample)):
            return np.full(x.size, np.nan)
        if not self._output:
            return self._sign * sample.gradient
        return self._sign * dense(sample.jacobian[self._output - 1 : self._output])[0]

    def _scan(self, seed: int) -> tuple[Array, Array]:
        """Narrow each bracket to the interval over which its derivative rises most.

        Return that jump, and the smooth change over the whole of the earlier bracket.
        """
        size = self._low.size
        nodes = self._problem.region.clip(np.linspace(self._low, self._high, INTERVALS + 1))
        # Variables that all move one way would overstate or hide the coupling between them.
        is_reversed = centred(size, seed) > 0
        slopes = np.array([self._slopes(x) for x in np.where(is_reversed, nodes[::-1], nodes)])
        slopes = np.where(is_reversed, slopes[::-1], slopes)
        rises, variables = np.diff(slopes, axis=0), np.arange(size)
        steepest, usual = rises.argmax(axis=0), np.median(rises, axis=0)
        self._low, self._high = nodes[steepest, variables], nodes[steepest + 1, variables]
        jumps, scatter = rises[steepest, variables] - usual, np.median(abs(rises - usual), axis=0)
        self._is_found &= jumps > OUTSTANDING * scatter + LEAST_TURN * np.abs(slopes).max(axis=0)
        return jumps, INTERVALS * np.abs(usual)

    def _bisect(self, thresholds: Array, widths: Array) -> None:
        widths = np.maximum(widths, ROUNDING * np.abs(self._low))
        while (self._high - self._low > widths)[self._is_found].any():
            centre = (self._low + self._high) / 2
            is_past = self._slopes(centre) > thresholds
            self._low = np.where(is_past, self._low, centre)
            self._high = np.where(is_past, centre, self._high)

    def _are_separate(self, before: Array, after: Array) -> bool:
        """Return whether some variables can cross without the others, unlike in ``abs(x - y)``."""
        is_across = centred(before.size) > 0
        mixed = self._slopes(np.where(is_across, self._high, self._low))
        errors = np.abs(mixed - np.where(is_across, after, before))
        return bool((errors < SLIGHT * (after - before))[self._is_found].all())

    def _widen(self, margins: Array) -> None:
        clip = self._problem.region.clip
        self._low, self._high = clip(self._low - margins), clip(self._high + margins)

    def _intersect_tangents(self, before: Array, after: Array) -> None:
        """Narrow the brackets to far less than a difference step, by one value for each."""
        problem, low, high, jumps = self._problem, self._low, self._high, after - before
        first, rises = problem.probe(low).outputs[self._output], np.zeros(low.size)
        for variable in self._is_found.nonzero()[0]:
            moved = np.where(np.arange(low.size) == variable, high, low)
            rises[variable] = self._sign * (problem.probe(moved).outputs[self._output] - first)
        meeting = high - (rises - before * (high - low)) / jumps
        self._is_found &= (low <= meeting) & (meeting <= high)
        self._low = self._high = meeting
        self._widen(WIDTH * self._scales + ROUNDING * abs(first) / jumps)
