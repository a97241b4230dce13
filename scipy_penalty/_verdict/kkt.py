"""The first-order test, as arithmetic alone: each residual, less its error bar, over its scale.

With gradient g, Jacobian J and multipliers y, the Lagrangian's gradient is ``r = g - J.T @ y``.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import dot, greatest, largest, room
from .._problem.estimates import Estimates
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Mask
from .error_bars import ErrorBars

MOST_ERROR = 0.1  # of the objective's variation: a gradient with more error shows nothing
DIVERGING = 1e3  # times the objective's gradient: a row's term that suggests no multiplier exists
MAX_PROBING_TOLERANCE = 1e-6
GAP_SCALE = 0.1  # of the objective's variation up to 1: the least scale of an error in its value


@dataclass(frozen=True, slots=True)
class Tolerances:
    """Limits on the relative residuals. Noise may not loosen one that the caller chose.

    A feasible point whose value is at most the `target` need not be a minimum.
    """

    optimality: float = 1e-6
    feasibility: float = 1e-7
    is_optimality_binding: bool = False
    is_feasibility_binding: bool = False
    target: float = -np.inf

    @property
    def probing(self) -> float:
        """The tolerance that sets how closely the functions are probed. It is never loose."""
        return min(self.optimality, MAX_PROBING_TOLERANCE)

    def is_on_target(self, value: float) -> bool:
        return value <= self.target

    def excuse(self, noise_in_value: float, noise_in_violation: float) -> bool:
        """Return whether these relative errors may be put down to noise."""
        if self.is_optimality_binding and noise_in_value > self.optimality:
            return False
        return not (self.is_feasibility_binding and noise_in_violation > self.feasibility)


@dataclass(frozen=True, slots=True)
class Standard:
    """What one point is measured against, under some estimates; `Yardsticks` defines each part."""

    estimates: Estimates
    errors: ErrorBars
    objective_variation: float
    objective_scale: float
    row_variations: Array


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
    problem: Problem, sample: Sample, multipliers: Array, standard: Standard, kink_gap: float
) -> Residuals:
    """Return the residuals, relative to how much each function varies over a move of one scale.

    Stationarity and complementarity are the most that one variable or row could gain to first
    order: over a move of the variable's scale, or up to a limit that is nearer. Complementarity
    also holds the errors in the value itself: what violations have bought, and the `kink_gap`.
    """
    errors, scales = standard.errors, problem.scales(sample.x)
    variation, weights = standard.objective_variation + TINY, np.abs(multipliers)
    residual = sample.lagrangian_gradient(multipliers)
    excess = np.abs(residual) - np.minimum(errors.gradient, MOST_ERROR * variation / scales)
    reach = room(sample.x, residual, problem.lower, problem.upper)
    gains, is_free = excess * np.minimum(reach, scales), reach >= scales
    row_gains = (weights * (row_slacks(problem, sample, multipliers) - errors.rows))[weights > 0]
    gap = max(greatest(gains[~is_free]), greatest(row_gains))
    violations, bought = problem.violations(sample.rows) - errors.rows, 0.0
    if violation := greatest(violations / (standard.row_variations + TINY)):
        # Where no multiplier exists, any violation buys far more than the tolerance.
        exists = ~are_diverging(problem, sample, multipliers, standard.row_variations)
        bought = dot(weights * exists, np.maximum(violations, 0.0))
    usual, size = GAP_SCALE * min(variation, 1.0), abs(sample.value)
    scale = max(standard.objective_scale, usual)
    complementarity = max(
        (gap - errors.value) / variation, (max(bought, kink_gap) - errors.value) / scale, 0.0
    )
    # A value that is small but not zero, as a difference of two radii is, keeps its own digits.
    # Even a row with no price may have bought some of those.
    if standard.objective_scale <= size + TINY and 0 < size < usual:
        complementarity = max(complementarity, violation) * usual / size
    return Residuals(violation, greatest(gains[is_free]) / variation, complementarity)


def are_diverging(
    problem: Problem, sample: Sample, multipliers: Array, row_variations: Array
) -> Mask:
    """Return the multipliers that dwarf the gradient, as where constraint qualifications fail."""
    steepest = largest(sample.gradient * problem.scales(sample.x))
    return np.abs(multipliers) * row_variations > DIVERGING * steepest


def row_slacks(problem: Problem, sample: Sample, multipliers: Array) -> Array:
    """Return how far each row is inside the limit that its multiplier belongs to."""
    rows = sample.rows
    return np.where(multipliers > 0, rows - problem.row_lower, problem.row_upper - rows)
