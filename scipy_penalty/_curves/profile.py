"""The ends of a profile interval, by refits of the residuals.

Each refit has one more residual, which pulls the quantity towards a target. Wherever it ends is a
point of the profile. Its signed root, ``sqrt(chi-square's rise)``, is nearly linear in the quantity
(Bates and Watts, 1988, *Nonlinear Regression Analysis and Its Applications*), so secants soon find
where that reaches the quantile.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._fitting.curve_call import DEFAULTS
from .._fitting.residuals import solve_fit
from .._types import Array
from .curve import Curve

SLOPE_STEP = 1e-3  # standard errors, over which the quantity is differenced
FIRST_REACH = 0.1  # of the variables' scales, where no standard error suggests a first target
PULL = 30.0  # the weight on a miss of the target, over that of the data on the same move
FTOL = 1e-6  # of a refit, which needs the value more than the point
MAX_REFITS = 40
ACCURACY = 3e-3  # of the quantile: a root so near it that one secant finishes
MAX_GROWTH = 4.0  # of the distance from the estimate, in one step while the root still rises
LEVEL_GROWTH = 30.0  # the same once it has levelled off
MAX_DISTANCE = 1e8  # times the first: an end that is infinite
STUCK = 1e-3  # of the way to a target: less progress shows that something else holds the quantity
LOWER = 1e-2  # variances: a fall of chi-square that shows a better fit
RESOLUTION = 1e-6  # of the distance: a bracket that holds only a jump


class Station(NamedTuple):
    """A point of the profile: the quantity's distance from its estimate, and the root there."""

    distance: float
    root: float
    x: Array


class Profile:
    """One side of the profile of a function of the parameters."""

    def __init__(self, curve: Curve, g: Callable[[Array], float], sign: float) -> None:
        self._curve, self._figures, self._g, self._sign = curve, curve.figures, g, sign
        self._centre, self._scatter = g(curve.figures.x), curve.figures.variance**0.5

    def end(self, quantile: float) -> tuple[float, str]:
        """Return where the root reaches the quantile, and any doubt about that."""
        if not self._scatter:
            return self._centre, ""
        if not quantile * self._scatter < np.inf:
            return self._sign * np.inf, "no scatter is left to set it"
        distance, doubt = self._distance(quantile)
        return self._centre + self._sign * distance, doubt

    def _distance(self, quantile: float) -> tuple[float, str]:
        earlier = inside = Station(0.0, 0.0, self._figures.x)
        outside: Station | None = None
        first, start = self._first_trial(quantile)
        target, failure = first, ""
        for _ in range(MAX_REFITS):
            found, failure = self._refit(target, start, target / quantile)
            if found is None:  # a nearer target may be easier
                target, start = (inside.distance + target) / 2, inside.x
                if target - inside.distance < STUCK * target:
                    break
                continue
            if found.root < -(LOWER**0.5):
                return np.nan, f"a refit found a better fit, at {found.x}. Start from there"
            is_inside = found.root < quantile
            progress, asked = found.distance - inside.distance, target - inside.distance
            if is_inside and outside is None and progress < STUCK * asked:
                return found.distance, "a bound, a constraint or the model's range sets it"
            if abs(found.root - quantile) < ACCURACY * quantile:
                return _secant(inside, found, quantile), self._limits_met(found.x)
            earlier, inside = (inside, found) if is_inside else (earlier, inside)
            outside = outside if is_inside else found
            if outside is None and inside.distance > MAX_DISTANCE * first:
                return np.inf, "the data set no limit on that side"
            if outside is not None and outside.distance < (1 + RESOLUTION) * inside.distance:
                return inside.distance, ""
            target, start = _next_trial(earlier, inside, outside, found, quantile)
        return np.nan, f"its refits failed. {failure}"

    def _first_trial(self, quantile: float) -> tuple[float, Array]:
        """Return the end of the linear model's interval, or else a modest distance."""
        x, moves = self._figures.x, self._scatter * self._figures.moves
        slopes = np.array([self._change(SLOPE_STEP * move) for move in moves]) / SLOPE_STEP
        alone = [self._change(move) for move in np.diag(SLOPE_STEP * self._curve.scales)]
        reach = float(norm(alone)) * FIRST_REACH / SLOPE_STEP or abs(self._centre) or 1.0
        is_idle = any(
            abs(self._change(SLOPE_STEP * move / norm(move / self._curve.scales)))
            > RESOLUTION * norm(alone)
            for move in self._figures.idle
        )
        if is_idle or not (error := float(norm(slopes))) > RESOLUTION**2 * reach:
            return reach, x
        return quantile * error, x + self._sign * quantile * slopes.dot(moves) / error

    def _change(self, move: Array) -> float:
        """Return the quantity's linear change over a move, from points within the bounds."""
        curve, x = self._curve, self._figures.x
        return (self._g(curve.inside(x + move)) - self._g(curve.inside(x - move))) / 2

    def _refit(self, target: float, start: Array, error: float) -> tuple[Station | None, str]:
        """Pull the quantity towards a distance, which is about this far for each unit of root."""
        curve, weight = self._curve, PULL * self._scatter / error

        def distance(x: Array) -> float:
            return self._sign * (self._g(x) - self._centre)

        def residuals(x: Array) -> Array:
            return np.append(curve.misfit.residuals(x), weight * (distance(x) - target))

        with np.errstate(all="ignore"):  # the profile leads far from the estimate
            if not np.isfinite(residuals(start := curve.inside(start))).all():
                start = curve.inside(self._figures.x)
            result = solve_fit(DEFAULTS | {
                "fun": residuals, "x0": start, "bounds": (curve.lower, curve.upper), "ftol": FTOL,
                "loss": curve.loss, "f_scale": curve.f_scale, "constraints": curve.constraints,
                "options": curve.options,
            })[0]  # fmt: skip
        if not result.success:
            return None, result.message
        rise = 2 * curve.robust_loss.cost(result.fun[:-1]) - self._figures.chisquare
        root = np.sign(rise) * abs(rise) ** 0.5 / self._scatter
        return Station(distance(result.x), float(root), result.x), ""

    def _limits_met(self, x: Array) -> str:
        curve = self._curve
        is_new = curve.is_at_bound(x) & ~curve.is_at_bound(self._figures.x)
        return "a bound helps to set it, and not the data alone" if is_new.any() else ""


def _secant(one: Station, other: Station, root: float) -> float:
    """Return the distance at which the line through two stations has this root."""
    if one.root == other.root:
        return np.inf
    share = (root - one.root) / (other.root - one.root)
    return one.distance + share * (other.distance - one.distance)


def _next_trial(
    earlier: Station, inside: Station, outside: Station | None, latest: Station, quantile: float
) -> tuple[float, Array]:
    """Return the next target, and a start on the line through two stations."""
    if outside is None:
        aim = _secant(earlier, inside, quantile) if inside.root > earlier.root else np.inf
        growth = MAX_GROWTH if aim < LEVEL_GROWTH * inside.distance else LEVEL_GROWTH
        aim, other = min(aim, growth * inside.distance), earlier
    else:
        aim, width, other = (
            _secant(inside, outside, quantile),
            outside.distance - inside.distance,
            outside,
        )
        # Beside a steep wall, secants would creep up on it from inside.
        if outside.root > MAX_GROWTH * quantile or abs(latest.root - quantile) > quantile / 2:
            aim = max(aim, inside.distance + width / MAX_GROWTH)
    share = np.clip((aim - inside.distance) / (other.distance - inside.distance), -1.0, 1.0)
    # The pull falls short of its target by a known share.
    return aim * (1 + PULL**-2), inside.x + share * (other.x - inside.x)
