"""The logarithmic barrier method, shifted so that it is finite outside the feasible set.

    psi(r) = min over s of  -mu ln s - y (r - s) + (r - s)² / (2 delta)

As delta falls this becomes ``-mu ln r``, yet an infeasible start needs no phase I. An equality
has s = 0.
"""

from typing import ClassVar

from .._step.model import Penalty, Step
from .._step.scaling import Point, ScaledProblem
from .._types import Array
from .joint_merit import BarrierMerit
from .steering import DualRadius, Smoothing, moved

FIRST_DUAL_RADIUS = 1e4


class Barrier:
    name: ClassVar[str] = "barrier"
    starts_inside: ClassVar[bool] = True

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        self.multipliers, self._floor = multipliers, problem.floor
        self._dual_radius, self._smoothing = DualRadius(problem, FIRST_DUAL_RADIUS), Smoothing(warm)
        self._merit = BarrierMerit(problem.floor)

    def penalty(self, point: Point) -> Penalty:
        self._delta = self._dual_radius.delta(point, self.multipliers)
        return Penalty(self.multipliers, self._delta, self._floor, self._smoothing.at(point))

    def revised(self, point: Point, step: Step) -> Penalty | None:
        changed = self._dual_radius.steer(point, step) or self._smoothing.follow(point, step)
        return self.penalty(point) if changed else None

    def merit(self, point: Point, step: Step) -> BarrierMerit:
        self._merit.aim(point, step, self.multipliers, self._delta)
        return self._merit

    def advance(self, trial: Point, step: Step, alpha: float) -> None:
        self.multipliers = moved(self.multipliers, step.multipliers, alpha)

    def reduce_smoothing(self, fully: bool) -> bool:
        return self._smoothing.lower(fully)
