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

from .._analysis.survey import NO_LIMIT, Survey
from .._fitting.curve_call import DEFAULTS
from .._fitting.residuals import solve_fit
from .._linalg.arrays import largest
from .._problem.evaluation.budget import tolerating_errors
from .._types import TINY, Array
from .curve import Curve

SLOPE_STEP = 1e-3  # standard errors, over which the quantity is differenced
FIRST_REACH = 0.1  # of the variables' scales, where no standard error suggests a first target
PULL = 30.0  # the weight on a miss of the target, over that of the data on the same move
FTOL = 1e-6  # of a refit, which needs the value more than the point
MAX_REFITS = 60
MAX_GRADIENTS = 150  # of one refit
ACCURACY = 3e-3  # of the quantile, and of the distance: an end so near that one secant finishes
FAR_OUT = 3.0  # times the quantile: a start that is not used
CREEPING = 0.05  # of the quantile: a miss after which the next step is safeguarded
MAX_GROWTH = 4.0  # of the distance from the estimate, in one step while the root still rises
LEVEL_GROWTH = 10.0  # the same once it has levelled off
MAX_DISTANCE = 1e5  # times the first: an end that is infinite
STUCK = 1e-3  # of a step: less progress shows that something else holds the quantity
MAX_IDLE_REFITS = 1  # without progress, before that is believed
LOWER = 1e-2  # variances: a fall of chi-square that shows a better fit
CLOSE, LEAP = 0.03, 0.2  # of the distance, and in the root: two stations on different branches
MAX_STRAIGHT_RATIO = 2.0  # of an end's distance and the linear model's
WALK_STEPS = 8  # to an end that is farther or nearer, or that lies round a bend
MAX_PARAMETER_GROWTH = 1e3  # times a parameter's estimate and its scale
RESOLUTION = 1e-6  # of its terms: a change of the quantity that is only error
MIN_FLOATS = 3e3  # that a parameter can take between its estimate and an end
MIN_SLOPE_FLOATS = 30.0  # the same over a move that is to show a slope
FEW_FLOATS = (
    "a parameter's error spans few floats, so it comes from the standard errors. Count that "
    "parameter from a nearer origin"
)


class Station(NamedTuple):
    """A point of the profile: the quantity's distance from its estimate, and the root there."""

    distance: float
    root: float
    x: Array


class Profile:
    """One side of the profile of a function of the parameters."""

    def __init__(
        self, curve: Curve, g: Callable[[Array], float], sign: float, quantile: float
    ) -> None:
        self._curve, self._figures, self._sign = curve, (figures := curve.figures), sign
        self._quantile, self._scatter = quantile, figures.variance**0.5
        moves = np.nan_to_num(quantile * self._scatter * figures.moves, posinf=0.0, neginf=0.0)
        self._survey = Survey(g, sign, figures.x, moves, curve.inside)
        self._g = self._survey.straightened
        self._centre = self._g(figures.x)
        alone = [self._change(move) for move in np.diag(SLOPE_STEP * curve.scales)]
        self._reach = float(norm(alone)) * FIRST_REACH / SLOPE_STEP or abs(self._centre) or 1.0

    def end(self) -> tuple[float, str]:
        """Return where the root reaches the quantile, and any doubt about that."""
        if not self._scatter:
            return self._centre, ""
        if not self._quantile * self._scatter < np.inf:
            return self._sign * np.inf, "no scatter is left to set it"
        if (distance := self._distance_among_few_floats()) is not None:
            return self._survey.restored(self._centre + self._sign * distance), FEW_FLOATS
        first, linear_end = self._first_trial()
        distance, doubt = self._distance(first, linear_end)
        if (start := self._survey.extreme) is not None:
            reach = self._sign * (self._g(start) - self._centre)
            if 0 < reach < np.inf and (doubt or reach > (1 + ACCURACY) * distance):
                other, its_doubt = self._distance(reach, start)
                # An end that is far from the first trial has been taken for none.
                is_limited = distance == np.inf and reach > FAR_OUT * first
                if other > distance or (other > 0 and (np.isnan(distance) or is_limited)):
                    distance, doubt = other, its_doubt
        return self._survey.finished((self._centre + self._sign * distance, doubt), self._admits)

    def _distance_among_few_floats(self) -> float | None:
        """Return the linear model's, if a far parameter's floats are too sparse for the refits."""
        x, moves = self._figures.x, self._quantile * self._scatter * self._figures.moves
        spacings, errors = np.spacing(np.abs(x)), norm(moves, axis=0)
        is_coarse = (errors > 0) & (errors < MIN_FLOATS * spacings) & (self._curve.scales < abs(x))
        if not is_coarse.any():
            return None
        stretch = max(1.0, MIN_SLOPE_FLOATS * largest((spacings / errors)[is_coarse]))
        distance = float(norm([self._change(stretch * move) for move in moves])) / stretch
        grain = sum(abs(self._change(move)) for move in np.diag(spacings)[is_coarse])
        return distance if distance < MIN_FLOATS * grain else None

    def _admits(self, x: Array) -> bool:
        """Return whether a point is known to be within the limit, without a refit."""
        return not self._curve.constraints and self._root(x) <= self._quantile

    def _distance(self, first: float, start: Array) -> tuple[float, str]:
        """Follow the branch through a first trial, which is at about this distance."""
        earlier = inside = Station(0.0, 0.0, self._figures.x)
        outside: Station | None = None
        quantile = self._quantile
        step, idle_refits = first, 0
        for _ in range(MAX_REFITS):
            if not step > RESOLUTION**2 * inside.distance:
                break
            if not self._root(start) < FAR_OUT * quantile:  # the line has left a curved valley
                start = inside.x
            found, is_least = self._refit(inside.distance + step, start, step / quantile)
            progress, is_inside = found.distance - inside.distance, found.root < quantile
            if found.root < -(LOWER**0.5):
                return np.nan, f"a refit found a better fit, at {found.x}. Start from there"
            # Any point within the limit is inside, but only a minimum shows what is outside.
            if not (is_least or is_inside) or not progress > -STUCK * step:
                step, start = step / MAX_GROWTH, inside.x
                continue
            if is_inside and progress < STUCK * step and found.root < inside.root + ACCURACY:
                # The pull towards a far target is too weak to show that anything holds it.
                idle_refits += step <= max(LEVEL_GROWTH * inside.distance, self._reach)
                if idle_refits > MAX_IDLE_REFITS:
                    return self._held(inside)
                step = min(step / LEVEL_GROWTH, max(LEVEL_GROWTH * inside.distance, self._reach))
                start = inside.x
                continue
            nearest = min(inside, outside or inside, key=lambda each: abs(each.root - quantile))
            if abs(found.root - quantile) < ACCURACY * quantile and is_least:
                end = _secant(nearest, found, quantile)
                if abs(end - found.distance) < ACCURACY * self._size(found):
                    if (lower := self._lower_branch(found, first)) is None:
                        return end, self._limits_met(found.x)
                    found, is_inside, outside = lower, True, None
            if is_inside:
                earlier, inside, idle_refits = inside, found, idle_refits * (progress < step / 2)
                outside = None if outside and outside.distance <= inside.distance else outside
            else:
                outside = found
            if outside is None and inside.distance > MAX_DISTANCE * first:
                return np.inf, NO_LIMIT
            if outside is not None and _is_jump(inside, outside, self._size(inside)):
                if "integrality" in self._curve.options:
                    return inside.distance, ""
                outside = None  # its refit had strayed to another minimum
            step, start = _next_trial(earlier, inside, outside, found, quantile)
        return self._beyond(inside, "the refits there did not settle")

    def _held(self, station: Station) -> tuple[float, str]:
        """Return the end at a station that no refit gets past, if that is the end."""
        if self._has_run_off(station.x) and not self._meets_bound(station.x):
            return self._beyond(station, "other parameters run off there")
        return station.distance, "a bound, a constraint or the function's range sets it"

    def _beyond(self, station: Station, reason: str) -> tuple[float, str]:
        reached = self._survey.restored(self._centre + self._sign * station.distance)
        return np.nan, f"it lies beyond {reached:.4g}, but {reason}"

    def _lower_branch(self, end: Station, first: float) -> Station | None:
        """Walk to an end again in short steps, if the profile has strayed from its parabola.

        A long step may have leapt to another valley, or into a limit where two terms become one.
        """
        is_near = 1 / MAX_STRAIGHT_RATIO < end.distance / first < MAX_STRAIGHT_RATIO
        if is_near and self._root((self._figures.x + end.x) / 2) < self._quantile:
            return None
        found = Station(0.0, 0.0, self._figures.x)
        for target in end.distance * np.linspace(0, 1, WALK_STEPS + 1)[1:]:
            found = self._refit(target, found.x, end.distance / self._quantile)[0]
            if not found.root < (1 - CLOSE) * self._quantile:
                return None
        return found if found.distance > (1 - CLOSE) * end.distance else None

    def _size(self, station: Station) -> float:
        """Return what an end's error is relative to. It may lie far nearer to zero than to x."""
        return min(station.distance, abs(self._centre + self._sign * station.distance))

    def _root(self, x: Array) -> float:
        with np.errstate(all="ignore"), tolerating_errors():
            rise = 2 * self._curve.cost(self._curve.inside(x)) - self._figures.chisquare
            return float(np.sign(rise) * abs(rise) ** 0.5 / self._scatter)
        return np.inf

    def _first_trial(self) -> tuple[float, Array]:
        """Return the end of the linear model's interval, or else a modest distance."""
        x, moves, quantile = self._figures.x, self._scatter * self._figures.moves, self._quantile
        slopes = np.array([self._change(SLOPE_STEP * move) for move in moves]) / SLOPE_STEP
        is_idle = any(
            abs(self._change(SLOPE_STEP * move / norm(move / self._curve.scales)))
            > RESOLUTION * self._reach * SLOPE_STEP / FIRST_REACH
            for move in self._figures.idle
        )
        if is_idle or not (error := float(norm(slopes))) > RESOLUTION**2 * self._reach:
            return self._reach, x
        return quantile * error, x + self._sign * quantile * slopes.dot(moves) / error

    def _change(self, move: Array) -> float:
        """Return the quantity's linear change over a move, from points within the bounds."""
        curve, x = self._curve, self._figures.x
        return (self._g(curve.inside(x + move)) - self._g(curve.inside(x - move))) / 2

    def _refit(self, target: float, start: Array, error: float) -> tuple[Station, bool]:
        """Pull the quantity towards a distance, by a weight that suits this standard error.

        With the station comes whether the refit has succeeded.
        """
        curve, weight = self._curve, PULL * self._scatter / error

        def distance(x: Array) -> float:
            return self._sign * (self._g(x) - self._centre)

        def residuals(x: Array) -> Array:
            return np.append(curve.misfit.residuals(x), weight * (distance(x) - target))

        with np.errstate(all="ignore"):  # the profile leads far from the estimate
            if not np.isfinite(residuals(start := curve.inside(start))).all():
                start = curve.inside(self._figures.x)
            options = curve.options | {"maxfev": MAX_GRADIENTS * (start.size + 1)}
            result = solve_fit(DEFAULTS | {
                "fun": residuals, "x0": start, "bounds": (curve.lower, curve.upper), "ftol": FTOL,
                "loss": curve.loss, "f_scale": curve.f_scale, "constraints": curve.constraints,
                "options": curve.options if "integrality" in options else options,
            })[0]  # fmt: skip
        root = self._root(result.x)
        is_usable = np.isfinite(root) and (result.success or not result.maxcv)
        station = Station(distance(result.x), root if is_usable else np.inf, result.x)
        return station, result.success

    def _limits_met(self, x: Array) -> str:
        if self._has_run_off(x):
            return "a parameter runs off on the way to it, and another path may reach farther"
        return "a bound helps to set it, and not the data alone" if self._meets_bound(x) else ""

    def _has_run_off(self, x: Array) -> bool:
        sizes = np.maximum(np.abs(self._figures.x), self._curve.scales)
        return bool((np.abs(x) > MAX_PARAMETER_GROWTH * sizes).any())

    def _meets_bound(self, x: Array) -> bool:
        return bool((self._curve.is_at_bound(x) & ~self._curve.is_at_bound(self._figures.x)).any())


def _secant(one: Station, other: Station, root: float) -> float:
    """Return the distance at which the line through two stations has this root."""
    if one.root == other.root:
        return np.inf
    share = (root - one.root) / (other.root - one.root)
    return one.distance + share * (other.distance - one.distance)


def _is_jump(inside: Station, outside: Station, size: float) -> bool:
    """Return whether the root leaps between two stations that have come close."""
    return outside.distance - inside.distance < CLOSE * size and outside.root > inside.root + LEAP


def _next_trial(
    earlier: Station, inside: Station, outside: Station | None, latest: Station, quantile: float
) -> tuple[float, Array]:
    """Return the next step from the inside station, and a start on the line through two."""
    if outside is None:
        aim = _secant(earlier, inside, quantile) if inside.root > earlier.root else np.inf
        growth = MAX_GROWTH if aim < LEVEL_GROWTH * inside.distance else LEVEL_GROWTH
        step, other = min(aim, growth * inside.distance) - inside.distance, earlier
    else:
        step, other = _secant(inside, outside, quantile) - inside.distance, outside
        # On a strongly curved profile, secants would creep up on the end from one side.
        if abs(latest.root - quantile) > CREEPING * quantile:
            width = outside.distance - inside.distance
            step = min(max(step, width / MAX_GROWTH), width - width / MAX_GROWTH)
    share = np.clip(step / (other.distance - inside.distance + TINY), -1.0, 1.0)
    return step, inside.x + share * (other.x - inside.x)
