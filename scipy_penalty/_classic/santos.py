"""Santos (1998), *Um novo algoritmo de penalização hiperbólica para resolução do problema de
programação não-linear com restrições de igualdades*, which extends Xavier (1982, 1992).

A row y >= 0 has the penalty ``P = sqrt(slope² y² + tau²) - slope * y``. The thesis gives the angle
whose tangent is twice the slope. An equality is relaxed to a band, ``lower <= h <= upper``, whose
two walls are such rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array
from .extrapolation import Path
from .form import Point
from .inner import InnerOptions, State
from .merit import Terms
from .run import Run

# A steeper slope steepens P where slope * y < BETA * tau, and flattens it beyond.
BETA = np.sqrt((np.sqrt(5) - 1) / 2)
NEAR_CAP = 1.9  # times its slope: a multiplier cannot pass 2, so this one is being held back


def hyperbola(rows: Array, slopes: Array | float, tau: float) -> tuple[Array, Array, Array]:
    """Return P, -P' and P'' for each row, in forms that do not cancel far inside."""
    sloped = slopes * rows
    root = np.hypot(sloped, tau)
    penalty = np.where(sloped > 0, tau**2 / (root + np.abs(sloped)), root - sloped)
    return penalty, slopes * penalty / root, (slopes * tau / root) ** 2 / root


@dataclass(frozen=True)
class Walls:
    """The band of each equality."""

    lower: Array
    upper: Array

    @classmethod
    def around(cls, h: Array, half_width: float) -> "Walls":
        return cls(np.full(h.size, -half_width), np.full(h.size, half_width))

    def rows(self, point: Point) -> Array:
        """Return the distances to the lower walls, those to the upper walls, and g."""
        return np.concatenate([point.h - self.lower, self.upper - point.h, point.g])

    def branches(self, h: Array, tau: float) -> Array:
        """Return "A" where h presses on its lower wall, "B" on its upper, and else "C"."""
        above, below = h - self.lower, self.upper - h
        is_low = (below > above) & (h < 2 * BETA * tau)
        is_high = (above > below) & (h > -2 * BETA * tau)
        return np.select([is_low, is_high], ["A", "B"], "C")

    def moved(self, branches: Array, reduction: float, half_width: float) -> "Walls":
        """Close in the wall that is pressed. Branch C centres a band of the given width."""
        sides = [branches == "A", branches == "B"]
        return Walls(
            np.select(sides, [reduction * self.lower, self.lower], -half_width),
            np.select(sides, [self.upper, reduction * self.upper], half_width),
        )


def penalised(walls: Walls, slopes: Array | float, tau: float, point: Point) -> Terms:
    """Return ``F = f + sum(P)``. The two walls of an equality share its multiplier."""
    penalty, pushes, curvatures = hyperbola(walls.rows(point), slopes, tau)
    count = point.h.size
    pushes[count : 2 * count] = pushes[:count] - pushes[count : 2 * count]
    curvatures[count : 2 * count] += curvatures[:count]
    return Terms(point.f + penalty.sum(), pushes[count:], curvatures[count:])


@dataclass(frozen=True, kw_only=True)
class Shape(InnerOptions):
    """The options of both algorithms."""

    inner: str = "BFGS"  # a line search finds the penalty's kink; a trust region zigzags over it
    initial_slope: float = 10.0
    initial_tau: float = 0.01
    final_tau: float = 1e-13
    reduction: float = 0.1
    band_width: float = 100.0


@dataclass(frozen=True, kw_only=True)
class Bands(Shape):
    """Algorithms I and II; without equalities, Xavier's two-phase algorithm.

    Where the printed steps and the thesis's tables disagree, this follows the tables: the slope
    is multiplied (no fixed blend of the angle with 90° fits them), branch C uses the new tau and
    leaves the slope alone, and a retry at a steeper slope counts as an iteration.

    The thesis has no stopping rule, and proposes extrapolation without a formula. We raise the
    slope after an unbounded subproblem, but not after an unfinished one, whose violation says
    nothing about the slope.
    """

    slope_growth: float = 2.0
    extrapolation: int = 0

    def solve(self, run: Run) -> str | None:
        point, slope, tau = run.start, self.initial_slope, self.initial_tau
        walls = Walls.around(point.h, self.band_width * tau)
        path, earlier_branches = Path(self.extrapolation, self.reduction, exponent=1.0), ""
        while True:
            minimum = run.minimise(partial(penalised, walls, slope, tau), point, path.next())
            point = minimum.point
            is_inside = minimum.state is not State.RAN_AWAY and (walls.rows(point) >= 0).all()
            branches = walls.branches(point.h, tau)
            taken = "".join(branches) if is_inside else None
            if taken is None or taken != earlier_branches or "C" in taken:
                path.clear()
            if taken is not None and "C" not in taken:
                path.add(point.x)
                earlier_branches = taken
            limit = path.limit()
            if run.ends_with(
                minimum, limit, slope=slope, tau=tau, lower_walls=walls.lower,
                upper_walls=walls.upper, branches=taken, limit=limit,
            ):  # fmt: skip
                return None
            if not is_inside:
                slope *= 1 if minimum.state is State.UNFINISHED else self.slope_growth
            elif tau * np.sqrt(self.reduction) < self.final_tau:  # whichever way tau was rounded
                return f"tau reached `final_tau` = {self.final_tau:g}"
            else:
                tau *= self.reduction
                walls = walls.moved(branches, self.reduction, self.band_width * tau)


@dataclass(frozen=True, kw_only=True)
class HyperbolicLagrangian(Shape):
    """Algorithm 0, credited to Xavier (1992): each row's slope becomes its multiplier.

    Santos proposes to combine it with bands, without saying how. Here each wall is a row with a
    slope of its own, and the walls close in at their own pace, since tau may stay fixed.

    A slope can fall to nothing in one iteration, but only double. So we lift that of a violated
    row to `least_slope`, and keep tau and the walls as they are while a slope is still doubling.
    """

    least_slope: float = 0.01
    tau_reduction: float = 0.1

    def solve(self, run: Run) -> str | None:
        point, tau, band_tau = run.start, self.initial_tau, self.initial_tau
        walls = Walls.around(point.h, self.band_width * band_tau)
        slopes = np.full(walls.rows(point).size, self.initial_slope)
        while True:
            minimum = run.minimise(partial(penalised, walls, slopes, tau), point)
            point = minimum.point
            if run.ends_with(
                minimum, slopes=slopes, tau=tau, lower_walls=walls.lower, upper_walls=walls.upper
            ):
                return None
            if minimum.state is State.RAN_AWAY:
                slopes = np.maximum(2 * slopes, self.least_slope)
                continue
            rows = walls.rows(point)
            pushes = hyperbola(rows, slopes, tau)[1]
            is_doubling = (pushes > NEAR_CAP * slopes).any()
            slopes = np.maximum(pushes, self.least_slope * (rows < 0))
            if not is_doubling:
                tau = max(tau * self.tau_reduction, self.final_tau)
                branches = walls.branches(point.h, band_tau)
                band_tau *= self.reduction
                walls = walls.moved(branches, self.reduction, self.band_width * band_tau)
