"""The merit function of the augmented Lagrangian and of the shifted barrier.

Both have ``psi(r) = min over s of  -mu ln s - y (r - s) + (r - s)² / (2 delta)``, with s = 0 for
an equality. The weight 1 / delta would reject any step along a curved row. When x, s and y move
together, the least weights that make the step a descent will do (Gill, Murray, Saunders and
Wright, 1986, *Some theoretical properties of an augmented Lagrangian merit function*).
"""

import numpy as np

from .._engine.model import Step
from .._engine.scaling import Point
from .._types import Array

LEAST_WEIGHT = 1e-3
WEIGHT_DECAY = 0.1  # each step; a weight is raised again as soon as it is needed
WEIGHT_MARGIN = 2.0
ENOUGH_GAIN = 0.1  # a step that removes less of the squared residual keeps y where it is


def best_slack(shifted: Array, product: Array) -> Array:
    """Return the s that minimises psi, for ``shifted = r - delta y`` and ``product = delta mu``."""
    root = np.sqrt(shifted**2 + 4 * product) + np.abs(shifted)
    return np.where(shifted > 0, root / 2, 2 * product / root)  # neither form cancels


class JointMerit:
    """``f - y @ (r - s) + weights @ (r - s)² / 2`` along a step, with a weight for each row."""

    def __init__(self, floor: Array) -> None:
        self._floor, self._ceiling = floor, -floor
        self._weights = np.ones(floor.size)
        self.start = self.reference = self.slope = 0.0

    def aim(self, point: Point, step: Step, multipliers: Array, delta: float) -> None:
        """Set up the search along a step from a point with these multipliers."""
        self._point, self._step = point, step
        self._multipliers, self._target = multipliers, step.multipliers
        self._weights = np.maximum(WEIGHT_DECAY * self._weights, LEAST_WEIGHT)
        gains = self._begin()
        shortfall = self.slope + 0.5 * max(step.curvature, 0.0)
        if shortfall <= 0:
            return
        squares = self._residual * self._residual
        if gains.sum() > ENOUGH_GAIN * squares.sum():
            gains = np.maximum(gains, 0.0)
            raised = gains * (WEIGHT_MARGIN * shortfall / gains.dot(gains))  # of least norm
            self._weights += raised
            self.slope -= raised.dot(gains)
            self.start = self.reference = self.start + 0.5 * raised.dot(squares)
        else:  # the model's own penalty function, for which its step is always a descent
            self._weights, self._target = np.full(gains.size, 1 / delta), multipliers
            self._begin()

    def _begin(self) -> Array:
        """Set the starting value and slope. Return each weight's effect on the slope."""
        multipliers, weights = self._multipliers, self._weights
        self._residual = residual = self._best_residual()
        cut = residual - self._step.misses
        gains = residual * cut
        pull = multipliers.dot(residual)
        self.slope = self._step.slope + multipliers.dot(cut) + pull - self._target.dot(residual) - weights.dot(gains)
        self.start = self.reference = self._point.value - pull + 0.5 * (weights * residual).dot(residual)
        return gains

    def _best_residual(self) -> Array:
        """Return r - s for the s that minimises the merit at the start."""
        return np.minimum(self._point.rows, self._multipliers / self._weights + self._ceiling)

    def _slack(self, share: float) -> Array:
        return (1 - share) * (self._point.rows - self._residual) + share * self._step.slack

    def __call__(self, value: float, rows: Array, share: float) -> float:
        if share == 1:
            residual, multipliers = rows - self._step.slack, self._target
        else:
            residual = rows - self._slack(share)
            multipliers = self._multipliers + share * (self._target - self._multipliers)
        return value + 0.5 * (self._weights * residual).dot(residual) - multipliers.dot(residual)


class BarrierMerit(JointMerit):
    """The same, less ``mu`` times the logarithms of the slacks and of the gaps to the bounds."""

    def _begin(self) -> Array:
        gains = super()._begin()
        barrier = self._barrier(0.0)
        self.slope += self._barrier(1.0) - barrier
        self.start = self.reference = self.start + barrier
        return gains

    def _best_residual(self) -> Array:
        rows, weights = self._point.rows, self._weights
        slack = best_slack(rows - self._multipliers / weights, self._step.mu / weights)
        self._first_slack = slack * (self._floor == 0)
        return rows - self._first_slack

    def _slack(self, share: float) -> Array:
        return (1 - share) * self._first_slack + share * self._step.slack

    def _barrier(self, share: float) -> float:
        slack = self._slack(share)[self._floor == 0]
        return self._step.bound_barrier(share) - self._step.mu * float(np.log(slack).sum())

    def __call__(self, value: float, rows: Array, share: float) -> float:
        return super().__call__(value, rows, share) + self._barrier(share)
