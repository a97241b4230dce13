"""What the augmented Lagrangian and the shifted barrier have in common.

Both use ``psi(r) = min over s of  -mu ln s - y (r - s) + (r - s)² / (2 delta)``, with s = 0 for
an equality; the augmented Lagrangian is the case mu = 0.
"""

import numpy as np

from .._engine.model import Step
from .._engine.scaling import Point
from .._types import Array

LEAST_WEIGHT = 1e-3
RHO_MARGIN = 2.0


def best_slack(shifted: Array, product: float) -> Array:
    """Return the s that minimises psi, for ``shifted = r - delta y`` and ``product = delta mu``."""
    if not product:
        return np.maximum(shifted, 0.0)
    root = np.sqrt(shifted**2 + 4 * product) + np.abs(shifted)
    return np.where(shifted > 0, root / 2, 2 * product / root)  # neither form cancels


class JointMerit:
    """The merit ``f - mu sum(ln s) - y @ (r - s) + weight |r - s|² / 2`` along x, s and y together.

    The model's own weight 1 / delta would reject any step along a curved row. When the
    multipliers move too, the least weight that makes the step a descent will do (Gill, Murray,
    Saunders and Wright, 1986, *Some theoretical properties of an augmented Lagrangian merit
    function*). If the step cannot cut the violation, y stays and the weight is 1 / delta.
    """

    def __init__(
        self, point: Point, step: Step, multipliers: Array, is_inequality: Array,
        weight: float, delta: float, mu: float,
    ) -> None:  # fmt: skip
        self._mu, self._multipliers, self._step = mu, multipliers, step
        self._multiplier_move = step.multipliers - multipliers
        left = step.rows - step.slack
        if mu:
            self._logged = is_inequality > 0
        for joint in True, False:
            self._slack = best_slack(point.rows - multipliers / weight, mu / weight) * is_inequality
            residual = point.rows - self._slack
            cut = residual - left
            squared, gain = float(residual.dot(residual)), float(residual.dot(cut))
            slope = step.slope + float(multipliers.dot(cut) - self._multiplier_move.dot(residual))
            if mu:
                slope += self._barrier(1.0) - self._barrier(0.0)
            shortfall = slope + 0.5 * max(step.curvature, 0.0)
            if not joint or shortfall <= weight * gain:
                break
            if gain > 0.1 * squared:
                weight = RHO_MARGIN * shortfall / gain
                break
            weight, self._multiplier_move = 1 / delta, 0.0 * multipliers
        self.weight = weight
        self.needed = max(shortfall / gain, LEAST_WEIGHT) if gain > 0.1 * squared > 0 else LEAST_WEIGHT
        self.slope = slope - weight * gain
        self.start = point.value - float(multipliers.dot(residual)) + 0.5 * weight * squared
        if mu:
            self.start += self._barrier(0.0)
        self.reference = self.start

    def _barrier(self, share: float) -> float:
        before, after = self._step.gaps
        slack = ((1 - share) * self._slack + share * self._step.slack)[self._logged]
        return -self._mu * float(np.log(slack).sum() + np.log((1 - share) * before + share * after).sum())

    def __call__(self, value: float, rows: Array, share: float) -> float:
        if share == 1:
            residual = rows - self._step.slack
            multipliers = self._multipliers + self._multiplier_move
        else:
            residual = rows - (1 - share) * self._slack - share * self._step.slack
            multipliers = self._multipliers + share * self._multiplier_move
        value += float(0.5 * self.weight * residual.dot(residual) - multipliers.dot(residual))
        return value + self._barrier(share) if self._mu else value
