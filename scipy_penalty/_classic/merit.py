"""What a subproblem minimises, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import all_finite, largest
from .._step.curvature.hessians import given_hessian
from .._types import Array
from .form import Form, Point

SHORTEST_SECANT = 1e-6  # relative; over a shorter step, differenced gradients show mostly noise
STALE = 1e-4  # W is forgotten once the multipliers are this share of those it was learnt with
SECANT_ANGLE = 1e-3  # a rank-one update is skipped when its cosine is below this


class Terms(NamedTuple):
    """A merit function F(f, rows) at one point: its value, and how it depends on each argument."""

    value: float  # not finite outside the domain
    multipliers: Array  # -dF/drow
    curvatures: Array  # d²F/drow²
    objective_slope: float = 1.0  # dF/df
    objective_curvature: float = 0.0  # d²F/df²

    def gradient(self, point: Point) -> Array:
        """Return the gradient of F in x."""
        return self.objective_slope * point.sample.gradient - self.multipliers @ point.jacobian

    def steep_hessian(self, point: Point) -> Array:
        """Return the part of F's Hessian in x that first derivatives give exactly."""
        gradient, jacobian = point.sample.gradient, point.jacobian
        of_rows = (jacobian.T * self.curvatures) @ jacobian
        return of_rows + self.objective_curvature * np.outer(gradient, gradient)


Merit = Callable[[Point], Terms]


class Hessian:
    """The Hessian of F in x, which is its steep part plus W, the Lagrangian's Hessian.

    W is the user's as far as it is given. The rest is learnt by symmetric rank-one updates, and
    kept from one subproblem to the next. SciPy's `SR1` cannot learn that it is zero.
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        self._learnt = np.zeros((form.is_free.size,) * 2)
        self._previous: Point | None = None
        self._peak = 0.0

    def __call__(self, point: Point, terms: Terms) -> Array:
        scale = terms.objective_slope
        multipliers = self._form.user_multipliers(terms.multipliers / scale)
        given = given_hessian(self._form.problem, point.sample.x, multipliers)
        if not all_finite(given):
            given[:] = 0.0
        self._learn(point, multipliers)
        return scale * (given + self._learnt) + terms.steep_hessian(point)

    def _learn(self, point: Point, multipliers: Array) -> None:
        """Update W from the move since the last point."""
        size = 1 + largest(multipliers)
        if size < STALE * self._peak:
            self._learnt[:], self._peak = 0.0, 0.0
        self._peak = max(self._peak, size)
        problem, previous = self._form.problem, self._previous or point
        sizes, move = problem.scales(point.x), point.x - previous.x
        if largest(move / sizes) < SHORTEST_SECANT:
            self._previous = previous
            return
        self._previous, earlier, later = point, previous.sample, point.sample
        change = (later.gradient - earlier.gradient) * (problem.objective.hess is None)
        for constraint, rows in zip(problem.constraints, problem.slices, strict=True):
            if constraint.function.hess is None:
                change -= multipliers[rows] @ (later.jacobian[rows] - earlier.jacobian[rows])
        missing = change - self._learnt @ move
        excess = missing @ move
        lengths = np.linalg.norm(missing * sizes) * np.linalg.norm(move / sizes)
        if abs(excess) > SECANT_ANGLE * lengths:
            self._learnt += np.outer(missing, missing / excess)
