"""The distinct minima that a search has found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._problem.sample import Sample
from .._types import Array

SAME_VALUE = 2e-6  # of a value's size: twice what the default tolerance leaves open
LEAST_SIZE = 1e-3  # of the objective's spread over the sample: the size of a value near zero
CONSTANT_BLUR = 1e-10  # of a value: the error that its rounding leaves in a solve by differences
SAME_PLACE = 1e-3  # of a variable's size, which is taken between that share of its width and all
APPROACH = 0.1  # of the way from its start to a known minimum: nearer, a solve may be left
NEAR_ABOVE = 1e-2  # of a value's size: how near that solve's value must be too
NEAR_BELOW = 1e-3  # the same from below, where it may be on its way to a better minimum


@dataclass
class Minimum:
    """The lowest result at a minimum, how many starts led there, and whether it is a valley."""

    result: OptimizeResult
    count: int = 1
    is_flat: bool | None = None

    def as_dict(self) -> dict[str, Any]:
        return {"x": self.result.x.copy(), "fun": self.result.fun, "count": self.count}


@dataclass(frozen=True)
class Likeness:
    """Compares points, values and violations in the problem's own units, as a sample shows them."""

    widths: Array
    spread: float
    row_spread: float

    @classmethod
    def of(cls, samples: list[Sample], widths: Array, first_value: float) -> "Likeness":
        """Measure the objective from the first solve's value, and the rows by the largest."""
        if not samples:
            return cls(widths, 0.0, 0.0)
        values = np.array([each.value for each in samples])
        gaps = np.abs(values - (first_value if np.isfinite(first_value) else values.min()))
        sizes = np.median(np.abs([each.rows for each in samples]), axis=0)
        return cls(widths, float(np.quantile(gaps, 0.25)), max(sizes, default=1.0))

    def has_value(self, value: float, other: float, share: float = SAME_VALUE) -> bool:
        # A value beyond the spread is mostly a constant, which matters only by its rounding.
        size = min(max(abs(other), LEAST_SIZE * self.spread), self.spread)
        return abs(value - other) <= share * size + CONSTANT_BLUR * abs(other)

    def is_at(self, x: Array, other: Array) -> bool:
        sizes = np.clip(np.abs(other), SAME_PLACE * self.widths, self.widths)
        return bool((np.abs(x - other) <= SAME_PLACE * sizes).all())

    def distance(self, x: Array, other: Array) -> float:
        return float(np.abs((x - other) / self.widths).max())


@dataclass(frozen=True)
class Approach:
    """Tells when a solve from `start` is about to reach one of the `known` points and values."""

    likeness: Likeness
    start: Array
    known: list[tuple[Array, float]]

    def __call__(self, state: OptimizeResult) -> bool:
        return self.goal(state) is not None

    def goal(self, state: OptimizeResult) -> int | None:
        """Return the place of that minimum in the list."""
        distance = self.likeness.distance
        for k, (x, value) in enumerate(self.known):
            share = NEAR_ABOVE if state.fun > value else NEAR_BELOW
            is_level = self.likeness.has_value(state.fun, value, share)
            if is_level and distance(state.x, x) <= APPROACH * distance(self.start, x):
                return k
        return None
