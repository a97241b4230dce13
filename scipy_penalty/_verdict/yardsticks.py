"""What the tolerances are relative to: how much the objective and each row vary."""

from dataclasses import replace

import numpy as np

from .._linalg.arrays import dot, largest, room, row_maxima
from .._problem.points import nearby_move
from .._problem.probing.scales import ABOVE_NOISE, has_far_variables
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array
from .error_bars import error_bars
from .kkt import Standard, are_diverging
from .lines import Lagrangian
from .outcome import Outcome
from .tangent import AT_BOUND

MOST_VARIATION = 10.0  # times max(|f|, 1): a steeper term would hide all the others
# Beyond this many times the value and the slope, an estimate may stem from a far steeper start.
CREDIBLE_CURVATURE = 1e3
LEAST_SCALE = 1e-4  # of the objective's variation up to 1: its scale at a minimum of zero
MAX_ZERO = 1e-8  # of the same: a larger value is too far from zero to be taken for it
GOOD_START = 1e-3  # of its value and variation: a fall from a start that was near the answer
LEAST_FALL = 1e-6  # of the same: the least that a fall counts as
SMALL_FALL = 0.1  # of the variation up to 1: the least, where no origin can be distant
PROBE = 1e-2  # relative: the move that shows curvature, or tests a row's gradient
SHORT_PROBE = 1e-3  # relative: the move that tells a row's turning point from its tail
MOVED = 0.1  # relative: the distance beyond which curvature is measured again
PLAIN_VIOLATION = 1e-4  # in the user's units: only a gradient that has been tested may excuse it


class Yardsticks:
    """Measures the functions at the points of one solve.

    A function's *variation* is its change over a move of one variable by that variable's scale.

    Attributes
    ----------
    least_row_variations : ndarray
        What each row has shown elsewhere, up to 1, for where its gradient vanishes.
    """

    def __init__(
        self, problem: Problem, start: Sample, origin: Sample | None, feasibility: float
    ) -> None:
        """`start` and `origin` are as for the `Certifier`."""
        self._problem, self._origin, self._feasibility = problem, origin, feasibility
        self._curvature: tuple[Sample, float] | None = None  # where it was measured, and what
        self._typical = problem.estimates.typical  # the scales under which it was
        self.least_row_variations = np.zeros(start.rows.size)
        if start.jacobian is not None:
            self.note_row_variations(_row_changes(problem, start, problem.scales(start.x)))

    def note_row_variations(self, variations: Array) -> None:
        self.least_row_variations = np.fmax(self.least_row_variations, np.minimum(variations, 1.0))

    def standard(self, outcome: Outcome) -> Standard:
        """Return what a differentiated point is to be measured against."""
        problem, sample, kink = self._problem, outcome.sample, outcome.kink
        errors = error_bars(problem, sample, outcome.multipliers, outcome.hessian)
        least = problem.least_scale(sample)
        variation = max(self._objective_variation(outcome), least)
        if kink is not None and kink.outputs:
            blur = kink.error * variation / problem.scales(sample.x)
            errors = replace(errors, gradient=errors.gradient + blur)
        scale = max(self._objective_scale(outcome, variation), least)
        return Standard(problem.estimates, errors, variation, scale, self._row_variations(sample))

    def fall(self, outcome: Outcome) -> float:
        """Return the objective's since the start, or the Lagrangian's if that is less.

        The latter leaves out any multiple of an active row or bound. It is zero if no descent has
        led to the point.
        """
        problem, sample, start = self._problem, outcome.sample, self._origin
        if start is None:
            return 0.0
        fall, priced = (
            start.value - sample.value,
            dot(outcome.multipliers, start.rows - sample.rows),
        )
        if problem.has_bounds:
            residual = sample.lagrangian_gradient(outcome.multipliers)
            gaps = room(sample.x, residual, problem.lower, problem.upper)
            is_held = gaps < AT_BOUND * problem.scales(sample.x)
            priced += dot(residual * is_held, start.x - sample.x)
        return min(abs(fall), abs(fall - priced))

    def is_on_plateau(self, outcome: Outcome) -> bool:
        """Return whether the objective is exactly level here, although it was lower elsewhere."""
        sample = outcome.sample
        if sample.gradient.any() or outcome.kink is not None:
            return False
        lower = self._problem.visited.lowest(sample.value, lambda outputs: outputs[:, 0])
        return lower is not None and not self._curvature_at(outcome)

    def _objective_variation(self, outcome: Outcome) -> float:
        """Return the objective's: by its gradient, or by its curvature where that vanishes."""
        sample, scales = outcome.sample, self._problem.scales(outcome.sample.x)
        slopes, size = np.abs(sample.gradient), max(abs(sample.value), 1.0)
        if (noise := self._problem.noise_at(sample)) is not None:
            size = max(size, ABOVE_NOISE * noise.deviation[0])
        if outcome.kink is not None:
            slopes = slopes + outcome.kink.spread
        variation = largest(slopes * scales)
        if variation >= size:
            return min(variation, MOST_VARIATION * size)
        if outcome.hessian is not None:
            estimate = min(largest(outcome.hessian.diagonal() * scales**2), size)
            if estimate <= CREDIBLE_CURVATURE * max(variation, abs(sample.value)):
                return max(variation, estimate)
        # A plateau shows nothing, and is searched for a change as large as its value.
        return max(variation, min(self._curvature_at(outcome), size)) or size

    def _objective_scale(self, outcome: Outcome, variation: float) -> float:
        """Return the amount that `tol` is relative to when values are compared.

        A constant inflates the objective's value, a distant origin its variation, and a far start
        its fall since then. So this is the least of the three, short of vanishing by chance.
        """
        sample, start = outcome.sample, self._origin
        most, usual = min(abs(sample.value), variation), min(variation, 1.0)
        fall = most if start is None else self.fall(outcome)
        is_good_start = start is not None and abs(start.value - sample.value) < GOOD_START * most
        if fall < most and not has_far_variables(self._problem, sample.x):
            fall = max(
                fall, SMALL_FALL * usual, self._curvature_at(outcome) if is_good_start else 0
            )
        least = LEAST_SCALE * usual
        if abs(sample.value) > MAX_ZERO * usual:
            least = min(least, most)
        return max(min(most, max(fall, LEAST_FALL * most)), least) + TINY

    def _row_variations(self, sample: Sample) -> Array:
        """Return each row's. A move counts only up to 1, and as far as x bears that size out."""
        problem, scales = self._problem, self._problem.scales(sample.x)
        variations = _row_changes(problem, sample, np.minimum(scales, 1.0))
        if largest(variations) > 1:
            variations = np.minimum(variations, np.maximum(sample.terms(sample.x)[1:], 1.0))
        violations = problem.violations(sample.rows)
        if largest(violations) > PLAIN_VIOLATION:
            is_plain = violations > PLAIN_VIOLATION
            if (violations <= self._feasibility * variations)[is_plain].all():
                variations = np.where(is_plain, self._borne_out(sample) * variations, variations)
        least = self.least_row_variations
        is_faded = violations > self._feasibility * variations / SHORT_PROBE
        if (is_faded & (violations <= self._feasibility * least)).any():
            least = np.where(is_faded, np.fmin(least, row_bends(problem, sample)), least)
        return np.maximum(variations, least)

    def _borne_out(self, sample: Sample) -> Array:
        """Return the fraction of each row's slope that a move confirms. A pole's soon dies away."""
        move = nearby_move(self._problem, sample.x, PROBE * self._problem.scales(sample.x))
        change = self._problem.probe(sample.x + move).rows - sample.rows
        return np.fmin(np.abs(change / sample.jacobian.dot(move)), 1.0)

    def _curvature_at(self, outcome: Outcome) -> float:
        """Return the Lagrangian's over a move of one scale, in no special direction."""
        problem, sample, multipliers = self._problem, outcome.sample, outcome.multipliers
        if (typical := problem.estimates.typical) is not self._typical:
            self._typical, self._curvature = typical, None
        if self._curvature is None or self._has_left(self._curvature[0], sample):
            # Multipliers that dwarf the gradient may be left over from a far steeper start.
            lengths = row_maxima(sample.jacobian, problem.scales(sample.x))
            multipliers = multipliers * ~are_diverging(problem, sample, multipliers, lengths)
            curvature = _curvature_over(Lagrangian(problem, sample, multipliers), PROBE)
            self._curvature = Sample(sample.x, sample.value, sample.rows), curvature
        return self._curvature[1]

    def _has_left(self, earlier: Sample, sample: Sample) -> bool:
        """Return whether x has moved far, or a negative value has faded as a likelihood does."""
        has_faded = earlier.value < CREDIBLE_CURVATURE * sample.value <= 0
        return has_faded or largest((sample.x - earlier.x) / self._problem.scales(sample.x)) > MOVED


def _row_changes(problem: Problem, sample: Sample, lengths: Array) -> Array:
    """Return each row's largest over these moves. A fixed variable counts only if no other does."""
    changes = row_maxima(sample.jacobian, lengths)
    if problem.movable is None:
        return changes
    movable = row_maxima(sample.jacobian, lengths * (problem.lower < problem.upper))
    return np.where(movable > 0, movable, changes)


def row_bends(problem: Problem, sample: Sample) -> Array:
    """Return each row's variation if all its change over a short move were curvature.

    A row whose slope vanishes at a turning point keeps its variation, but a tail has lost it.
    """
    lengths = SHORT_PROBE * np.minimum(problem.scales(sample.x), 1.0)
    near = problem.probe(sample.x + nearby_move(problem, sample.x, lengths))
    return np.abs(near.rows - sample.rows) / SHORT_PROBE**2


def _curvature_over(lagrangian: Lagrangian, length: float) -> float:
    """Return the magnitude that a move of this relative length shows.

    On a likelihood's tail a value is far below zero after any such move. It is shortened until the
    fall is one that the value and its slope can account for.
    """
    problem, sample, scales = lagrangian.problem, lagrangian.sample, lagrangian.scales
    move = nearby_move(problem, sample.x, length * scales)
    along = 2 * (lagrangian.rise(move) - dot(lagrangian.gradient, move))
    curvature = abs(along) / (dot(move / scales, move / scales) + TINY)
    if length == PROBE and along < 0 and -along > CREDIBLE_CURVATURE * abs(sample.value):
        return min(curvature, CREDIBLE_CURVATURE * _curvature_over(lagrangian, PROBE**3))
    return curvature if curvature < np.inf else 0.0
