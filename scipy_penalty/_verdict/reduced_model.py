"""Measure the Lagrangian's quadratic model in the tangent space, in no particular units.

Each direction is stretched or shrunk until the Lagrangian responds by a set amount, and is made
conjugate to the earlier ones if they explain most of its curvature. So the model is as accurate in
a flat valley as across it, whatever the units, origins and collinearity of the variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.arrays import dot, largest
from .._problem.evaluation.budget import tolerating_errors
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.curvature.hessians import exact_product
from .._types import ROUNDING, TINY, Array, Indices

WINDOW = 0.2, 30.0  # times the wanted response: the range in which a length is accepted
MOST_STRETCH = 1e4  # the largest factor on a length from one trial to the next
RETREAT = 0.1  # the factor on a length at which a function is undefined
TRIALS = 6  # lengths of one direction
LONGEST = 1e9  # times the variables' scales: a direction that is level this far is flat
LEVEL = 0.05  # times the same: a move that shows this, if a given gradient has no slope along it
CANCELLED = 0.05  # of a direction's curvature: with less left, its conjugate is measured afresh
CONJUGATIONS = 4  # of one direction; each gains about four digits of conditioning
LEAST_CURVATURE = 1e-2  # of the wanted response: what is assumed of a flatter direction
NEARER = 0.3  # of a line's length: where a V and a parabola differ by a factor of three
STRAY = 1e-3  # of a direction's length: an entry that may be cut off at a bound


@dataclass(frozen=True, slots=True)
class Line:
    """The Lagrangian along one move, as ``slope * t + curvature * t² / 2``.

    Attributes
    ----------
    rise : float
        Its measured change at t = 1.
    is_flat : bool
        Whether it responded too little, even over the longest move that was possible.
    is_resolved : bool
        Whether the parabola can be believed. It cannot where the response jumps over the window.
    gradient_change : ndarray or None
        That of the Lagrangian over the move, if derivatives are given.
    """

    move: Array
    slope: float
    curvature: float
    rise: float
    is_flat: bool = False
    is_resolved: bool = True
    gradient_change: Array | None = None

    @property
    def response(self) -> float:
        return abs(self.slope) + abs(self.curvature) / 2


class ReducedModel:
    """``slopes @ z + z @ hessian @ z / 2``, for the move ``z @ moves`` from a sample."""

    def __init__(self, problem: Problem, sample: Sample, multipliers: Array, wanted: float) -> None:
        """The Lagrangian is to respond to each move by about the amount that is `wanted`."""
        self.problem, self.sample, self.multipliers, self.wanted = (
            problem,
            sample,
            multipliers,
            wanted,
        )
        self.gradient = sample.gradient - sample.jacobian.T.dot(multipliers)
        self.lines: list[Line] = []
        self.hessian = np.zeros((0, 0))
        self._scales = problem.scales(sample.x)

    @cached_property
    def exact(self) -> Callable[[Array], Array] | None:
        """The product with the Lagrangian's Hessian, if that is given."""
        return exact_product(self.problem, self.sample.x, self.multipliers)

    @property
    def moves(self) -> Array:
        return np.reshape([line.move for line in self.lines], (-1, self._scales.size))

    @property
    def slopes(self) -> Array:
        return np.array([line.slope for line in self.lines])

    def whitened(self, least: float) -> tuple[Array, Array]:
        """Return moves in which the model is ``slopes @ z + z @ z / 2``, and those slopes.

        Curvature counts by its magnitude, and as at `least` this much of the wanted response.
        """
        curvatures, mixtures = np.linalg.eigh(self.hessian)
        mixtures = (mixtures / np.sqrt(np.maximum(np.abs(curvatures), least * self.wanted))).T
        return mixtures.dot(self.moves), mixtures.dot(self.slopes)

    def negative_curvature(self) -> Array | None:
        """Return a move along which the model plainly bends down, if there is one."""
        curvatures, mixtures = np.linalg.eigh(self.hessian)
        is_plain = curvatures[0] < -WINDOW[0] * self.wanted / 2
        return mixtures[:, 0].dot(self.moves) if is_plain else None

    def full_hessian(self) -> Array | None:
        """Return a positive definite Hessian in x that has the measured curvature, if there is any."""
        is_curved = self.hessian.diagonal() > WINDOW[0] * self.wanted
        if not is_curved.any():
            return None
        moves, block = self.moves[is_curved] / self._scales, self.hessian[is_curved][:, is_curved]
        lengths = np.linalg.norm(moves, axis=1)
        inverse = np.linalg.pinv(moves / lengths[:, None]) / lengths
        curvatures, mixtures = np.linalg.eigh(block)
        factor = inverse.dot(mixtures) * np.sqrt(
            np.maximum(curvatures, LEAST_CURVATURE * self.wanted)
        )
        unmeasured = np.eye(self._scales.size) - inverse.dot(moves)
        hessian = factor.dot(factor.T) + np.median(block.diagonal() / lengths**2) * unmeasured
        return (hessian + hessian.T) / 2 / np.outer(self._scales, self._scales)

    def unresponsive(self, start: Sample) -> Indices:
        """Return the variables that drew no smooth response here, and had no slope at the start."""
        found = []
        for line in self.lines:
            if line.is_flat and np.count_nonzero(line.move) == 1:
                j, unit = int(np.abs(line.move).argmax()), np.sign(np.abs(line.move))
                slopes = self.sample.terms(unit) + start.terms(unit)
                # An idle row that depends on it shows that it is in use, unless the objective jumps.
                if not (slopes.any() if line.is_resolved else slopes[0]):
                    found.append(j)
        return np.unique(found).astype(int)

    def is_smooth(self) -> bool:
        """Return whether one more value on each curved line lies on its parabola, and not on a V."""
        for line in self.lines:
            if line.curvature > WINDOW[0] * self.wanted:
                above_tangent = self.rise_to(self.probe(NEARER * line.move)) - NEARER * line.slope
                if not above_tangent < (NEARER + NEARER**2) / 2 * line.curvature / 2:
                    return False
        return True

    def probe(self, move: Array) -> Sample:
        """Return the values after a move, as far as the box allows it."""
        return self.problem.probe(self.problem.region.clip(self.sample.x + move))

    def rise_to(self, near: Sample) -> float:
        """Return the change of the Lagrangian from the sample to another."""
        return near.value - self.sample.value - dot(self.multipliers, near.rows - self.sample.rows)

    def extend(self, move: Array, is_last: bool, couples_if_flat: bool = False) -> None:
        """Measure one more direction, beginning with this length."""
        line = self._line(move, not is_last)
        couplings = self._couplings(line, couples_if_flat)
        for _ in range(CONJUGATIONS):
            weights = self.explaining(couplings)
            left = line.curvature - weights.dot(couplings)
            if not weights.any() or left > CANCELLED * abs(line.curvature):
                break
            stretch = (self.wanted / max(abs(left), self.wanted * 1e-3)) ** 0.5
            conjugate = self._line(stretch * (line.move - weights.dot(self.moves)), not is_last)
            if not conjugate.move.any():
                break
            line, couplings = conjugate, self._couplings(conjugate)
        self.lines.append(line)
        self.hessian = np.block([[self.hessian, couplings[:, None]], [couplings, line.curvature]])

    def _from_change(self, move: Array, change: Array) -> Line | None:
        """Return the line of the wanted response, unless it would be longer than the scales."""
        curvature = dot(move, change)
        t = (2 * self.wanted / curvature) ** 0.5 if curvature > 0 else np.inf
        if not t * largest(move / self._scales) <= 1:
            return None
        slope = t * dot(self.gradient, move)
        return Line(
            t * move, slope, 2 * self.wanted, slope + self.wanted, gradient_change=t * change
        )

    def explaining(self, couplings: Array) -> Array:
        """Return the multiples of the curved moves whose changes of gradient have these slopes."""
        weights = np.zeros(couplings.size)
        is_curved = self.hessian.diagonal() > WINDOW[0] * self.wanted
        if np.count_nonzero(is_curved):
            block = self.hessian[is_curved][:, is_curved]
            weights[is_curved] = np.linalg.lstsq(block, couplings[is_curved])[0]
        return weights

    def _couplings(self, line: Line, couples_if_flat: bool = False) -> Array:
        """Return the mixed second derivatives of a new line with the earlier ones."""
        couplings = np.zeros(len(self.lines))
        for index, other in enumerate(self.lines):
            if other.gradient_change is not None:
                couplings[index] = dot(other.gradient_change, line.move)
            elif line.gradient_change is not None:
                couplings[index] = dot(line.gradient_change, other.move)
            elif not (other.is_flat or (line.is_flat and not couples_if_flat)):
                fraction = min(self._room(both := line.move + other.move), 1.0)
                if fraction > RETREAT:
                    rise = self.rise_to(self.probe(fraction * both))
                    own = sum(
                        fraction * (e.slope + fraction * e.curvature / 2) for e in (line, other)
                    )
                    couplings[index] = (rise - own) / fraction**2
        return np.where(np.isfinite(couplings), couplings, 0.0)

    def _line(self, move: Array, needs_gradient: bool) -> Line:
        """Find a length of this move to which the Lagrangian responds as wanted."""
        if self.exact is not None and (line := self._from_change(move, self.exact(move))):
            return line
        low, high = (self.wanted * each for each in WINDOW)
        move = self._turned_inward(move)
        rounding = ROUNDING * np.abs(np.append(1.0, self.multipliers)).dot(self.sample.terms(move))
        longest = min(
            self._room(move),
            LONGEST / (largest(move / self._scales) + TINY),
            max(self.wanted / (rounding + TINY), 1.0),
        )
        t, too_short, too_long = min(1.0, longest), 0.0, np.inf
        is_resolved = not move.any()
        first = found = Line(0.0 * move, 0.0, 0.0, 0.0, is_flat=True)
        for _ in range(TRIALS if move.any() else 0):
            near = self.probe(t * move)
            response, linear = abs(self.rise_to(near)), 0.0
            if response <= high:  # or else the second value would be wasted
                found = self._parabola(t * move, near, needs_gradient)
                response, linear = found.response, abs(found.slope)
                first = first if first.move.any() or not response <= high else found
            if low <= response <= high:
                return found
            is_level = (
                not self.problem.differences
                and linear * longest / t < low
                and t * largest(move / self._scales) >= LEVEL
            )
            if response < low and (t >= longest or is_level or self._has_left_the_limits(near)):
                is_resolved = too_long == np.inf
                break
            if response < low:
                too_short = t
            else:
                too_long = t
            root = np.hypot(linear, 2 * np.sqrt((response - linear) * self.wanted))
            factor = 2 * self.wanted / (linear + root + TINY) if response < np.inf else RETREAT
            t = min(t * float(np.clip(factor, 1 / MOST_STRETCH, MOST_STRETCH)), longest)
            if not too_short < t < too_long:
                t = (too_short * too_long) ** 0.5
        kept = found if is_resolved and found.response > low / MOST_STRETCH else first
        return Line(
            kept.move,
            kept.slope,
            kept.curvature,
            kept.rise,
            True,
            is_resolved,
            kept.gradient_change,
        )

    def _parabola(self, move: Array, near: Sample, needs_gradient: bool) -> Line:
        """Return the line through a probe, from the given derivatives or from one more value."""
        rise = self.rise_to(near)
        if not self.problem.differences:
            slope, change = dot(self.gradient, move), None
            line = Line(move, slope, 2 * (rise - slope), rise)
            if self.exact is not None:
                change = self.exact(move)
            elif needs_gradient and line.response > WINDOW[0] * self.wanted:
                change = self._gradient_change(near)
            return Line(move, slope, line.curvature, rise, gradient_change=change)
        other = -1.0 if self._room(-move) >= 1 else 0.5
        secant = self.rise_to(self.probe(other * move)) / other
        if not np.isfinite(secant) and other < 0:
            other = 0.5
            secant = self.rise_to(self.probe(other * move)) / other
        curvature = 2 * (rise - secant) / (1 - other)
        return Line(move, rise - curvature / 2, curvature, rise)

    def _gradient_change(self, near: Sample) -> Array | None:
        with tolerating_errors():
            if self.problem.differentiate(near):
                return near.gradient - near.jacobian.T.dot(self.multipliers) - self.gradient
        return None

    def _turned_inward(self, move: Array) -> Array:
        """Return the move or its opposite, whichever the box has room for; zero if neither."""
        room = self._room(move), self._room(-move)
        if min(room) >= 1:  # downhill, where a lower value would show at once
            return -move if dot(self.gradient, move) > 0 else move
        return (move if room[0] >= room[1] else -move) * (max(room) > 0)

    def _room(self, move: Array) -> float:
        """Return the largest multiple of a move that stays in the box, but for stray entries."""
        if not self.problem.has_bounds:
            return np.inf
        x, relative = self.sample.x, np.abs(move) / self._scales
        gaps = np.where(move > 0, self.problem.upper - x, x - self.problem.lower)
        counts = (relative > STRAY * largest(relative)) | (gaps > STRAY * self._scales) & (
            move != 0
        )
        return float((gaps[counts] / np.abs(move[counts])).min(initial=np.inf))

    def _has_left_the_limits(self, near: Sample) -> bool:
        """Return whether a probe breaks a row by as much as a move of one scale could."""
        reach = self.sample.terms(self._scales)[1:]
        return bool((self.problem.violations(near.rows) > reach).any())
