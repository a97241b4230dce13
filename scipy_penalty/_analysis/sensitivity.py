"""How the answer moves with the problem's parameters, from the derivative of its KKT conditions.

A change of a parameter moves x onto the changed limits, and then along them to where the Lagrangian
is level again. That response is differenced over a step that stands well above the noise, and over
shorter ones, which give its error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, Protocol

import numpy as np

from .._linalg.arrays import largest
from .._problem.evaluation.budget import tolerating_errors
from .._problem.problem import Problem
from .._types import EPSILON, TINY, Array
from .._verdict.error_bars import error_bars
from .extrapolation import (
    CENTRAL,
    MAX_SILENT_ERROR,
    ONE_SIDED,
    TARGET_ERROR,
    Estimate,
    extrapolate,
    scatter_of,
)
from .point import Point
from .posed import Posed
from .slopes import deviations
from .sparse_newton import SparseNewton
from .stencil import Spread
from .surface import Surface

FIRST_STEP = 1e-3  # relative to the parameter, or absolute if that is zero
MAX_STEP = 1e3  # relative to the parameter, or absolute if that is below 1
STEP_FACTORS = 4.0, 1e3  # the least and the most from one trial of the step to the next
MAX_TRIALS = 24
WANTED_SIGNAL = 1e7  # the response over its noise, at which a step is long enough
MAX_BEND = 0.05  # the relative difference between the results of a step and of half of it
MIN_CLEAR_BEND = 20.0  # standard deviations by which those may differ besides
MIN_CLEAR_TURN = 5.0  # error bars between the responses to a rise and to a fall, at a kink
MAX_NOISE_GAIN = 30.0  # from the longest step's noise to an error that it explains
CONTINUATION_GAIN = 19**0.5  # of the noise, in a value that is extrapolated beyond a bound
MIN_RESPONSE = 1e-3  # of the variables' scales, to a parameter's own size: less counts as none
MAX_NORMAL_MOVE = 1.0  # of the variables' scales: one onto the changed limits
MAX_CORRECTIONS = 8  # of a move by Newton's method
MAX_RETREATS, RETREAT_FACTOR = 12, 4.0  # of a move along the limits that leaves the domain
MAX_KEPT = 16  # neighbouring problems, with their values
MIN_SMOOTH_STEP = 1e-3  # of the first: a response that is straight only on less is not smooth
SIDES = (1, -1), (1, 0), (0, -1)  # the multiples of a step that are compared, by preference

Ends = list[tuple[Problem, Array]]  # two problems, and for each a move onto its limits


class Tangent(Protocol):
    """Finds the part of a response that lies along the active limits."""

    scales: Array
    powers: tuple[int, ...]
    errors: Array | float  # relative

    def move(self, ends: Ends, t: float) -> Array:
        """Return the difference between the two problems' moves, measured at a relative length."""

    def noise(self, t: float) -> Array:
        """Return the standard deviation of that."""


class ByValues:
    """Takes the Lagrangian's slopes over the moves on which its curvature was measured."""

    def __init__(self, point: Point, spread: Spread) -> None:
        self._spread, self._surface = spread, lru_cache(MAX_KEPT)(partial(Surface, point))
        self._steps, value = spread.steps, Surface(point).value
        for _ in range(MAX_RETREATS):  # from a pole, as that of 1 / x on a slack bound of zero
            moves = 2 * self._steps[:, None] * spread.moves
            ends = [value(spread.centre + move) + value(spread.centre - move) for move in moves]
            if np.isfinite(ends).all():
                break
            self._steps = self._steps / np.where(np.isfinite(ends), 1.0, RETREAT_FACTOR)
        self._moves = self._steps[:, None] * spread.moves
        self.scales = np.maximum(point.scales, np.abs(self._moves).max(axis=0, initial=0.0))
        lower, upper = point.problem.lower, point.problem.upper
        self._gaps = np.minimum(spread.centre - lower, upper - spread.centre)
        self.powers = Surface(point).powers(spread.centre, self._moves)
        self.errors: Array | float = 2 * spread.errors

    def move(self, ends: Ends, t: float) -> Array:
        spread, rises = self._spread, []
        for problem, normal in ends:
            value, x = self._surface(problem).value, spread.centre + normal
            rises.append([value(x + t * move) - value(x - t * move) for move in self._moves])
        return np.subtract(rises[1], rises[0]) / (2 * t * self._steps) @ spread.moves

    def noise(self, t: float) -> Array:
        spread = self._spread
        gains = np.where((t * np.abs(self._moves) > self._gaps).any(axis=1), CONTINUATION_GAIN, 1.0)
        deviations = spread.noise * gains / (t * self._steps)
        return np.linalg.norm(deviations[:, None] * spread.moves, axis=0)


class ByGradients:
    """Takes Newton's steps until the gradients balance, so that a rough Hessian does no harm."""

    powers: tuple[int, ...] = CENTRAL

    def __init__(self, point: Point, newton: SparseNewton) -> None:
        self._point, self._newton, self.scales = point, newton, point.scales
        bars = error_bars(point.problem, point.sample, point.multipliers, None).gradient
        self._noise = scatter_of(newton, bars + EPSILON * np.abs(point.sample.gradient), 2)
        self._noise += largest(newton(newton.roughness) / self.scales) * self.scales / 2
        self.errors: Array | float = newton.error

    def move(self, ends: Ends, t: float) -> Array:
        normal, move = ends[0][1] - ends[1][1], 0.0 * self.scales
        for _ in range(MAX_CORRECTIONS):
            ahead, behind = (
                self._gradient(problem, start + way * move / 2)
                for (problem, start), way in zip(ends, (1, -1), strict=True)
            )
            if not np.isfinite(ahead - behind).all():
                break
            move = move + (correction := self._newton(ahead - behind))
            allowed = TARGET_ERROR * largest((normal + move) / self.scales)
            if largest(correction / self.scales) <= allowed + largest(self._noise / self.scales):
                return move
        return np.nan * move

    def noise(self, t: float) -> Array:
        return self._noise

    def _gradient(self, problem: Problem, move: Array) -> Array:
        sample = problem.probe(problem.region.clip(self._point.sample.x + move))
        if sample.is_defined and problem.differentiate(sample):
            return sample.lagrangian_gradient(self._point.multipliers)
        return np.nan * move


@dataclass(frozen=True, slots=True)
class Sensitivities:
    """dx/dp, each entry's error relative to its column, and the columns that noise limits."""

    slopes: Array
    errors: Array
    is_noise_bound: Array


def sensitivities(
    point: Point, posed: Posed, pose: Callable[[Array], Any], p: Array, tangent: Tangent
) -> Sensitivities:
    """Measure the response to each parameter."""
    shape = point.sample.x.size, p.size
    found = Sensitivities(np.zeros(shape), np.zeros(shape), np.zeros(p.size, dtype=bool))

    def changed(unit: Array, h: float) -> Posed:
        return posed.with_changes(pose(p + h * unit))

    for k, unit in enumerate(np.eye(p.size)):
        response = _Response(point, tangent, partial(changed, unit))
        column, noise = response.slopes(abs(p[k]))
        sizes = np.abs(column.values) / tangent.scales
        least = MIN_RESPONSE / max(abs(p[k]), 1.0)
        is_clear = (np.abs(column.values) > column.errors).any()
        size = np.fmax.reduce(sizes, initial=TINY if is_clear else least)
        errors = np.hypot(column.errors / tangent.scales, tangent.errors * sizes) / size
        found.slopes[:, k], found.errors[:, k] = column.values, errors + point.normal_error
        found.is_noise_bound[k] = largest(
            column.errors / tangent.scales
        ) <= MAX_NOISE_GAIN * largest(noise / tangent.scales)
    return found


class _Response:
    """The move of x as one parameter changes by h, for which ``posed(h)`` is the problem."""

    def __init__(self, point: Point, tangent: Tangent, posed: Callable[[float], Posed]) -> None:
        self._point, self._tangent, self._posed = point, tangent, posed
        rows = deviations(point.problem, point.sample)[1:] * point.space.rows
        self._normal_noise = scatter_of(point.space.normal_step, 2**0.5 * rows)
        self._normal_noise += EPSILON * np.abs(point.sample.x) * ~point.space.held
        self._problem = lru_cache(MAX_KEPT)(self._neighbour)
        self._secant = cache(self._difference)

    def slopes(self, magnitude: float) -> tuple[Estimate, Array]:
        """Return dx/dp for a parameter of this size, and the noise in it at the longest step."""
        first, scales, found = FIRST_STEP * (magnitude or 1.0), self._tangent.scales, []
        for way in SIDES[0]:  # here the caller's exceptions are faults, and not a domain's edge
            self._problem(way * first)
        for sides in SIDES:
            step = self._step(sides, first, MAX_STEP * max(magnitude, 1.0))
            estimate = self._extrapolated(sides, step)
            found.append((estimate, self._noise(sides, max(step, MIN_SMOOTH_STEP * first), 1.0)))
            # One side is tried only where the other one is undefined, since it would hide a kink.
            is_cramped = not np.isfinite(self._secant(sides, STEP_FACTORS[0] * step, 1.0)).all()
            error = largest(estimate.errors / scales)
            if error <= 10 * TARGET_ERROR * largest(estimate.values / scales) or not (
                is_cramped or error == np.inf
            ):
                break
        return min(found, key=lambda pair: largest(pair[0].errors / scales))

    def _extrapolated(self, sides: tuple[int, int], step: float) -> Estimate:
        """Return the response. If the two sides have different ones, that counts as its error."""
        scales = self._tangent.scales
        found = extrapolate(
            lambda t: self._secant(sides, t * step, t),
            lambda t: self._noise(sides, t * step, t),
            lambda slopes: TARGET_ERROR * largest(slopes / scales) * scales,
            self._tangent.powers if sides == SIDES[0] else ONE_SIDED,
        )
        if sides != SIDES[0]:
            return found
        turn = extrapolate(
            lambda t: self._secant(SIDES[1], t * step, t) - self._secant(SIDES[2], t * step, t),
            lambda t: 2 * self._noise(SIDES[1], t * step, t),
            lambda _: MAX_SILENT_ERROR / 10 * largest(found.values / scales) * scales,
            ONE_SIDED,
        )
        is_kinked = np.abs(turn.values) > MIN_CLEAR_TURN * turn.errors
        return Estimate(found.values, found.errors + np.where(is_kinked, abs(turn.values) / 2, 0.0))

    def _step(self, sides: tuple[int, int], step: float, longest: float) -> float:
        """Return a step over which the response is far above its noise, or else still straight."""
        scales, straight, bent = self._tangent.scales, 0.0, np.inf
        for _ in range(MAX_TRIALS):
            whole, half = self._secant(sides, step, 1.0), self._secant(sides, step / 2, 1.0)
            size, noise = largest(half / scales), self._noise(sides, step / 2, 1.0) / scales
            allowed = MAX_BEND * size + MIN_CLEAR_BEND * noise
            if size < np.inf and (np.abs(whole - half) / scales <= allowed).all():
                straight, wanted = step, WANTED_SIGNAL * largest(noise) / (size + TINY)
                if wanted <= 1 or step >= longest:
                    break
                step = min(step * np.clip(wanted, *STEP_FACTORS), longest)
            else:
                bent, step = step, step / STEP_FACTORS[0] ** 2
            if bent <= STEP_FACTORS[0] * straight:
                break
            step = step if straight < step < bent else (straight * bent) ** 0.5
        return straight or step

    def _noise(self, sides: tuple[int, int], step: float, t: float) -> Array:
        return np.hypot(self._normal_noise, self._tangent.noise(t)) / (np.ptp(sides) * step)

    def _difference(self, sides: tuple[int, int], step: float, t: float) -> Array:
        """Return the response for each unit of the parameter, or NaN where it is undefined."""
        with tolerating_errors():
            problems = [self._problem(way * step) for way in sides]
            ends = [(problem, self._onto_limits(problem)) for problem in problems]
            normal = ends[0][1] - ends[1][1]
            # Beyond the variables' scales, the curvature at x says nothing of the way back.
            reach = MAX_NORMAL_MOVE if self._point.space.dimension else np.inf
            if np.isfinite(normal).all() and largest(normal / self._tangent.scales) <= reach:
                return (normal + self._tangent.move(ends, t)) / (np.ptp(sides) * step)
        return np.nan * self._point.sample.x

    def _onto_limits(self, problem: Problem) -> Array:
        """Return the move that keeps x as near another problem's active limits as to its own."""
        point, known = self._point, self._point.problem
        x, space, rows = point.sample.x, point.space, point.sample.rows
        is_low = np.abs(x - known.lower) <= np.abs(known.upper - x)
        shifts = np.where(is_low, problem.lower - known.lower, problem.upper - known.upper)
        along = np.where(space.held, shifts, 0.0)
        is_low = point.multipliers >= 0
        shifts = np.where(
            is_low, problem.row_lower - known.row_lower, problem.row_upper - known.row_upper
        )
        # Bounds that have moved may keep the probe from x, and the rows' slopes make up for that.
        near = problem.probe(problem.region.clip(x + along))
        excess = near.rows - rows - point.sample.jacobian.dot(near.x - x - along) - shifts
        return along - space.normal_step(np.where(space.rows, excess, 0.0))

    def _neighbour(self, change: float) -> Problem:
        """Return the changed problem, with all that has been measured of the known one."""
        known = self._point.problem
        problem = self._posed(change).problem(self._point.sample.x)
        if problem.row_lower.size != known.row_lower.size:
            raise ValueError(
                f"`pose` gave constraints with {problem.row_lower.size} rows, but the analysed "
                f"problem has {known.row_lower.size}. Return them all, in the same order."
            )
        problem.estimates, problem.is_sparse = replace(known.estimates, noise=None), known.is_sparse
        return problem
