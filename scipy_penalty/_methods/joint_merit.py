"""The merit function of the augmented Lagrangian and of the shifted barrier.

Both have ``psi(r) = min over s of  -mu ln s - y (r - s) + (r - s)² / (2 delta)``, with s = 0 for
an equality. The weight 1 / delta would reject any step along a curved row. When x, s and y move
together, the least weights that make the step a descent will do (Gill, Murray, Saunders and
Wright, 1986, *Some theoretical properties of an augmented Lagrangian merit function*).
"""

import numpy as np

from .._kernels import kernels
from .._linalg.arrays import dot, filled, largest
from .._step.model import Step
from .._step.scaling import Point
from .._types import TINY, Array

LEAST_WEIGHT = 1e-4
WEIGHT_DECAY = 0.1  # each step; a weight is raised again as soon as it is needed
SLACK_WEIGHT = 1e3  # keeps a barrier's slack near its row, or idle rows would seem to need weight
WEIGHT_MARGIN = 2.0
ENOUGH_GAIN = 0.1  # a step that removes less of the squared residual keeps y where it is


class JointMerit:
    """``f - y @ (r - s) + weights @ (r - s)² / 2`` along a step, with a weight for each row."""

    def __init__(self, floor: Array) -> None:
        self._floor = floor
        self._weights = self._least = filled(floor.size, LEAST_WEIGHT)
        self._heaviest = LEAST_WEIGHT
        self.start = self.reference = self.slope = 0.0

    def aim(self, point: Point, step: Step, multipliers: Array, delta: float) -> None:
        """Set up the search along a step from a point with these multipliers."""
        self._point, self._step = point, step
        self._multipliers = multipliers, step.multipliers
        if self._weights is not self._least:
            self._heaviest *= WEIGHT_DECAY
            decayed = self._heaviest <= LEAST_WEIGHT
            self._weights = (
                self._least if decayed else np.maximum(WEIGHT_DECAY * self._weights, self._least)
            )
        self._begin()
        shortfall = self.slope + 0.5 * max(step.curvature, 0.0)
        if shortfall <= 0:
            return
        residual = point.rows - self._slack[0]
        cut = residual - step.misses
        if dot(residual, cut) > ENOUGH_GAIN * dot(residual, residual):
            gains = np.maximum(residual * cut, 0.0)  # what each weight takes off the slope
            raised = gains * (WEIGHT_MARGIN * shortfall / (dot(gains, gains) + TINY))  # least norm
            self._weights = self._weights + raised
            self.slope -= WEIGHT_MARGIN * shortfall
            self.start = self.reference = self.start + 0.5 * dot(raised * residual, residual)
        else:  # the model's own penalty function, for which its step is always a descent
            self._weights = filled(cut.size, 1 / delta)
            self._multipliers = multipliers, multipliers
            self._begin()
        self._heaviest = largest(self._weights)

    def _begin(self) -> None:
        """Set the starting slack, value and slope."""
        point, step, slack = self._point, self._step, self._first_slack()
        self._slack = slack, step.slack
        self.start = self.reference = self(point.value, point.rows, 0.0)
        self.slope = step.slope + kernels.joint_slope(
            point.rows, slack, step.misses, self._multipliers, self._weights
        )

    def _first_slack(self) -> Array:
        """Return the s that minimises the merit at the start."""
        multipliers = self._multipliers[0]
        return kernels.best_slack(self._point.rows, multipliers, self._weights, self._floor, 0.0)

    def __call__(self, value: float, rows: Array, alpha: float) -> float:
        return value + kernels.joint_merit(
            rows, self._slack, self._multipliers, self._weights, alpha
        )


class BarrierMerit(JointMerit):
    """The same, less ``mu`` times the logarithms of the slacks and of the gaps to the bounds."""

    def _begin(self) -> None:
        super()._begin()
        self.slope += self._barrier(1.0) - self._barrier(0.0)

    def _first_slack(self) -> Array:
        rows, weights = self._point.rows, np.maximum(self._weights, SLACK_WEIGHT)
        return kernels.best_slack(rows, self._multipliers[0], weights, self._floor, self._step.mu)

    def _barrier(self, alpha: float) -> float:
        step = self._step
        return step.bound_barrier(alpha) - step.mu * kernels.log_sum(self._slack, alpha)

    def __call__(self, value: float, rows: Array, alpha: float) -> float:
        return JointMerit.__call__(self, value, rows, alpha) + self._barrier(alpha)
