"""The first-order test, as arithmetic alone: each residual, less its error bar, over its scale.

With gradient g, Jacobian J and multipliers y, the Lagrangian's gradient is ``r = g - J.T @ y``.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import dot, greatest, largest, room
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Mask
from .error_bars import ErrorBars

DIVERGING = 1e3  # times the objective's gradient: a row's term that suggests no multiplier exists
MOST_ERROR = 0.1  # of the objective's variation: a gradient with more error shows nothing


@dataclass(frozen=True, slots=True)
class Tolerances:
    """Limits on the relative residuals. Noise may loosen only one that the caller did not choose."""

    optimality: float = 1e-6
    feasibility: float = 1e-7
    is_optimality_binding: bool = False
    is_feasibility_binding: bool = False

    def excuse(self, noise_in_value: float, noise_in_violation: float) -> bool:
        """Return whether these relative errors may be put down to noise."""
        if self.is_optimality_binding and noise_in_value > self.optimality:
            return False
        return not (self.is_feasibility_binding and noise_in_violation > self.feasibility)


@dataclass(frozen=True, slots=True)
class Residuals:
    """The relative KKT residuals, beyond their error bars."""

    violation: float
    stationarity: float
    complementarity: float

    @property
    def worst(self) -> float:
        return max(self.violation, self.stationarity, self.complementarity)

    def is_feasible(self, tolerances: Tolerances) -> bool:
        return self.violation <= tolerances.feasibility

    def are_within(self, tolerances: Tolerances) -> bool:
        limit = tolerances.optimality
        is_optimal = self.stationarity <= limit and self.complementarity <= limit
        return is_optimal and self.is_feasible(tolerances)


def kkt_residuals(
    problem: Problem,
    sample: Sample,
    multipliers: Array,
    errors: ErrorBars,
    objective_variation: float,
    row_variations: Array,
) -> Residuals:
    """Return the residuals, relative to how much each function changes over a move of one scale.

    Stationarity and complementarity are both the most that one variable or one row could gain to
    first order: over a move of the variable's scale, or up to a limit that is nearer.
    """
    scales, variation = problem.scales(sample.x), objective_variation + TINY
    residual = sample.gradient - sample.jacobian.T.dot(multipliers)
    excess = np.abs(residual) - np.minimum(errors.gradient, MOST_ERROR * variation / scales)
    reach = room(sample.x, residual, problem.lower, problem.upper)
    gains, is_free = excess * np.minimum(reach, scales), reach >= scales
    gap = max(greatest(gains[~is_free]), greatest(row_gaps(problem, sample, multipliers, errors)))
    return Residuals(
        greatest((problem.violations(sample.rows) - errors.rows) / (row_variations + TINY)),
        greatest(gains[is_free]) / variation,
        max(gap - errors.value, 0.0) / variation,
    )


def bought_by_violations(
    problem: Problem, sample: Sample, multipliers: Array, errors: ErrorBars, row_variations: Array
) -> float:
    """Return how much lower the objective is for the rows that are broken, to first order.

    Rows without a multiplier of their own do not count: there, any violation buys far more.
    """
    violations = problem.violations(sample.rows) - errors.rows
    if not greatest(violations):
        return 0.0
    weights = np.abs(multipliers) * ~are_diverging(problem, sample, multipliers, row_variations)
    return dot(weights, np.maximum(violations, 0.0))


def are_diverging(
    problem: Problem, sample: Sample, multipliers: Array, row_variations: Array
) -> Mask:
    """Return the multipliers that dwarf the gradient, as where the constraint qualification fails."""
    steepest = largest(sample.gradient * problem.scales(sample.x))
    return np.abs(multipliers) * row_variations > DIVERGING * steepest


def row_slacks(problem: Problem, sample: Sample, multipliers: Array) -> Array:
    """Return how far each row is inside the limit that its multiplier belongs to."""
    return np.where(
        multipliers > 0, sample.rows - problem.row_lower, problem.row_upper - sample.rows
    )


def row_gaps(problem: Problem, sample: Sample, multipliers: Array, errors: ErrorBars) -> Array:
    """Return what the objective would gain if each row with a multiplier moved to its limit."""
    slacks = np.maximum(row_slacks(problem, sample, multipliers) - errors.rows, 0.0)
    return (np.abs(multipliers) * slacks)[multipliers != 0]
