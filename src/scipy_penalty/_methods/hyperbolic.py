"""The hyperbolic penalty method (Xavier, 1982; Santos, 1998).

With ``S = sqrt(slope² r² + tau²)``, an inequality has ``psi(r) = S - slope * r``. An equality has
``psi(r) = S``, which is Santos's band with its walls closed. Each row has its own slope, which
only needs to pass its multiplier, and ``tau = mu * sqrt(slope)``.
"""

from collections import deque
from typing import ClassVar

import numpy as np

from .._engine.model import Penalty, Step
from .._engine.scaling import Point, ScaledProblem
from .._types import Array, Mask
from .steering import Smoothing, Steering

FIRST_SLOPE = 10.0
LEAST_SLOPE, MOST_SLOPE = 1e-3, 1e12
SLOPE_GROWTH = 10.0
NEAR_CAP = 0.9  # a multiplier beyond this share of its cap is being held back by it
FAR_BELOW = 0.1  # one below this share leaves the penalty needlessly steep
MEMORY = 3  # merit values that a step may be compared with
LEAST_DELTA = 1e-14


def hyperbola(rows: Array, slopes: Array, tau: Array, is_equality: Mask) -> Array:
    """Return psi for each row, in a form that does not cancel far inside."""
    sloped = slopes * rows
    root = np.hypot(sloped, tau)
    one_sided = np.where(sloped > 0, tau**2 / (root + np.abs(sloped)), root - sloped)
    return np.where(is_equality, root, one_sided)


class Hyperbolic:
    name: ClassVar[str] = "hyperbolic"
    is_smooth: ClassVar[bool] = True

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        self.multipliers = multipliers
        self._problem, self._steering, self._smoothing = problem, Steering(problem), Smoothing(warm)
        self._slopes = np.maximum(FIRST_SLOPE, 3 * np.abs(multipliers))
        self._recent: deque[Point] = deque(maxlen=MEMORY - 1)

    def debug(self): return f"lam={self._slopes.max(initial=0):.1e} mu={self._smoothing.mu:.1e}"

    def penalty(self, point: Point) -> Penalty:
        self._steering.reset()
        self._raised = 0
        return self._penalty()

    def _penalty(self) -> Penalty:
        slopes = self._slopes
        floor = -slopes * self._problem.is_equality
        self._cap = floor + 2 * slopes

        def weight(gaps: Array) -> Array:
            above_floor, below_cap = gaps.reshape(2, -1)
            return np.sqrt(above_floor * below_cap / slopes) / 2

        return Penalty(self.multipliers, LEAST_DELTA, floor, self._smoothing.mu, self._cap, weight)

    def _is_capped(self, step: Step) -> Mask:
        return (np.abs(step.multipliers) > NEAR_CAP * self._cap) & (self._slopes < MOST_SLOPE)

    def revised(self, point: Point, step: Step) -> Penalty | None:
        capped = self._is_capped(step)
        if capped.any() and (self._raised < EAGER or self._steering.wants_more(point, step)):
            self._raised += 1
            self._slopes = np.where(capped, SLOPE_GROWTH * self._slopes, self._slopes)
        elif not self._smoothing.follow(point, step):
            return None
        return self._penalty()

    def merit(self, point: Point, step: Step) -> "_Merit":
        self._point = point
        return _Merit(point, step, self._slopes, self._smoothing.mu, self._problem, self._recent)

    def advance(self, trial: Point, step: Step, share: float) -> None:
        self._recent.append(self._point)
        self.multipliers = self.multipliers + share * (step.multipliers - self.multipliers)
        sizes = np.abs(step.multipliers)
        sizes = np.maximum(sizes, SHARED * sizes.max(initial=0.0))
        too_steep = (sizes < FAR_BELOW * self._slopes) & (self._slopes > LEAST_SLOPE)
        self._slopes = np.where(too_steep, self._slopes / 2, self._slopes)

    def sharpen(self, fully: bool) -> bool:
        return self._smoothing.lower(fully)

EAGER = 1
SHARED = 1e-2

class _Merit:
    """The penalised objective, with a logarithmic barrier on the bounds."""

    def __init__(self, point, step, slopes, mu, problem, recent) -> None:
        self._slopes, self._mu, self._is_equality = slopes, mu, problem.is_equality
        self._tau, self._gaps = mu * np.sqrt(slopes), step.gaps
        self.start = self(point.value, point.rows, 0.0)
        self.slope = self(point.value + step.slope, step.rows, 1.0) - self.start
        self.reference = max([self.start, *(self(p.value, p.rows, 0.0) for p in recent)])

    def __call__(self, value: float, rows: Array, share: float) -> float:
        before, after = self._gaps
        barrier = -self._mu * np.log((1 - share) * before + share * after).sum()
        return value + float(barrier + hyperbola(rows, self._slopes, self._tau, self._is_equality).sum())
