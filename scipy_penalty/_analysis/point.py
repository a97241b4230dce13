"""All that is measured once at the answer: its derivatives, its active limits and its verdict."""

import copy
from collections.abc import Callable

import numpy as np

from .._engine.bundle_descent import can_use_cuts
from .._engine.lone_point import judge_sample
from .._linalg.arrays import centred, largest, room, row_maxima, unit_vector
from .._problem.evaluation.function import Function
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Mask
from .._verdict.diagnosis.multipliers import estimate_multipliers
from .._verdict.error_bars import error_bars
from .._verdict.kkt import Tolerances, row_slacks
from .._verdict.lines import Lagrangian
from .._verdict.tangent import TangentSpace
from .examination import examined, examined_closer
from .extrapolation import scatter_of
from .slopes import measure_slopes, refuted_functions

TOLERANCES = Tolerances(1e-5, 1e-6)  # other solvers' answers are good to about this
TOUCHING = 1e-6  # of its variation, or of its scale: a row or variable this near is at its limit
SLIGHT = 1e-5  # of the objective's variation: a multiplier's term that counts as zero
REDUNDANT = 1e-3  # the part of a test multiplier that the fit must miss to show dependence
MAX_NEAR_GAP = 100 * TOUCHING  # of its scale: a variable this near a bound may be held by it
MAX_LOST_GAP = 1e-2  # the same, if noise hides what closing the gap would gain
MOST_OF_GAP = 0.99  # a move towards a bound, at which the functions may be undefined
MAX_TESTED_BOUNDS = 200
MAX_REFITS = 4  # of the multipliers, releasing the limits whose sign is wrong


class Point:
    """A problem at one point of its box.

    Attributes
    ----------
    outcome : Outcome
        The certificate's verdict.
    replaced : list of Mismatch
        The given derivatives that differences have replaced.
    refuted : dict
        The names of other functions whose derivatives are wrong, and whether they were replaced.
    multipliers, bound_prices : ndarray
        The rows' and the bounds' shadow prices.
    multiplier_errors, bound_price_errors : ndarray
        Their error bars, from those of the derivatives and from what they leave unbalanced.
    row_errors : ndarray
        That of each row's change over a move of one scale.
    imbalance : float
        What the prices leave of the gradient, relative to the least of their terms.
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
        self.refuted = {f.name: problem.can_difference(f) for f in self._refuted_functions()}
        if any(self.refuted.values()):
            for function in problem.functions:
                if self.refuted.get(function.name):
                    problem.use_differences(function)
            self._measure(x)

    def _refuted_functions(self) -> list[Function]:
        problem, has_prices = self.problem, self.multipliers.any() or self.space.held.any()
        is_given = problem.per_output(lambda f: not (f.linear or f in problem.differences)) > 0
        outputs = is_given & np.append(has_prices, self.space.rows)
        is_due = outputs.any() and not self.is_on_kink and self.outcome.mismatch is None
        return refuted_functions(problem, self.sample, outputs) if is_due else []

    def _measure(self, x: Array) -> None:
        self._judge(*examined(self.problem, x))
        is_plain = self.outcome.success and not self.is_on_kink
        if not is_plain and (closer := examined_closer(self.problem, x)):
            self._judge(*closer)

    def _judge(self, sample: Sample, is_on_kink: bool) -> None:
        problem, x = self.problem, sample.x
        self.sample, self.scales, self.is_on_kink = sample, problem.scales(x), is_on_kink
        self._lengths = row_maxima(sample.jacobian, self.scales) + TINY
        self._touching = self._touching_space(sample)
        self.is_touching, self.is_at_bound = self._touching.rows, self._touching.held
        uses_cuts = is_on_kink and can_use_cuts(problem)
        guess = None if uses_cuts else self._first_multipliers()
        self.outcome = judge_sample(
            problem, sample, TOLERANCES, is_on_kink=uses_cuts, multipliers=guess
        )
        evidence = self.outcome.evidence
        multipliers = self.outcome.multipliers if evidence is None else evidence.multipliers
        self._price(self.outcome.sample, multipliers)
        if self.outcome.success and self.outcome.evidence is not None and not problem.is_noisy:
            self.is_on_kink |= not self.outcome.evidence.test.model.is_smooth()

    def moved(self, x: Array) -> "Point":
        """Return it with the prices at a nearby x on the same limits, if that is defined."""
        problem, clip = self.problem, self.problem.region.clip
        changes = np.nan_to_num(self.sample.rows - problem.probe(x := clip(x)).rows)
        sample = problem.probe(clip(x + self.space.normal_step(changes)))
        if not (sample.is_defined and problem.differentiate(sample)):
            return self
        other = copy.copy(self)
        other.sample = sample
        other._price(sample, self.multipliers)
        return other

    @property
    def relative_price_errors(self) -> tuple[Array, Array]:
        """Those of the rows and the bounds; for a price that may be zero, beside the greatest."""
        prices = np.abs(np.append(self.multipliers, np.nan_to_num(self.bound_prices)))
        errors = np.append(self.multiplier_errors, self.bound_price_errors)
        units = np.append(self._lengths, self.scales)
        floor = np.where(prices > errors, SLIGHT, 1.0) * self._variation / units
        relative = errors / (np.maximum(prices, floor) + TINY)
        # At a point that is no solution, or on a kink, there is no true price to be near.
        relative *= not self.is_on_kink and (self.outcome.success or self.problem.is_noisy)
        return relative[: self.multipliers.size], relative[self.multipliers.size :]

    @property
    def normal_error(self) -> float:
        """The worst relative error in the direction of an active row."""
        return largest((self._slope_errors / self._lengths)[self.space.rows])

    @property
    def idle_constraints(self) -> list[int]:
        """Those that are wholly slack, yet share their differences with the other functions."""
        problem = self.problem
        counts = self.is_touching | self.space.rows | problem.kept
        return [
            index
            for index, rows in enumerate(problem.slices)
            if problem.constraints[index].function in problem.differences and not counts[rows].any()
        ]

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

    def _price(self, sample: Sample, multipliers: Array) -> None:
        """Keep the multipliers that are not lost beside the objective's variation."""
        problem, evidence = self.problem, self.outcome.evidence
        errors = error_bars(problem, sample, multipliers, None)
        gradient_errors, self.row_errors = errors.gradient, errors.jacobian
        self._slope_errors = errors.jacobian
        self._variation = variation = max(
            largest(sample.gradient * self.scales), 0.0 if evidence is None else evidence.scale
        )
        least, is_fixed = SLIGHT * variation, problem.lower == problem.upper

        def held_by(residual: Array) -> Mask:
            gaps = room(sample.x, residual, problem.lower, problem.upper)
            # A search cannot close a gap whose gain is lost in the noise.
            is_near = gaps <= MAX_NEAR_GAP * self.scales
            is_lost = gaps * np.abs(residual) < errors.value_noise
            is_near |= is_lost & (gaps <= MAX_LOST_GAP * self.scales)
            is_pushed = is_near & ((np.abs(residual) - gradient_errors) * self.scales > least)
            return self._falling_to_bounds(is_pushed, residual, multipliers, errors.value)

        if (outputs := self._outputs_to_measure(multipliers)).any():
            sample, slope_errors = measure_slopes(problem, sample, outputs)
            self.sample, weights = sample, np.append(1.0, multipliers)
            gradient_errors = np.linalg.norm(slope_errors.T * weights, axis=1)
            self._slope_errors = row_maxima(slope_errors[1:], self.scales * ~self.is_at_bound)
            multipliers = self._refitted(multipliers, held_by)
        rows = problem.is_equality | (np.abs(multipliers) * self._lengths > least)
        self.multipliers = np.where(rows, multipliers, 0.0)
        residual = sample.lagrangian_gradient(self.multipliers)
        held = held_by(residual)
        self.space = TangentSpace(problem, self.sample, rows, held | is_fixed, self.row_errors)
        self.bound_prices = np.where(held, residual, 0.0)
        self._set_errors(gradient_errors, residual * ~self.space.held)
        if problem.differences:  # which never move a fixed variable
            self.bound_prices[is_fixed] = np.nan

    def _falling_to_bounds(
        self, variables: Mask, residual: Array, multipliers: Array, error: float
    ) -> Mask:
        """Keep the variables whose bound is no higher. Under x log x, a trace has a minimum too."""
        problem, x = self.problem, self.sample.x
        lagrangian = Lagrangian(problem, self.sample, multipliers)
        moves = np.where(residual > 0, problem.lower, problem.upper) - x
        moves = np.where(variables, MOST_OF_GAP * moves, 0.0)
        is_open, kept = np.abs(moves * residual) > error, variables.copy()
        if is_open.any() and not lagrangian.rise(moves) < moves.dot(residual) * MOST_OF_GAP + error:
            for j in is_open.nonzero()[0][:MAX_TESTED_BOUNDS]:
                kept[j] = not lagrangian.rise(moves * unit_vector(x.size, j)) > error
        return kept

    def _outputs_to_measure(self, multipliers: Array) -> Mask:
        """Return those that are differenced and have a part in some price."""
        problem, rows = self.problem, self.is_touching | (multipliers != 0)
        is_limited = rows.any() or self.is_at_bound.any()
        is_worthwhile = is_limited and not (self.is_on_kink or problem.is_large)
        is_differenced = problem.per_output(lambda function: function in problem.differences) > 0
        return is_differenced & np.append(True, rows) & is_worthwhile

    def _refitted(self, multipliers: Array, held_by: Callable[[Array], Mask]) -> Array:
        """Return the multipliers, corrected to balance the sample's derivatives."""
        problem, sample = self.problem, self.sample
        rows, held = self.is_touching | (multipliers != 0), self.is_at_bound
        is_lower = sample.rows - problem.row_lower <= problem.row_upper - sample.rows
        for _ in range(MAX_REFITS):
            space = TangentSpace(problem, sample, rows, held, self.row_errors)
            fitted = multipliers * rows
            fitted = fitted + space.multipliers(sample.lagrangian_gradient(fitted))
            kept = rows & (problem.is_equality | ((fitted > 0) == is_lower))
            holding = held_by(sample.lagrangian_gradient(fitted)) | (problem.lower == problem.upper)
            if np.array_equal(kept, rows) and np.array_equal(holding, held):
                return fitted
            rows, held = kept, holding
        return multipliers

    def _set_errors(self, gradient_errors: Array, unbalanced: Array) -> None:
        """Set the error bars of the prices."""
        space, count = self.space, self.multipliers.size

        def prices(gradient: Array) -> Array:
            multipliers = space.multipliers(gradient)
            return np.append(multipliers, gradient - self.sample.jacobian.T.dot(multipliers))

        errors = scatter_of(prices, np.hypot(gradient_errors, unbalanced))
        self.multiplier_errors = errors[:count]
        self.bound_price_errors = np.where(self.bound_prices != 0, errors[count:], 0.0)
        terms = np.abs(np.append(self.multipliers * self._lengths, self.bound_prices * self.scales))
        least = terms[terms > SLIGHT * largest(terms)].min(initial=np.inf)
        self.imbalance = largest(unbalanced * self.scales) / least
