"""Measure the Lagrangian along one direction, at a length to which it responds by a set amount.

That length, and so all that is built on it, is the same in any units of the variables.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._linalg.arrays import dot, largest, unit_vector
from .._problem.probing.slopes import STEPS, inward_direction
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.curvature.hessians import exact_product, has_all_hessians
from .._types import ROUNDING, TINY, Array, Mask

LEAST_RESPONSE = 0.2  # times the wanted one: with less, a line is too short
MOST_RESPONSE = 30.0  # with more, its third derivative would spoil its slope
MOST_STRETCH = 1e4  # the largest factor on a length from one trial to the next
RETREAT = 0.1  # the factor on a length at which a function is undefined
TRIALS = 6  # lengths of one direction
LONGEST = 1e9  # times the variables' scales: a direction that is level this far is flat
LEVEL = 0.05  # times the same: enough to show that, if a given gradient has no slope along it
FLAT_LENGTH = 1e-2  # times the same: the least that such a direction is given in a model
AGREEMENT = 0.2  # of a suggested rise: a value this near it leaves no room for a gain that counts
HESSIAN_TOLERANCE = 1e-3  # of a change in the gradient: how well a given Hessian must predict it
MIN_GRADIENT_STEP = 1e-5  # relative: the move over which given gradients show the curvature
MIN_DIFFERENCED_STEP = 1e-3  # the same for gradients that are differences themselves
MIN_ROOM = 1e-2  # of what a line's main variable has: with less, the others have cramped it
STRAY = 1e-3  # of a direction's length: an entry that may be cut off at a bound


@dataclass(frozen=True, slots=True)
class Line:
    """The Lagrangian's change along a move, as ``slope * t + curvature * t² / 2``.

    Attributes
    ----------
    gradient_change : ndarray or None
        That of the Lagrangian over the move, if derivatives are given.
    is_flat : bool
        Whether no length drew the wanted response.
    is_foreseen : bool
        Whether the curvature that the problem's form suggests has predicted its value.
    is_resolved : bool
        Whether the parabola can be believed. It cannot at a jump, or with no room to move.
    """

    move: Array
    slope: float
    curvature: float
    gradient_change: Array | None = None
    is_flat: bool = False
    is_resolved: bool = True
    is_foreseen: bool = False

    @property
    def response(self) -> float:
        return abs(self.slope) + abs(self.curvature) / 2

    def rise(self, t: float = 1.0) -> float:
        return t * (self.slope + t * self.curvature / 2)


class Lagrangian:
    """The function ``f - multipliers @ c`` around a differentiated sample.

    Attributes
    ----------
    has_true_slopes : bool
        Whether the derivatives are given and exact, so that a line's slope needs no value.
    held : ndarray
        The variables that no move will change.
    """

    def __init__(
        self, problem: Problem, sample: Sample, multipliers: Array, held: Mask | None = None
    ) -> None:
        self.problem, self.sample, self.multipliers = problem, sample, multipliers
        self.gradient = sample.lagrangian_gradient(multipliers)
        self.scales, self.has_true_slopes = problem.scales(sample.x), not problem.differences
        self.held = np.zeros(self.scales.size, dtype=bool) if held is None else held
        self.suggested: Callable[[Array], Array] | None = None  # a Hessian's product, to be tested

    @cached_property
    def exact(self) -> Callable[[Array], Array] | None:
        """The product with its Hessian, if that is given and predicts a change of the gradient.

        A right one may fail to, as that of x log x does at 1e-20.
        """
        problem, sample = self.problem, self.sample
        if not (self.has_true_slopes and has_all_hessians(problem)):
            return None
        near = self.probe(STEPS[0] * inward_direction(problem, sample.x))
        if (change := self._gradient_change(near)) is None:
            return None
        product = exact_product(problem, sample.x, self.multipliers)
        error, change = (product(near.x - sample.x) - change) * self.scales, change * self.scales
        terms = np.abs(sample.gradient) + abs(sample.jacobian).T.dot(np.abs(self.multipliers))
        allowed = HESSIAN_TOLERANCE * (np.abs(change) + HESSIAN_TOLERANCE * largest(change))
        return (
            product if (np.abs(error) <= allowed + ROUNDING * terms * self.scales).all() else None
        )

    def product(self, move: Array) -> Array:
        """Return the Hessian's with a move: as given, or from a change of the gradient."""
        if self.exact is not None:
            return self.exact(move)
        length, x, gradient = self._inner_point
        t = length / (self.length(move) + TINY)
        change = self._gradient_change(self.problem.probe(self.problem.region.clip(x + t * move)))
        return np.nan * move if change is None else (change - gradient) / t

    def product_error(self) -> float:
        """Return about how far off a `product` may be, with both sides in the variables' scales."""
        terms = self.sample.terms(self.scales * ~self.held)
        size = terms[0] + dot(np.abs(self.multipliers), terms[1:])
        return self.problem.gradient_precision**0.5 * size / self._inner_point[0]

    @cached_property
    def _inner_point(self) -> tuple[float, Array, Array]:
        """A step for `product`, a point with room for it every way, and the gradient's change."""
        problem, x = self.problem, self.sample.x
        precision = max(map(problem.precision, problem.functions))
        length = max(MIN_GRADIENT_STEP, precision**0.5)
        if problem.differences:
            length = max(MIN_DIFFERENCED_STEP, problem.gradient_precision**0.25)
        margin = np.minimum(length * self.scales, (problem.upper - problem.lower) / 2)
        inner = np.where(self.held, x, x.clip(problem.lower + margin, problem.upper - margin))
        if problem.region.guards:
            inner = problem.region.clip(x + problem.region.inward(x, length * margin))
        if np.array_equal(inner, x):
            return length, x, 0.0 * x
        change = self._gradient_change(problem.probe(inner))
        return length, inner, np.nan * x if change is None else change

    def probe(self, move: Array) -> Sample:
        """Return the values after a move, as far as the box allows it."""
        return self.problem.probe(self.problem.region.clip(self.sample.x + move))

    def rise_to(self, near: Sample) -> float:
        """Return its change from the sample to another."""
        return near.value - self.sample.value - dot(self.multipliers, near.rows - self.sample.rows)

    def rise(self, move: Array) -> float:
        return self.rise_to(self.probe(move))

    def length(self, move: Array) -> float:
        """Return that of a move, relative to the variables' scales."""
        return largest(move / self.scales)

    def room(self, move: Array) -> float:
        """Return the largest multiple of a move that stays in the box, but for stray entries."""
        if not self.problem.has_bounds:
            return np.inf
        x, magnitudes = self.sample.x, np.abs(move)
        gaps = np.where(move > 0, self.problem.upper - x, x - self.problem.lower)
        counts = np.maximum(magnitudes / self.length(move), gaps) > STRAY * self.scales
        return 1 / (largest(magnitudes[counts] / (gaps[counts] + TINY)) + TINY)

    def is_cramped(self, move: Array) -> bool:
        """Return whether bounds stop a move both ways, long before they stop its main variable."""
        leading = move * unit_vector(move.size, int(np.abs(move / self.scales).argmax()))
        room, own = (max(self.room(each), self.room(-each)) for each in (move, leading))
        return room * self.length(move) < 1 and room < MIN_ROOM * own

    def line(self, move: Array, wanted: float, needs_gradient: bool, most: float = LONGEST) -> Line:
        """Stretch a move, to the `most` length, until it draws about the `wanted` response."""
        move, longest = self._oriented(move, wanted, most)
        low, high = LEAST_RESPONSE * wanted, MOST_RESPONSE * wanted
        t, too_short, too_long = min(1.0, longest), 0.0, np.inf
        jumps: list[float] = []
        shortest = latest = Line(0.0 * move, 0.0, 0.0, is_flat=True, is_resolved=False)
        for _ in range(TRIALS if longest > 1 / LONGEST else 0):
            near = self.probe(t * move)
            response, linear = abs(self.rise_to(near)), 0.0
            if response <= high:  # or else the second value would be wasted
                latest = self._parabola(t * move, near, low if needs_gradient else np.inf)
                response, linear = latest.response, abs(latest.slope)
            if low <= response <= high:
                return self._lower_side(latest, 2 * wanted if t == 1 else 0.0)
            if response < low:
                too_short, shortest = t, shortest if too_short else latest
                if t >= longest or self._stays_level(latest, near, longest / t, low):
                    kept = latest if response > low / MOST_STRETCH else self._flat(shortest, latest)
                    return replace(kept, is_flat=True, is_resolved=too_long == np.inf)
            else:
                too_long, jumps = t, [*jumps, t]
            root = np.hypot(linear, 2 * np.sqrt((response - linear) * wanted))
            factor = 2 * wanted / (linear + root + TINY) if response < np.inf else RETREAT
            t = min(t * min(max(factor, 1 / MOST_STRETCH), MOST_STRETCH), longest)
            if not too_short < t < too_long:
                t = too_short**0.5 * too_long**0.5 or RETREAT * too_long
        for t in jumps:  # a plateau that ends in a step up may end in a step down behind
            self.probe(-t * move)
        return replace(shortest, is_flat=True, is_resolved=False)

    def line_at(self, move: Array) -> Line:
        """Return the line through the end of a move, whatever the response."""
        return self._parabola(move, self.probe(move), 0.0)

    def _flat(self, shortest: Line, longest: Line) -> Line:
        """Return a level line at a length that lets it take part in a step along other rows."""
        t = min(FLAT_LENGTH / (self.length(longest.move) + TINY), 1.0)
        if t * self.length(longest.move) <= self.length(shortest.move):
            return shortest
        change = None if longest.gradient_change is None else t * longest.gradient_change
        return Line(t * longest.move, t * longest.slope, t**2 * longest.curvature, change)

    def _lower_side(self, line: Line, expected: float) -> Line:
        """Return a line that given slopes have built from one value, or its reverse if lower.

        The reverse is tried unless the curvature is as expected. At an inflection it is not.
        """
        if line.gradient_change is not None:
            expected = dot(line.gradient_change, line.move)
        is_parabola = abs(line.curvature - expected) < AGREEMENT * expected
        if is_parabola or not self.has_true_slopes or self.room(-line.move) < RETREAT:
            return line
        back = -min(self.room(-line.move), 1.0) * line.move
        near = self.probe(back)
        return (
            self._parabola(back, near, np.inf) if self.rise_to(near) < min(line.rise(), 0) else line
        )

    def _oriented(self, move: Array, wanted: float, most: float) -> tuple[Array, float]:
        """Return the move or its opposite, and the largest multiple of it that is worth trying.

        It points downhill, where a lower value would show at once, unless the box is in the way.
        """
        move = -move if dot(self.gradient, move) > 0 else move
        if (room := self.room(move)) < 1 and (behind := self.room(-move)) > room:
            move, room = -move, behind
        terms = self.sample.terms(move)
        rounding = ROUNDING * (terms[0] + dot(np.abs(self.multipliers), terms[1:])) + TINY
        return move, min(room, most / (self.length(move) + TINY), max(wanted / rounding, 1.0))

    def _stays_level(self, line: Line, near: Sample, stretch: float, least: float) -> bool:
        """Return whether a longer move could show nothing, or nothing that is nearly feasible."""
        is_given = self.has_true_slopes and self.length(line.move) >= LEVEL
        # A derivative that was left at zero makes a variable in large units seem level.
        terms = np.abs(near.outputs) + self.sample.terms(np.abs(near.x) + np.abs(line.move))
        rounding = ROUNDING * (terms[0] + dot(np.abs(self.multipliers), terms[1:]))
        is_given &= abs(line.curvature) <= rounding
        if is_given and abs(line.slope) * stretch < least:
            return True
        return bool((self.problem.violations(near.rows) > self.sample.terms(self.scales)[1:]).any())

    def _parabola(self, move: Array, near: Sample, worth_gradient: float) -> Line:
        """Return the line through a probe, from the given derivatives or from one more value."""
        rise = self.rise_to(near)
        if self.suggested is not None:
            change = self.suggested(move)
            line = Line(move, dot(self.gradient, move), dot(move, change), change, is_foreseen=True)
            if abs(rise - line.rise()) < AGREEMENT * line.curvature / 2:
                return line
        if self.has_true_slopes:
            slope = dot(self.gradient, move)
            line = Line(move, slope, 2 * (rise - slope))
            if self.exact is not None:
                return replace(line, gradient_change=self.exact(move))
            is_needed = line.response >= worth_gradient
            return replace(line, gradient_change=self._gradient_change(near)) if is_needed else line
        for t in (-1.0, 0.5) if self.room(-move) >= 1 else (0.5,):
            if np.isfinite(secant := self.rise(t * move) / t):
                break
        curvature = 2 * (rise - secant) / (1 - t)
        slope, expected = rise - curvature / 2, dot(self.gradient, move)
        # A fit's own slope is free of the third derivative, which biases that of the values.
        is_borne_out = self.suggested and abs(slope - expected) < AGREEMENT * curvature / 2
        return Line(move, expected if is_borne_out else slope, curvature)

    def gradient_at(self, move: Array) -> Array:
        """Return its gradient after a move, or NaN where it has none."""
        change = self._gradient_change(self.probe(move))
        return np.nan * move if change is None else self.gradient + change

    def _gradient_change(self, near: Sample) -> Array | None:
        if not self.problem.differentiate_probe(near):
            return None
        return near.lagrangian_gradient(self.multipliers) - self.gradient
