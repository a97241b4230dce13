"""The hyperbolic penalty method (Xavier, 1982, *Penalização Hiperbólica*; Santos, 1998).

With ``S = sqrt(slope² r² + tau²)``, an inequality has ``psi(r) = S - slope * r``. An equality has
``psi(r) = S``, which is Santos's band with its walls closed. Each row has its own slope, which
only needs to pass its multiplier, and ``tau = mu * sqrt(slope)``.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import ClassVar

import numpy as np

from .._kernels import kernels
from .._linalg.arrays import largest
from .._step.model import Penalty, Step
from .._step.scaling import Point, ScaledProblem
from .._types import Array, Mask
from .steering import Smoothing, Steering, least_delta, moved

FIRST_SLOPE, LEAST_SLOPE, MOST_SLOPE = 10.0, 1e-3, 1e12
SLOPE_GROWTH = 10.0
NEAR_CAP = 0.9  # a multiplier beyond this fraction of its cap is being held back by it
FAR_BELOW = 0.1  # one below this fraction of its slope leaves the penalty needlessly steep
SHARED = 1e-2  # of the largest multiplier: what an idle row's slope stays ready for
MEMORY = 2  # earlier points whose merit a step may be compared with


class Hyperbolas:
    """Each row's psi, for given slopes. Its multiplier ``w = -psi'(r)`` lies in (floor, cap)."""

    def __init__(self, slopes: Array, is_equality: Mask) -> None:
        self.slopes, self.floor = slopes, -(slopes * is_equality)
        self.cap, self._roots = self.floor + slopes + slopes, np.sqrt(slopes)
        self._twice_roots = self._roots + self._roots

    def total(self, mu: float) -> Callable[[Array], float]:
        """Return the sum of psi, as a function of the rows."""
        floor, cap, tau = self.floor, self.cap, mu * self._roots
        return lambda rows: kernels.hyperbolas(rows, floor, cap, tau)

    def penalty(self, mu: float, centre: Array) -> Penalty:
        """Return the same psi in the engine's form."""
        return Penalty(centre, least_delta(centre) / 100, self.floor, mu, self.cap, self._weight)

    def _weight(self, above_floor: Array, below_cap: Array) -> Array:
        return np.sqrt(above_floor * below_cap) / self._twice_roots


class Hyperbolic:
    name: ClassVar[str] = "hyperbolic"
    starts_inside: ClassVar[bool] = True

    def __init__(self, problem: ScaledProblem, multipliers: Array, warm: bool) -> None:
        self.multipliers, self._is_equality = multipliers, problem.is_equality
        self._steering, self._smoothing = Steering(problem), Smoothing(warm)
        self._psi = Hyperbolas(np.maximum(FIRST_SLOPE, 3 * np.abs(multipliers)), self._is_equality)
        self._recent: deque[Point] = deque(maxlen=MEMORY)

    def penalty(self, point: Point) -> Penalty:
        self._point, self._has_raised = point, False
        return self._penalty()

    def _penalty(self) -> Penalty:
        return self._psi.penalty(self._smoothing.at(self._point), self.multipliers)

    def revised(self, point: Point, step: Step) -> Penalty | None:
        changed = self._steepen(point, step) or self._smoothing.follow(point, step)
        return self._penalty() if changed else None

    def _steepen(self, point: Point, step: Step) -> bool:
        """Raise the slopes that hold their multipliers back. Return whether any rose."""
        slopes, shares = self._psi.slopes, step.multipliers / self._psi.cap
        if not largest(shares) > NEAR_CAP:
            return False
        capped = (np.abs(shares) > NEAR_CAP) & (slopes < MOST_SLOPE)
        if not np.count_nonzero(capped):
            return False
        if self._has_raised and not self._steering.wants_more(point, step):
            return False
        self._has_raised = True
        self._psi = Hyperbolas(np.where(capped, SLOPE_GROWTH * slopes, slopes), self._is_equality)
        return True

    def merit(self, point: Point, step: Step) -> "_Merit":
        return _Merit(point, step, self._psi.total(step.mu), self._recent)

    def advance(self, trial: Point, step: Step, alpha: float) -> None:
        self._recent.append(self._point)
        self.multipliers = moved(self.multipliers, step.multipliers, alpha)
        sizes = np.maximum(np.abs(step.multipliers), SHARED * largest(step.multipliers))
        slopes = self._psi.slopes
        too_steep = slopes > np.maximum(sizes / FAR_BELOW, LEAST_SLOPE)
        if np.count_nonzero(too_steep):
            self._psi = Hyperbolas(np.where(too_steep, slopes / 2, slopes), self._is_equality)

    def reduce_smoothing(self, fully: bool) -> bool:
        return self._smoothing.lower(fully)


class _Merit:
    """The penalised objective, with a logarithmic barrier on the bounds."""

    def __init__(
        self, point: Point, step: Step, psi: Callable[[Array], float], recent: Iterable[Point]
    ) -> None:
        self._step, self._psi, barrier = step, psi, step.bound_barrier(0.0)
        self.start = self.reference = point.value + psi(point.rows) + barrier
        self.slope = self(point.value + step.slope, step.rows, 1.0) - self.start
        for earlier in recent:
            self.reference = max(self.reference, earlier.value + psi(earlier.rows) + barrier)

    def __call__(self, value: float, rows: Array, alpha: float) -> float:
        return value + self._psi(rows) + self._step.bound_barrier(alpha)
