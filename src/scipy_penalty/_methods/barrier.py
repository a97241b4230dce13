"""The logarithmic barrier method (Sanches, 1983), shifted so that it is finite outside.

    psi(r) = min over s of  -mu ln s - y (r - s) + (r - s)² / (2 delta)

As delta falls this becomes ``-mu ln r``, yet an infeasible start needs no phase I. An equality
has s = 0.
"""

from typing import ClassVar

from .._engine.model import Penalty, Step
from .._engine.scaling import Point, ScaledProblem
from .._linalg.arrays import largest
from .._types import Array
from .proximal import JointMerit
from .steering import Smoothing, Steering

LEAST_DELTA = 1e-12
FIRST_LEAP = 1e4
MOST_LEAP = 1e12
DECAY = 0.5


class Barrier:
    name: ClassVar[str] = "barrier"
    is_smooth: ClassVar[bool] = True

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        self.multipliers = multipliers
        self._problem, self._steering, self._smoothing = problem, Steering(problem), Smoothing(warm)
        self._is_inequality = 1.0 - problem.is_equality
        self._leap, self._weight = FIRST_LEAP, 1.0

    def debug(self): return f"delta={self._delta:.1e} leap={self._leap:.0e} rho={self._weight:.1e} mu={self._smoothing.mu:.1e}"

    def penalty(self, point: Point) -> Penalty:
        self._steering.reset()
        return self._penalty(point)

    def _penalty(self, point: Point) -> Penalty:
        self._delta = max(largest(self._problem.violations(point.rows)) / self._leap, LEAST_DELTA)
        return Penalty(self.multipliers, self._delta, self._problem.floor, self._smoothing.mu)

    def revised(self, point: Point, step: Step) -> Penalty | None:
        if self._leap < MOST_LEAP and self._delta > LEAST_DELTA and self._steering.wants_more(point, step):
            self._leap *= 10
        elif not self._smoothing.follow(point, step):
            return None
        return self._penalty(point)

    def merit(self, point: Point, step: Step) -> JointMerit:
        self._merit = JointMerit(
            point, step, self.multipliers, self._is_inequality, self._weight, self._delta,
            self._smoothing.mu,
        )
        return self._merit

    def advance(self, trial: Point, step: Step, share: float) -> None:
        self.multipliers = self.multipliers + share * (step.multipliers - self.multipliers)
        merit = self._merit
        self._weight = min(merit.weight, merit.weight ** (1 - DECAY) * (4 * merit.needed) ** DECAY)

    def sharpen(self, fully: bool) -> bool:
        return self._smoothing.lower(fully)
