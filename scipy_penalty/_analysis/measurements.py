"""What is measured at an answer, each part when it is first needed. The figures share it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._blocks import BlockSum
from .._problem.problem import Problem
from .._types import Array
from .._verdict.error_bars import VALUE_MARGIN
from .._verdict.kkt import Tolerances
from .doubts import about_the_point
from .extrapolation import MAX_ERROR
from .point import TOLERANCES, Point
from .posed import Posed
from .sparse_newton import SparseNewton
from .spread import measure_spread
from .stencil import MAX_SETTLED_ERROR, Spread

MAX_SECOND_OPINION = 50  # free directions: with more, the curvature is too dear for a table
MAX_NEGLIGIBLE_GAIN = 1e-3  # of the rise over which the curvature was measured
MAX_TOLERATED_GAIN = 0.1  # the same, however large a constant the objective holds


class Measurements:
    """The point and its curvature.

    The problems are built at once, so that they keep the caller's floating-point settings.
    """

    def __init__(self, posed: Posed, problem: Problem, x: Array) -> None:
        self._x = x
        with np.errstate(all="ignore"):
            self.whole = self._active = Point(problem, problem.region.clip(x))
        if problem.is_large or isinstance(posed.fun, BlockSum):
            return
        if idle := self.whole.idle_constraints:
            relaxed = posed.without(idle, x).problem(x)
            with np.errstate(all="ignore"):
                point = Point(relaxed, self.whole.sample.x)
            if point.outcome.success or not self.whole.outcome.success:
                self._active = point

    @cached_property
    def point(self) -> Point:
        """The answer without its slack constraints; or the minimum beside it, if prices differ."""
        point = self._active
        if point.imbalance <= MAX_SETTLED_ERROR or not self._can_measure_cheaply():
            return point
        spread = self._first_spread
        is_near = point.outcome.success or point.problem.is_noisy or spread.is_minimum
        return point.moved(spread.centre + spread.to_minimum) if is_near else point

    @cached_property
    def spread(self) -> Spread:
        if self.point is self._active:
            return self._first_spread
        return replace(measure_spread(self.point), offset=self._first_spread.offset)

    @cached_property
    def sparse_newton(self) -> SparseNewton | None:
        return SparseNewton.at(self.point)

    @cached_property
    def is_minimum(self) -> bool:
        """Whether the certificate says so, or else the values over the answer's spread.

        The certificate's short differences can be misled by collinearity or by small jumps.
        """
        outcome = self._active.outcome
        if outcome.success or not self._can_measure_cheaply():
            return outcome.success
        spread = self._first_spread
        gain = 0.0 if outcome.lower is None else outcome.sample.value - outcome.lower.value
        negligible = MAX_NEGLIGIBLE_GAIN * spread.rise + VALUE_MARGIN * spread.noise
        tolerated = Tolerances().optimality * abs(outcome.sample.value)  # by `minimize`
        negligible += min(tolerated, MAX_TOLERATED_GAIN * spread.rise)
        is_measured = spread.steps.size > 0 and spread.error <= MAX_ERROR
        return is_measured and spread.is_minimum and gain <= negligible

    @cached_property
    def doubts(self) -> list[str]:
        """What casts doubt on every figure."""
        return about_the_point(self._active, self._x, self.is_minimum)

    @cached_property
    def _first_spread(self) -> Spread:
        return measure_spread(self._active)

    def _can_measure_cheaply(self) -> bool:
        point = self._active
        if point.is_on_kink or point.problem.is_large:
            return False
        is_feasible = point.outcome.measured.is_feasible(TOLERANCES)
        return is_feasible and point.space.dimension <= MAX_SECOND_OPINION
