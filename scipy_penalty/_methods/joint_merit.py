"""The merit function of the augmented Lagrangian and of the shifted barrier.

Both have ``psi(r) = min over s of  -mu ln s - y (r - s) + (r - s)² / (2 delta)``, with s = 0 for
an equality. The weight 1 / delta would reject any step along a curved row. When x, s and y move
together, the least weights that make the step a descent will do (Gill, Murray, Saunders and
Wright, 1986, *Some theoretical properties of an augmented Lagrangian merit function*).
"""

import numpy as np

from .._linalg.arrays import dot, filled, largest
from .._step.model import Step
from .._step.scaling import Point
from .._types import TINY, Array

LEAST_WEIGHT = 1e-4
WEIGHT_DECAY = 0.1  # each step; a weight is raised again as soon as it is needed
SLACK_WEIGHT = 1e3  # keeps a barrier's slack near its row, or idle rows would seem to need weight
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
        self._weights = self._least = filled(floor.size, LEAST_WEIGHT)
        self._heaviest = LEAST_WEIGHT
        self.start = self.reference = self.slope = 0.0

    def aim(self, point: Point, step: Step, multipliers: Array, delta: float) -> None:
        """Set up the search along a step from a point with these multipliers."""
        self._point, self._step = point, step
        self._multipliers, self._target = multipliers, step.multipliers
        if self._weights is not self._least:
            self._heaviest *= WEIGHT_DECAY
            decayed = self._heaviest <= LEAST_WEIGHT
            self._weights = (
                self._least if decayed else np.maximum(WEIGHT_DECAY * self._weights, self._least)
            )
        cut = self._begin()
        shortfall = self.slope + 0.5 * max(step.curvature, 0.0)
        if shortfall <= 0:
            return
        residual = self._residual
        if dot(residual, cut) > ENOUGH_GAIN * dot(residual, residual):
            gains = np.maximum(residual * cut, 0.0)  # what each weight takes off the slope
            raised = gains * (WEIGHT_MARGIN * shortfall / (dot(gains, gains) + TINY))  # least norm
            self._weights = self._weights + raised
            self.slope -= WEIGHT_MARGIN * shortfall
            self.start = self.reference = self.start + 0.5 * dot(raised * residual, residual)
        else:  # the model's own penalty function, for which its step is always a descent
            self._weights, self._target = filled(cut.size, 1 / delta), multipliers
            self._begin()
        self._heaviest = largest(self._weights)

    def _begin(self) -> Array:
        """Set the starting value and slope. Return what the step takes off the residual."""
        multipliers, step = self._multipliers, self._step
        self._residual = residual = self._best_residual()
        cut, weighted = residual - step.misses, self._weights * residual
        pull = dot(multipliers, residual)
        self.slope = (
            step.slope
            + dot(multipliers, cut)
            + pull
            - dot(self._target, residual)
            - dot(weighted, cut)
        )
        self.start = self.reference = self._point.value - pull + 0.5 * dot(weighted, residual)
        return cut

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
        return value + 0.5 * dot(self._weights * residual, residual) - dot(multipliers, residual)


class BarrierMerit(JointMerit):
    """The same, less ``mu`` times the logarithms of the slacks and of the gaps to the bounds."""

    def _begin(self) -> Array:
        cut = super()._begin()
        barrier = self._barrier(0.0)
        self.slope += self._barrier(1.0) - barrier
        self.start = self.reference = self.start + barrier
        return cut

    def _best_residual(self) -> Array:
        rows, weights = self._point.rows, np.maximum(self._weights, SLACK_WEIGHT)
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
