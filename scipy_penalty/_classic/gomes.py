"""Gomes (1981), *Penalização e Lagrangeano Aumentado*, chapter III.

The thesis writes g <= 0; the formulas here are for SciPy's g >= 0. Its inner test, which divides
the gradient by the size of x, is left out: it passes points that are far from a minimum, and is
why the thesis's fish harvests are not optimal. So is its limit of nine subproblems, which is too
few for a tight tolerance; ``maxiter=9`` restores it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._linalg.arrays import largest
from .._types import Array, Mask
from .form import Point
from .inner import InnerOptions, State
from .merit import Terms
from .run import Run


def shortfalls(is_equality: Mask, multipliers: Array, weights: Array, point: Point) -> Array:
    """Return h and ``min(g, y / w)``, which vanish where x is feasible and y complementary."""
    return np.where(is_equality, point.rows, np.minimum(point.rows, multipliers / weights))


def augmented(is_equality: Mask, multipliers: Array, weights: Array, point: Point) -> Terms:
    """Return Rockafellar's function, ``f + sum(w s² / 2 - y s)`` over the shortfalls s."""
    short = shortfalls(is_equality, multipliers, weights, point)
    value = point.f + float(short @ (weights * short / 2 - multipliers))
    is_active = short == point.rows
    return Terms(value, is_active * (multipliers - weights * short), is_active * weights)


@dataclass(frozen=True, kw_only=True)
class Weights(InnerOptions):
    """The options of both algorithms."""

    inner: str = "dogleg"
    initial_weight: float = 10.0
    weight_growth: float = 10.0
    epsilon: float | None = None

    def reason(self, measure: float) -> str:
        return f"Gomes's test is met, with {measure:.1e} against `epsilon` = {self.epsilon:g}"


@dataclass(frozen=True, kw_only=True)
class Exterior(Weights):
    """Algorithm A: minimise ``f + sum(w * violation²)``, raising the weight of each violated row.

    The printed measure of violation has the wrong sign on g and no modulus on h; this uses the
    largest violation.
    """

    def solve(self, run: Run) -> str | None:
        point, is_equality = run.start, run.form.is_equality
        weights, zeros = np.full(is_equality.size, self.initial_weight), np.zeros(is_equality.size)
        while True:
            minimum = run.minimise(partial(augmented, is_equality, zeros, 2 * weights), point)
            point, ran_away = minimum.point, minimum.state is State.RAN_AWAY
            if run.ends_with(minimum, weights=weights):
                return None
            violations = np.abs(shortfalls(is_equality, zeros, weights, point))
            if self.epsilon and not ran_away and largest(violations) <= self.epsilon:
                return self.reason(largest(violations))
            is_raised = (violations > is_equality * (self.epsilon or 0.0)) | ran_away
            weights = np.where(is_raised, self.weight_growth * weights, weights)


@dataclass(frozen=True, kw_only=True)
class Multipliers(Weights):
    """Algorithm B: update the multipliers, and raise a weight where the violation falls slowly.

    The thesis's prose stops on the violation alone, which ends its problem 4 at a feasible point
    that is not optimal. Its listing seems to test the shortfalls, and so do we.
    """

    initial_multiplier: float = 0.01
    contraction: float = 0.25
    exemption: float = 1e-4

    def solve(self, run: Run) -> str | None:
        point, is_equality = run.start, run.form.is_equality
        weights = np.full(is_equality.size, self.initial_weight)
        multipliers = np.where(is_equality, 0.0, self.initial_multiplier)
        while True:
            earlier = np.abs(point.rows)
            minimum = run.minimise(partial(augmented, is_equality, multipliers, weights), point)
            point = minimum.point
            measure = largest(shortfalls(is_equality, multipliers, weights, point))
            if run.ends_with(minimum, weights=weights, shortfall=measure):
                return None
            if minimum.state is State.RAN_AWAY:
                weights = self.weight_growth * weights
                continue
            if self.epsilon and measure <= self.epsilon:
                return self.reason(measure)
            multipliers = minimum.multipliers
            violations = np.where(is_equality, np.abs(point.rows), -point.rows)
            is_slow = violations > np.maximum(self.exemption, self.contraction * earlier)
            weights = np.where(is_slow, self.weight_growth * weights, weights)
