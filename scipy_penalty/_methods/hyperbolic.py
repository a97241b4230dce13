"""The hyperbolic penalty method (Xavier, 1982, *Penalização Hiperbólica*; Santos, 1998).

With ``S = sqrt(slope² r² + tau²)``, an inequality has ``psi(r) = S - slope * r``. An equality has
``psi(r) = S``, which is Santos's band with its walls closed. Each row has its own slope, which
only needs to pass its multiplier, and ``tau = mu * sqrt(slope)``.
"""

from collections import deque
from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from .._step.model import Penalty, Step
from .._step.scaling import Point, ScaledProblem
from .._types import Array, Mask
from .steering import Smoothing, Steering, least_delta

FIRST_SLOPE, LEAST_SLOPE, MOST_SLOPE = 10.0, 1e-3, 1e12
SLOPE_GROWTH = 10.0
NEAR_CAP = 0.9  # a multiplier beyond this share of its cap is being held back by it
FAR_BELOW = 0.1  # one below this share of its slope leaves the penalty needlessly steep
SHARED = 1e-2  # of the largest multiplier: what an idle row's slope stays ready for
MEMORY = 2  # earlier points whose merit a step may be compared with


def hyperbola(rows: Array, slopes: Array, tau: Array, is_equality: Mask) -> Array:
    """Return psi for each row, in a form that does not cancel far inside."""
    sloped = slopes * rows
    root = np.hypot(sloped, tau)
    one_sided = np.where(sloped > 0, tau**2 / (root + np.abs(sloped)), root - sloped)
    return np.where(is_equality, root, one_sided)


def hyperbolic_penalty(slopes: Array, mu: float, is_equality: Mask, centre: Array) -> Penalty:
    """Return the same psi in the engine's form, through the multiplier ``w = -psi'(r)``."""
    floor = -slopes * is_equality

    def weight(above_floor: Array, below_cap: Array) -> Array:
        return np.sqrt(above_floor * below_cap / slopes) / 2

    return Penalty(centre, least_delta(centre) / 100, floor, mu, floor + 2 * slopes, weight)


class Hyperbolic:
    name: ClassVar[str] = "hyperbolic"
    is_smooth: ClassVar[bool] = True

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        self.multipliers, self._is_equality = multipliers, problem.is_equality
        self._steering, self._smoothing = Steering(problem), Smoothing(warm)
        self._slopes = np.maximum(FIRST_SLOPE, 3 * np.abs(multipliers))
        self._recent: deque[Point] = deque(maxlen=MEMORY)

    def penalty(self, point: Point) -> Penalty:
        self._point, self._has_raised = point, False
        return self._penalty()

    def _penalty(self) -> Penalty:
        return hyperbolic_penalty(
            self._slopes, self._smoothing.at(self._point), self._is_equality, self.multipliers
        )

    def revised(self, point: Point, step: Step) -> Penalty | None:
        caps = self._slopes * (2 - self._is_equality)
        capped = (np.abs(step.multipliers) > NEAR_CAP * caps) & (self._slopes < MOST_SLOPE)
        if capped.any() and (not self._has_raised or self._steering.wants_more(point, step)):
            self._has_raised = True
            self._slopes = np.where(capped, SLOPE_GROWTH * self._slopes, self._slopes)
        elif not self._smoothing.follow(point, step):
            return None
        return self._penalty()

    def merit(self, point: Point, step: Step) -> "_Merit":
        return _Merit(point, step, self._slopes, self._is_equality, self._recent)

    def advance(self, trial: Point, step: Step, share: float) -> None:
        self._recent.append(self._point)
        self.multipliers = self.multipliers + share * (step.multipliers - self.multipliers)
        sizes = np.abs(step.multipliers)
        sizes = np.maximum(sizes, SHARED * sizes.max(initial=0.0))
        too_steep = (sizes < FAR_BELOW * self._slopes) & (self._slopes > LEAST_SLOPE)
        self._slopes = np.where(too_steep, self._slopes / 2, self._slopes)

    def reduce_smoothing(self, fully: bool) -> bool:
        return self._smoothing.lower(fully)


class _Merit:
    """The penalised objective, with a logarithmic barrier on the bounds."""

    def __init__(
        self, point: Point, step: Step, slopes: Array, is_equality: Mask, recent: Iterable[Point]
    ) -> None:
        self._step, self._slopes, self._is_equality = step, slopes, is_equality
        self._tau = step.mu * np.sqrt(slopes)
        self.start = self(point.value, point.rows, 0.0)
        self.slope = self(point.value + step.slope, step.rows, 1.0) - self.start
        self.reference = max([self.start, *(self(p.value, p.rows, 0.0) for p in recent)])

    def __call__(self, value: float, rows: Array, share: float) -> float:
        penalties = hyperbola(rows, self._slopes, self._tau, self._is_equality)
        return value + float(penalties.sum()) + self._step.bound_barrier(share)
