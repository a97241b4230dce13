"""All that is measured once at the answer: its derivatives, its active limits and its verdict."""

from dataclasses import replace

import numpy as np

from .._engine.bundle_descent import can_use_cuts
from .._engine.lone_point import judge_sample
from .._linalg.arrays import centred, largest, room, row_maxima
from .._problem.probing.examination import examine, start_at
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Mask
from .._verdict.diagnosis.multipliers import estimate_multipliers
from .._verdict.error_bars import error_bars
from .._verdict.kkt import Tolerances, row_slacks
from .._verdict.tangent import TangentSpace

TOLERANCES = Tolerances(1e-5, 1e-6)  # other solvers' answers are good to about this
TOUCHING = 1e-6  # of its variation, or of its scale: a row or variable this near is at its limit
SLIGHT = 1e-5  # of the objective's variation: a multiplier's term that counts as zero
REDUNDANT = 1e-3  # the part of a test multiplier that the fit must miss to show dependence


class Point:
    """A problem at one point of its box.

    Attributes
    ----------
    outcome : Outcome
        The certificate's verdict.
    replaced : list of Mismatch
        The given derivatives that differences have replaced.
    multipliers, bound_prices : ndarray
        The rows' and the bounds' shadow prices.
    is_touching, is_at_bound : ndarray
        The rows and the variables that are at a limit.
    space : TangentSpace
        Of those limits that have a price, and the equalities.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem = problem
        self.replaced: list[object] = []
        self._measure(x)
        while (mismatch := self.outcome.mismatch) and problem.can_difference(mismatch.function):
            problem.use_differences(mismatch.function)
            self.replaced += [] if mismatch.is_coarse else [mismatch]
            self._measure(x)

    def _measure(self, x: Array) -> None:
        problem = self.problem
        problem.estimates = replace(problem.estimates, is_central=True)
        sample = start_at(problem, x)
        is_on_kink = sample is not None and examine(problem, sample, sample)
        if sample is None or (problem.differences and not problem.differentiate(sample)):
            raise ValueError("A function or a derivative is NaN or infinite at `x`.")
        self.sample, self.scales, self.is_on_kink = sample, problem.scales(x), is_on_kink
        self._lengths = row_maxima(sample.jacobian, self.scales) + TINY
        self._touching = self._touching_space(sample)
        self.is_touching, self.is_at_bound = self._touching.rows, self._touching.held
        uses_cuts = is_on_kink and can_use_cuts(problem)
        guess = None if uses_cuts else self._first_multipliers()
        self.outcome = judge_sample(
            problem, sample, TOLERANCES, is_on_kink=uses_cuts, multipliers=guess
        )
        self._price(self.outcome.sample)
        if self.outcome.success and self.outcome.evidence is not None and not problem.is_noisy:
            self.is_on_kink |= not self.outcome.evidence.test.model.is_smooth()

    @property
    def is_weak(self) -> tuple[Mask, Mask]:
        """The rows and the variables that are at a limit which has no price."""
        return self.is_touching & ~self.space.rows, self.is_at_bound & ~self.space.held

    def dependent_rows(self) -> Mask:
        """Return the rows at a limit whose multipliers could be traded for others."""
        trial = np.sign(centred(self._lengths.size)) + centred(self._lengths.size, 1)
        trial = trial * self.is_touching / self._lengths
        fitted = self._touching.multipliers(self.sample.jacobian.T.dot(trial))
        return np.abs(fitted - trial) * self._lengths > REDUNDANT

    def _touching_space(self, sample: Sample) -> TangentSpace:
        problem, x = self.problem, sample.x
        errors = error_bars(problem, sample, 0.0 * sample.rows, None)
        slacks = np.minimum(sample.rows - problem.row_lower, problem.row_upper - sample.rows)
        rows = problem.is_equality | (slacks <= TOUCHING * self._lengths + errors.rows)
        held = np.minimum(x - problem.lower, problem.upper - x) <= TOUCHING * self.scales
        return TangentSpace(problem, sample, rows, held, errors.jacobian)

    def _first_multipliers(self) -> Array:
        """Fit them to the limits that x is at, in one factorisation; or else to all the limits."""
        problem, sample = self.problem, self.sample
        fitted = self._touching.multipliers(sample.gradient)
        residual = sample.lagrangian_gradient(fitted)
        reach = np.minimum(room(sample.x, residual, problem.lower, problem.upper), self.scales)
        slacks = row_slacks(problem, sample, fitted)
        gains = np.append(residual * reach, fitted * np.minimum(slacks, self._lengths))
        is_sound = largest(gains) <= SLIGHT * largest(sample.gradient * self.scales)
        if is_sound or (problem.is_sparse and not self.is_touching.any()):
            return np.where(problem.is_equality | (slacks < self._lengths), fitted, 0.0)
        return estimate_multipliers(problem, sample)

    def _price(self, sample: Sample) -> None:
        """Keep the multipliers that are not lost beside the objective's variation."""
        problem, evidence = self.problem, self.outcome.evidence
        multipliers = self.outcome.multipliers if evidence is None else evidence.multipliers
        variation = max(
            largest(sample.gradient * self.scales), 0.0 if evidence is None else evidence.scale
        )
        errors = error_bars(problem, sample, multipliers, None)
        least = SLIGHT * variation
        rows = problem.is_equality | (np.abs(multipliers) * self._lengths > least)
        self.multipliers = np.where(rows, multipliers, 0.0)
        residual = sample.lagrangian_gradient(self.multipliers)
        is_near = (
            room(sample.x, residual, problem.lower, problem.upper) <= 100 * TOUCHING * self.scales
        )
        held = is_near & ((np.abs(residual) - errors.gradient) * self.scales > least)
        is_fixed = problem.lower == problem.upper
        self.bound_prices = np.where(held, residual, 0.0)
        if problem.differences:  # which never move a fixed variable
            self.bound_prices[is_fixed] = np.nan
        self.space = TangentSpace(problem, self.sample, rows, held | is_fixed, errors.jacobian)
