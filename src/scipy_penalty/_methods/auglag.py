"""The augmented Lagrangian method (Gomes, 1981, *Penalização e Lagrangeano Aumentado*).

    psi(r) = -y r + r² / (2 delta)    for an equality, or where r < delta y
    psi(r) = -delta y² / 2            elsewhere

The model is a stabilised quadratic program, and y follows its multipliers.
"""

from typing import ClassVar

from .._engine.model import Penalty, Step
from .._engine.scaling import Point, ScaledProblem
from .._linalg.arrays import largest
from .._types import Array
from .proximal import LEAST_WEIGHT, JointMerit
from .steering import Steering

LEAST_DELTA = 1e-12
FIRST_LEAP = 1e3  # how far the multipliers may move in one step, until steering asks for more
MOST_LEAP = 1e12
DECAY = 0.5
GROW = 4


class AugmentedLagrangian:
    name: ClassVar[str] = "auglag"
    is_smooth: ClassVar[bool] = False

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        self.multipliers = multipliers
        self._problem, self._steering = problem, Steering(problem)
        self._is_inequality = 1.0 - problem.is_equality
        self._leap, self._weight = FIRST_LEAP, 1.0
        self._accuracy = 1e-4

    def debug(self): return f"delta={self._delta:.1e} leap={self._leap:.0e} rho={self._weight:.1e}"

    def penalty(self, point: Point) -> Penalty:
        self._steering.reset()
        self._relaxed = bool(self._problem.problem.is_sparse)
        return self._penalty(point)

    def _penalty(self, point: Point) -> Penalty:
        self._delta = LEAST_DELTA
        if self._relaxed:
            self._delta = max(largest(self._problem.violations(point.rows)) / self._leap, LEAST_DELTA)
        return Penalty(self.multipliers, self._delta, self._problem.floor, self._accuracy)

    def revised(self, point: Point, step: Step) -> Penalty | None:
        if not self._relaxed:
            if largest(step.multipliers - self.multipliers) <= self._leap or point.violation < LEAST_DELTA * self._leap:
                step.is_elastic = False
                return None
            self._relaxed = True
        elif self._leap < MOST_LEAP and self._steering.wants_more(point, step):
            self._leap *= 10
        else:
            return None
        return self._penalty(point)

    def merit(self, point: Point, step: Step) -> JointMerit:
        self._merit = JointMerit(
            point, step, self.multipliers, self._is_inequality, self._weight, self._delta, 0.0
        )
        return self._merit

    def advance(self, trial: Point, step: Step, share: float) -> None:
        moved = step.multipliers
        self.multipliers = moved if share == 1 else self.multipliers + share * (moved - self.multipliers)
        if self._relaxed and share == 1 and self._leap < 1e7: self._leap *= GROW
        merit = self._merit
        self._weight = min(merit.weight, merit.weight ** (1 - DECAY) * (4 * merit.needed) ** DECAY)
        self._accuracy = max(min(self._accuracy, 1e-3 * abs(merit.slope) / (1 + trial.x.size)), 1e-15)

    def sharpen(self, fully: bool) -> bool:
        if not self._problem.problem.is_sparse or self._accuracy <= 1e-15:
            return False
        self._accuracy = 1e-15 if fully else max(1e-3 * self._accuracy, 1e-15)
        return True
