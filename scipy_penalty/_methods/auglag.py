"""The augmented Lagrangian method (Gomes, 1981, *Penalização e Lagrangeano Aumentado*).

    psi(r) = -y r + r² / (2 delta)    for an equality, or where r < delta y
    psi(r) = -delta y² / 2            elsewhere

The model is a stabilised quadratic program, and y follows its multipliers.
"""

from typing import ClassVar

from .._linalg.arrays import largest
from .._step.model import Penalty, Step
from .._step.scaling import Point, ScaledProblem
from .._types import Array
from .joint_merit import JointMerit
from .steering import LEAST_MU, DualRadius, least_delta, moved

FIRST_DUAL_RADIUS = 1e3
TRUSTED_DUAL_RADIUS = 1e7  # up to which it grows whenever it held back an accepted step
TRUST_GROWTH = 4.0
FIRST_ACCURACY = 1e-4  # the mu at which a large model, solved from the interior, counts as solved
WARM_ACCURACY = 1e-8
ACCURACY_SHARE = 1e-3  # of the predicted fall, or of an accuracy that hid one


class AugmentedLagrangian:
    name: ClassVar[str] = "auglag"
    starts_inside: ClassVar[bool] = False

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        self.multipliers = multipliers
        self._floor, self._is_large = problem.floor, problem.is_large
        self._dual_radius, self._merit = (
            DualRadius(problem, FIRST_DUAL_RADIUS),
            JointMerit(problem.floor),
        )
        self._accuracy = (WARM_ACCURACY if warm else FIRST_ACCURACY) if problem.is_large else 0.0

    def penalty(self, point: Point) -> Penalty:
        """Try the least delta first, where finding out that it is too small is cheap."""
        self._is_elastic = self._is_large
        self._delta = (
            self._dual_radius.delta(point, self.multipliers)
            if self._is_large
            else least_delta(self.multipliers)
        )
        return Penalty(self.multipliers, self._delta, self._floor, self._accuracy)

    def revised(self, point: Point, step: Step) -> Penalty | None:
        if self._is_elastic:
            if not self._dual_radius.steer(point, step):
                return None
        elif min(largest(step.misses), point.violation) <= self._delta * self._dual_radius.limit:
            step.is_elastic = False
            return None
        self._is_elastic, self._delta = True, self._dual_radius.delta(point, self.multipliers)
        return Penalty(self.multipliers, self._delta, self._floor, self._accuracy)

    def merit(self, point: Point, step: Step) -> JointMerit:
        self._merit.aim(point, step, self.multipliers, self._delta)
        return self._merit

    def advance(self, trial: Point, step: Step, alpha: float) -> None:
        self.multipliers = moved(self.multipliers, step.multipliers, alpha)
        if alpha == 1 and self._is_elastic and self._dual_radius.limit < TRUSTED_DUAL_RADIUS:
            self._dual_radius.limit *= TRUST_GROWTH
        if self._is_large:
            wanted = ACCURACY_SHARE * abs(self._merit.slope) / (trial.x.size + trial.rows.size)
            self._accuracy = max(min(self._accuracy, wanted), LEAST_MU)

    def reduce_smoothing(self, fully: bool) -> bool:
        if self._accuracy <= LEAST_MU:
            return False
        self._accuracy = LEAST_MU if fully else max(ACCURACY_SHARE * self._accuracy, LEAST_MU)
        return True
