"""The interior of the feasible set: its barriers, how to enter it and how to stay in it.

After Sanches (1983); see `sanches`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._engine.monitor import Monitor
from .._problem.evaluation.function import Function
from .._problem.points import off_the_bounds
from .._problem.problem import Problem
from .._types import Array, Mask
from .form import Form, Point
from .inner import InnerOptions, InnerSolver, State
from .merit import Terms

CLEARANCE = 1e-10  # relative; nearer a boundary, a Newton step away from it is lost in rounding
HALVINGS = 60  # of a step, after which it is below rounding
PHASE_ONE_WEIGHTS = 0.1 ** np.arange(25)  # of the violation; an inverse barrier's gap is their root


@dataclass(frozen=True)
class Barrier:
    """A function B that is infinite at g = 0."""

    derivatives: Callable[[Array], tuple[Array, Array, Array]]  # B, -B' and B''
    exponent: float  # the minimiser is a smooth function of this power of the weight

    def __call__(self, g: Array, weights: Array | float) -> tuple[float, Array, Array]:
        """Return ``sum(weights * B)``, with each row's multiplier and curvature."""
        heights, pushes, curvatures = self.derivatives(np.where(g > 0, g, np.nan))
        return float((weights * heights).sum()), weights * pushes, weights * curvatures

    def merit(self, weights: Array | float, point: Point) -> Terms:
        """Return ``U = f + sum(weights * B(g))``."""
        height, multipliers, curvatures = self(point.g, weights)
        return Terms(point.f + height, multipliers, curvatures)


BARRIERS = {
    "log": Barrier(lambda g: (-np.log(g), 1 / g, 1 / g**2), exponent=1.0),
    "inverse": Barrier(lambda g: (1 / g, 1 / g**2, 2 / g**3), exponent=0.5),
}


def confined(problem: Problem) -> Problem:
    """Return the problem with its objective kept to the interior, in differences too."""
    constraints = []
    for constraint in problem.constraints:
        lower, upper = _open(constraint.lower, constraint.upper)
        kept = np.ones(lower.size, dtype=bool) if lower.size else None
        constraints.append(replace(constraint, lower=lower, upper=upper, kept=kept))
    return Problem(problem.objective, constraints, *_open(problem.lower, problem.upper))


def _open(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the closed intervals that hold the same floats as these open ones."""
    return (
        np.where(np.isfinite(lower), np.nextafter(lower, upper), lower),
        np.where(np.isfinite(upper), np.nextafter(upper, lower), upper),
    )


def without_objective(problem: Problem) -> Problem:
    """Return the problem with a zero objective, for phase I."""
    zero = Function.zero(problem.lower.size)
    return Problem(zero, problem.constraints, problem.lower, problem.upper)


def phase_one(form: Form, x0: Array, options: InnerOptions, monitor: Monitor) -> Point:
    """Return an interior point, or the point at which the search for one failed.

    Fiacco's rule: maximise the most violated row behind a barrier on those that hold, until it
    holds too. The thesis says to minimise it. The barrier is the inverse one, because the
    logarithm falls without limit as a row that holds grows.
    """
    point = form.evaluate(off_the_bounds(form.problem, x0))
    for _ in range(point.g.size):
        if not form.differentiate(point) or (holds := _holding(point)).all():
            break
        row = int(np.where(holds, np.inf, point.g).argmin())
        solver = InnerSolver(form, point.x, options, monitor)
        for r in max(1.0, -point.g[row]) * PHASE_ONE_WEIGHTS:
            merit = partial(_deficit, row, r * holds)
            minimum = solver.minimise(merit, point, partial(_holds, row))
            point = point if minimum.state is State.RAN_AWAY else minimum.point
            if _holds(row, point):
                break
        else:
            break
    return point


def backtrack(form: Form, start: Point, move: Array, ceiling: float) -> Point | None:
    """Halve a move until it ends at an interior point with f below the ceiling."""
    for share in 0.5 ** np.arange(HALVINGS):
        point = form.evaluate(start.x + share * move)
        if point.f < ceiling and (point.g > 0).all() and form.differentiate(point):
            return point
    return None


def _deficit(row: int, weights: Array, point: Point) -> Terms:
    g = np.where(weights > 0, point.g, 1.0)
    height, multipliers, curvatures = BARRIERS["inverse"](g, weights)
    multipliers[row] = 1.0
    return Terms(height - point.g[row], multipliers, curvatures)


def _holding(point: Point) -> Mask:
    return point.g > CLEARANCE * np.abs(point.jacobian) @ np.maximum(np.abs(point.x), 1.0)


def _holds(row: int, point: Point) -> bool:
    return bool(_holding(point)[row])
