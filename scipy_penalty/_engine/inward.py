"""Aim a step that may be the last just inside its inequalities.

Newton's steps approach a convex row from outside, and rounding leaves a linear one on either side.
A solution that is outside by any amount would cost one more step in `finish`.
"""

import numpy as np

from .._linalg.arrays import largest
from .._step.model import ModelSolver, Step
from .._step.scaling import GRADIENT_NORM, Point, ScaledProblem
from .._types import EPSILON, Array

INSIDE = 3e-13  # in the user's units: how far inside a linear row a step aims
STRAIGHT = 1e-9  # a scaled violation after a whole step that is no sign of curvature
CAUTION = 5.0  # times the error that the last step foretells for this one
SLIGHT = 1e-2  # the longest tilt, relative to the step
FARTHEST = 1e-6  # a step with a larger scaled error is not the last


class InwardAim:
    """Foretells how far outside a step will end, from how far outside the last one did."""

    def __init__(self, scaled: ScaledProblem, solver: ModelSolver) -> None:
        self._scaled, self._solver = scaled, solver
        self._inside = least_margins(scaled)
        self._missed: Point | None = None
        self._missed_length = 1.0

    def learn(self, step: Step, trial: Point) -> None:
        """Note where a whole step ended."""
        if trial.violation > STRAIGHT:
            self._missed, self._missed_length = trial, step.length

    def direction(self, point: Point, step: Step) -> Array:
        """Return the step's direction, tilted a little inwards if it may be the last."""
        if step.is_elastic:
            return step.direction
        errors = step.misses
        if self._missed is not None:
            fraction = CAUTION * (step.length / self._missed_length) ** 2
            if fraction * self._missed.violation > FARTHEST:
                return step.direction
            errors = errors + fraction * self._scaled.violations(self._missed.rows)
        rounding = 4 * EPSILON * GRADIENT_NORM * point.size
        tilt = self._solver.correction(errors - self._inside - rounding)
        # At a cusp, a tiny change in the rows takes a long move.
        return step.direction + tilt if largest(tilt) <= SLIGHT * step.length else step.direction


def least_margins(scaled: ScaledProblem) -> Array:
    """Return how far inside each row to aim, in the engine's units."""
    return INSIDE * np.minimum(np.abs(scaled.row_factors), GRADIENT_NORM)
