"""What the tolerances are relative to: how much the objective and each row vary."""

import numpy as np

from .._linalg.arrays import dot, largest, row_maxima
from .._problem.points import nearby_move
from .._problem.probing.scales import ABOVE_NOISE, has_far_variables
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array
from .outcome import Outcome
from .reduced_model import ReducedModel

MOST_VARIATION = 10.0  # times max(|f|, 1): a steeper term would hide all the others
LEAST_SCALE = 1e-4  # of the objective's variation up to 1: its scale at a minimum of zero
LEAST_FALL = 1e-6  # of the value and variation: the least that it counts as in any case
GOOD_START = 1e-3  # of the objective's value and variation: a fall from a start near the answer
SMALL_FALL = 0.1  # of the variation up to 1: the least that a fall counts as, with no far variables
PROBE = 1e-2  # relative: the move that shows curvature, or tests a row's gradient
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

    def __init__(self, problem: Problem, start: Sample, feasibility: float) -> None:
        self._problem, self._start, self._feasibility = problem, start, feasibility
        self._curvature: tuple[Array, float] | None = None  # where it was measured, and what
        self.least_row_variations = np.zeros(start.rows.size)
        if start.jacobian is not None:
            self.note_row_variations(row_maxima(start.jacobian, problem.scales(start.x)))

    def note_row_variations(self, variations: Array) -> None:
        self.least_row_variations = np.maximum(
            self.least_row_variations, np.minimum(variations, 1.0)
        )

    def objective_variation(self, outcome: Outcome) -> float:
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
        if outcome.hessian is None:
            return max(variation, min(self._curvature_at(outcome), size))
        return max(variation, min(largest(outcome.hessian.diagonal() * scales**2), size))

    def objective_scale(self, outcome: Outcome) -> float:
        """Return the amount that `tol` is relative to when values are compared.

        A constant inflates the objective's value, a distant origin its variation, and a far start
        its fall since then. So this is the least of them, short of vanishing by chance.
        """
        sample, start, variation = outcome.sample, self._start, self.objective_variation(outcome)
        value, fall = abs(sample.value), start.value - sample.value
        most, usual = min(value, variation), min(variation, 1.0)
        is_good_start = abs(fall) < GOOD_START * most
        fall = min(abs(fall), abs(fall - dot(outcome.multipliers, start.rows - sample.rows)))
        if not has_far_variables(self._problem, sample.x):
            # With no distant origin to fear, a fall that is small shows only a good start.
            fall = max(
                fall, SMALL_FALL * usual, self._curvature_at(outcome) if is_good_start else 0.0
            )
        return max(min(most, max(fall, LEAST_FALL * most)), LEAST_SCALE * usual) + TINY

    def row_variations(self, sample: Sample) -> Array:
        """Return each row's. A move counts only up to 1, and as far as x's magnitude bears it out."""
        problem, scales = self._problem, self._problem.scales(sample.x)
        variations = row_maxima(sample.jacobian, np.minimum(scales, 1.0))
        if largest(variations) > 1:
            variations = np.minimum(variations, np.maximum(sample.terms(sample.x)[1:], 1.0))
        violations = problem.violations(sample.rows)
        excused = np.maximum(self._feasibility * variations, PLAIN_VIOLATION)
        if largest(violations) > PLAIN_VIOLATION and (violations <= excused).all():
            # Beside a pole the gradient is huge, even next to a huge violation, but it soon dies away.
            move = nearby_move(problem, sample.x, PROBE * scales)
            change = problem.probe(sample.x + move).rows - sample.rows
            borne_out = np.fmin(np.abs(change / sample.jacobian.dot(move)), 1.0)
            variations = np.where(violations > PLAIN_VIOLATION, borne_out * variations, variations)
        return np.maximum(variations, self.least_row_variations)

    def _curvature_at(self, outcome: Outcome) -> float:
        problem, x = self._problem, outcome.sample.x
        scales = problem.scales(x)
        if self._curvature is None or largest((x - self._curvature[0]) / scales) > MOVED:
            move = nearby_move(problem, x, PROBE * scales)
            model = ReducedModel(problem, outcome.sample, outcome.multipliers, 0.0)
            if model.exact is None:
                along = 2 * (model.rise_to(model.probe(move)) - dot(model.gradient, move))
            else:
                along = dot(move, model.exact(move))
            curvature = abs(along) / (dot(move / scales, move / scales) + TINY)
            self._curvature = x, curvature if curvature < np.inf else 0.0
        return self._curvature[1]
