"""The problem as the theses write it: minimise f(x) with h(x) = 0 and g(x) >= 0."""

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import all_finite
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array, Mask


@dataclass(slots=True)
class Point:
    """The functions at x, NaN where they may not be called. The rows are h, then g."""

    sample: Sample
    rows: Array
    h: Array
    g: Array
    jacobian: Array = None  # type: ignore[assignment]  # set by `Form.differentiate`

    @property
    def x(self) -> Array:
        return self.sample.x

    @property
    def f(self) -> float:
        return self.sample.value


class Form:
    """Gives each equality a row of h, and each other finite limit a row of g.

    The g rows follow the caller's order, a lower limit before an upper one. With `bounds_as_rows`
    the bounds of the variables that are not fixed come after them.
    """

    def __init__(self, problem: Problem, bounds_as_rows: bool = False) -> None:
        self.problem, self.bounds_as_rows = problem, bounds_as_rows
        self.is_free = problem.lower < problem.upper
        has_row = self.is_free & bounds_as_rows
        lower = np.concatenate([problem.row_lower, np.where(has_row, problem.lower, -np.inf)])
        upper = np.concatenate([problem.row_upper, np.where(has_row, problem.upper, np.inf)])
        equalities = np.flatnonzero(lower == upper)
        inequalities, is_upper = np.nonzero((np.isfinite([lower, upper]) & (lower < upper)).T)
        self._sources = np.concatenate([equalities, inequalities])
        self._signs = np.concatenate([np.ones(equalities.size), 1.0 - 2 * is_upper])
        self._limits = np.where(self._signs > 0, lower[self._sources], upper[self._sources])
        self._identity = np.eye(problem.lower.size)
        self.is_equality = np.arange(self._sources.size) < equalities.size
        self._equalities = equalities.size

    def evaluate(self, x: Array) -> Point:
        """Return the point at x. Outside the bounds, none of the user's functions is called."""
        problem = self.problem
        if ((problem.lower <= x) & (x <= problem.upper)).all():
            return self.point(problem.evaluate(x))
        return self.point(Sample(x, np.nan, np.full(problem.row_lower.size, np.nan)))

    def point(self, sample: Sample) -> Point:
        """Return a sample of the canonical problem in this form."""
        rows = self._signs * (np.concatenate([sample.rows, sample.x])[self._sources] - self._limits)
        return Point(sample, rows, rows[: self._equalities], rows[self._equalities :])

    def differentiate(self, point: Point) -> bool:
        """Add the first derivatives to a point. Return whether they and its values are finite."""
        sample = point.sample
        if point.jacobian is not None:
            return True
        if not sample.is_defined:
            return False
        if sample.gradient is None:
            self.problem.differentiate(sample)
        if not (all_finite(sample.gradient) and all_finite(sample.jacobian)):
            return False
        gradients = np.concatenate([sample.jacobian, self._identity])
        point.jacobian = self._signs[:, None] * gradients[self._sources]
        return True

    def unheld(self, x: Array, gradient: Array) -> Mask:
        """Return the variables that no bound keeps from going downhill."""
        return x != np.where(gradient > 0, self.problem.lower, self.problem.upper)

    def user_multipliers(self, multipliers: Array) -> Array:
        """Return the canonical problem's multipliers, from those of h and g."""
        count = self.problem.row_lower.size
        return np.bincount(self._sources, self._signs * multipliers, count)[:count].astype(float)
