"""KKT residuals on the user's problem, relative to scales that carry its units.

With gradient g, Jacobian J and multipliers y, let ``r = g - J.T @ y``. Each residual is one method
of `_Conditions`, and one row of the table in docs/architecture.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dnrm2

from .._linalg.arrays import greatest, largest, room, row_maxima
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import EPSILON, ROUNDING, TINY, Array
from .allowances import Roughness
from .pieces import Kink
from .variation import Neighbours, confirmed_slopes, gradient_variation, probed_variations

NOISE_MARGIN = 4.0  # standard deviations of noise that a residual may hide in
MOST_ALLOWANCE = 1e-3  # noise never excuses a relative stationarity above this
MOST_VIOLATION_ALLOWANCE = 1e-5
DIFFERENCE_ALLOWANCE = 100.0  # times the tolerance: an error of forward differences that may stay
SEEN_ERROR_ALLOWANCE = 10.0  # the same, for one that is only inferred from the latest steps
GAP_SHARE = 0.1  # of F: the least scale for the gap of combined pieces, which is otherwise |f|
# On the stationarity at a kink, where convergence is only linear. Differences blur the pieces, and
# take the next margin; so does a point that no step can improve.
KINK_MARGINS = 3.0, 30.0, 300.0
KINK_LIMIT_MARGIN = 10.0  # on the pieces' gaps, at such a point
RESOLUTION = 3e-8  # values alone cannot place a minimum more closely than about sqrt(eps)
MOST_CANCELLED = 100.0  # a term this far above the objective would hide all its other terms
SWOLLEN = 1e3  # times the objective's scale: forces of the rows that can only be cancelling
MOST_ASSUMED = 10.0  # times what the variables' own magnitudes show of the objective's scale
REMAINDER = 1e-6  # of that scale: a value that may be only what is left of a minimum of zero
MOST_OWN_SCALE = 1e3  # that a variable's own curvature may give, if the objective is as large
PLAIN_VIOLATION = 1e-4  # in the user's units: only a slope that has been tested may excuse it


@dataclass(frozen=True, slots=True)
class Tolerances:
    """Limits on the relative residuals."""

    optimality: float = 1e-6
    feasibility: float = 1e-7
    is_binding: bool = False  # whether the caller chose them, so that noise may not loosen them

    @property
    def difference_allowance(self) -> float:
        """The most stationarity that may be put down to the rounding of forward differences."""
        return min(DIFFERENCE_ALLOWANCE * self.optimality, MOST_ALLOWANCE)


@dataclass(slots=True)
class Residuals:
    """Relative KKT residuals."""

    violation: float
    stationarity: float
    complementarity: float
    uncertainty: float = 0.0  # of the stationarity, when derivatives are differenced
    objective_scale: float = 1.0
    roughness: Roughness | None = None  # what was discounted for measured noise
    attained: float = 0.0  # the worst relative error that remains possible within that noise
    kink: Kink | None = None

    @property
    def worst(self) -> float:
        return max(self.violation, self.stationarity, self.complementarity)


@dataclass(slots=True)
class Standard:
    """What the points of one problem are measured against."""

    problem: Problem
    tolerances: Tolerances
    neighbours: Neighbours  # other points at which the gradient is known
    row_floor: Array  # the least length to assume for each row's gradient, which may vanish


def kkt_residuals(
    standard: Standard,
    sample: Sample,
    multipliers: Array,
    *,
    at_limit: bool,
    kink: Kink | None = None,
) -> Residuals:
    """Measure how far a point and its multipliers are from the KKT conditions.

    `at_limit` says that no further progress is possible, so that what noise and resolution can
    explain is discounted. That takes two more gradients.
    """
    conditions = _Conditions(standard, sample, multipliers, at_limit, kink)
    stationarity, of_bounds = conditions.stationarity()
    margin = KINK_LIMIT_MARGIN if at_limit and kink is not None else 1.0
    of_pieces = 0.0
    if kink is not None:
        of_pieces = kink.gap / min(
            conditions.scale, max(abs(sample.value), GAP_SHARE * conditions.scale)
        )
    return Residuals(
        conditions.violation(),
        stationarity,
        max(conditions.complementarity(), of_bounds, of_pieces) / margin,
        conditions.uncertainty(),
        conditions.scale,
        conditions.rough,
        conditions.attained() if conditions.rough else 0.0,
        kink,
    )


class _Conditions:
    """The KKT conditions at one point."""

    def __init__(
        self,
        standard: Standard,
        sample: Sample,
        multipliers: Array,
        at_limit: bool,
        kink: Kink | None,
    ) -> None:
        self.standard, self.problem = standard, standard.problem
        self.sample, self.multipliers, self.at_limit = sample, multipliers, at_limit
        self.magnitudes, self.sizes = (
            self.problem.known.magnitudes(sample.x),
            self.problem.sizes(sample.x),
        )
        self.slopes, self.entries = np.abs(sample.gradient), abs(sample.jacobian)
        self.weights = np.abs(multipliers)
        if kink is not None and kink.outputs and 0 in self.problem.known.kinks:
            seen = gradient_variation(sample, self.sizes, standard.neighbours, extrapolates=False)
            self.slopes, self.variation = self.slopes + kink.spread, np.maximum(kink.spread, seen)
        self.row_terms = self.entries.dot(np.abs(sample.x))
        self.slope_terms = self.entries.T.dot(self.weights)
        self.violations = self.problem.violations(sample.rows)
        self.residual = sample.gradient - sample.jacobian.T.dot(multipliers)
        self.curvature: Array | float = 0.0
        self.rough = Roughness.of(self.problem, multipliers)
        if self.rough is not None and self.rough.objective_bends is not None:
            self.variation = self.rough.objective_bends * self.sizes
        elif at_limit and self.rough is None and not (kink and kink.outputs):
            self.variation, self.curvature = probed_variations(
                self.problem, sample, self.sizes, standard.neighbours
            )
        self.lost_gain = 0.0 if self.rough is None else self.rough.gain
        self.scale = self._borne_out(self._objective_scale())
        self.slope_scales = self._slope_scales()
        self.row_allowance = self._row_allowance()
        self.excess = np.abs(self.residual) - self._slope_allowance()
        if kink is not None and kink.outputs:
            margin = KINK_MARGINS[bool(self.problem.differences) + at_limit]
            self.excess -= margin * standard.tolerances.optimality * self.slope_scales

    def violation(self) -> float:
        """How far a row is outside its limits, over the largest entry of its gradient."""
        beyond = self.violations - self.row_allowance
        return greatest(beyond / (self.row_lengths + TINY)) if greatest(beyond) else 0.0

    def stationarity(self) -> tuple[float, float]:
        """``|r_j|`` over its scale; and the complementarity of the bounds.

        Each ``r_j`` is either a residual or the multiplier of a bound, whichever counts for less.
        """
        problem, x, relative = self.problem, self.sample.x, self.excess / self.slope_scales
        if not problem.has_bounds:
            return greatest(relative), 0.0
        gaps = room(x, self.residual, problem.lower, problem.upper)
        is_held = gaps * self.slope_scales < self.scale
        return greatest(relative[~is_held]), self._as_gain((self.excess * gaps)[is_held])

    def complementarity(self) -> float:
        """A row's multiplier times the distance to its limit, over F."""
        limits = np.where(self.multipliers > 0, self.problem.row_lower, self.problem.row_upper)
        gaps = np.abs(self.sample.rows - limits) - self.row_allowance
        if self.at_limit or self.rough:
            gaps -= self.violations  # a broken row is the business of the violation
        return self._as_gain((gaps * self.weights)[self.weights.nonzero()])

    def _as_gain(self, gains: Array) -> float:
        return max(greatest(gains) - self.lost_gain, 0.0) / self.scale

    def uncertainty(self) -> float:
        """The relative error of the differences, in the entries of r that it could explain."""
        if not self.problem.differences:
            return 0.0
        if self.rough is not None:
            scales = np.maximum(self.slope_scales, self.rough.bends * self.sizes)
            return greatest((self.rough.slope_noise / scales)[self.excess <= 0])
        error, scales = self._difference_errors[1], self.slope_scales
        if self.at_limit:  # F says too little at an interior minimum of a large sum of squares
            most = abs(self.sample.value) / self.sizes
            scales = np.maximum(scales, np.minimum(self.variation, most))
        return greatest((error / scales)[self.excess < error])

    def attained(self) -> float:
        """The stationarity or violation that a rough point may have, with nothing discounted."""
        assert self.rough is not None
        slopes = np.maximum(np.abs(self.residual), self.rough.slope_noise) / self.slope_scales
        rows = np.maximum(self.violations, self.rough.rows * (self.weights > 0)) / (
            self.row_lengths + TINY
        )
        return max(greatest(slopes[self.excess <= 0]), greatest(rows))

    def _objective_scale(self) -> float:
        """Return F: the largest ``|g_j x_j|``, or the nearby change of g where that vanishes."""
        most = MOST_CANCELLED * max(abs(self.sample.value), 1.0)
        scale = min(largest(self.slopes * self.magnitudes), most)
        if scale < 1:
            scale = min(largest(self.slopes * self.sizes), 1.0)
        if scale >= 1:
            return scale
        return max(scale, min(1.0, largest(self.variation * self.sizes))) + TINY

    def _borne_out(self, scale: float) -> float:
        """Lower an F that rests on the assumed size of variables near zero, if f is far smaller.

        They may be in tiny units, like f. A value that is only the remainder of a minimum of zero
        says nothing, and where no step can do better the assumption must stand.
        """
        value = abs(self.sample.value)
        least = REMAINDER * scale + MOST_ASSUMED * self.lost_gain
        if self.at_limit or not least < value < scale / MOST_ASSUMED:
            return scale
        shown = (self.slopes + self.variation * self.magnitudes / self.sizes) * self.magnitudes
        return min(scale, MOST_ASSUMED * max(value, largest(shown)))

    def _slope_scales(self) -> Array:
        """Return the scale of each ``r_j``: ``max(|g_j|, F / size_j)``, or how ``g_j`` varies."""
        by_size = self.scale / self.sizes
        if self.at_limit or self.rough:
            return np.maximum(by_size, self.slopes)
        # A variable in small units is believed to be so only as far as its own terms are large.
        usual = self.scale / np.maximum(self.sizes, 1.0)
        scales = np.maximum(np.maximum(usual, self.slopes), np.minimum(self.slope_terms, by_size))
        if (most := min(abs(self.sample.value), MOST_OWN_SCALE)) <= self.scale:
            return scales
        # At an interior minimum of a large sum, such as a likelihood, F says too little.
        return np.maximum(scales, np.minimum(self.variation, most / self.sizes))

    @cached_property
    def variation(self) -> Array:
        """How much the gradient changes over a move of the variables' size, unless measured."""
        return gradient_variation(self.sample, self.sizes, self.standard.neighbours)

    @cached_property
    def row_lengths(self) -> Array:
        """The rows' gradient lengths. One more value tests any that excuses a plain violation."""
        lengths = row_maxima(self.entries, np.minimum(self.sizes, 1.0))
        beyond = self.violations - (self.rough.rows if self.rough else ROUNDING * self.row_terms)
        if greatest(beyond) > PLAIN_VIOLATION:
            allowed = self.standard.tolerances.feasibility
            allowed += self.at_limit * MOST_VIOLATION_ALLOWANCE
            if not greatest(beyond - np.maximum(allowed * lengths, PLAIN_VIOLATION)):
                shares = confirmed_slopes(self.problem, self.sample)
                lengths = lengths * np.where(beyond > PLAIN_VIOLATION, shares, 1)
        return np.maximum(lengths, self.standard.row_floor)

    def _row_allowance(self) -> Array:
        """Return the error in each row that rounding, and at the limit noise, can explain."""
        problem, rounding = self.problem, ROUNDING * self.row_terms
        if self.rough is not None:
            return rounding + self.rough.rows
        if not self.at_limit:
            return rounding
        noise = problem.per_row(problem.known.noise)
        noise += problem.per_row(problem.known.precision) * self.row_terms
        most = MOST_VIOLATION_ALLOWANCE * self.row_lengths
        return rounding + np.minimum(NOISE_MARGIN * noise, most)

    def _slope_allowance(self) -> Array:
        """Return the error in each ``r_j`` that rounding, and at the limit noise, can explain."""
        problem, rounding = self.problem, 10 * EPSILON * self.slope_terms
        if problem.differences and (self.at_limit or self.rough or not self._do_rows_cancel()):
            rounding = np.maximum(rounding + self._difference_errors[0], self._seen_errors())
        most = self.standard.tolerances.difference_allowance * self.slope_scales
        allowance = np.minimum(rounding, most)
        if self.rough is not None:
            return allowance + self.rough.slopes(
                self.scale / self.sizes**2 if self.at_limit else 0.0
            )
        if not self.at_limit:
            return allowance
        precision = problem.known.precision(problem.objective)
        noise = self.curvature * max(RESOLUTION, NOISE_MARGIN * precision)
        if problem.differences:
            noise += NOISE_MARGIN * self._difference_errors[1]
        most = MOST_ALLOWANCE * np.maximum(self.slope_scales, self.variation)
        return allowance + np.minimum(noise, most)

    def _do_rows_cancel(self) -> bool:
        """Return whether dependent rows have swollen the multipliers, and with them every error."""
        return largest(self.slope_terms * self.sizes) > SWOLLEN * self.scale

    def _seen_errors(self) -> Array | float:
        """Return the error in forward differences that the latest short steps showed."""
        if (errors := self.problem.known.slope_errors) is None or self.problem.known.wants_central:
            return 0.0
        seen = NOISE_MARGIN * (errors[0] + self.weights.dot(errors[1:])) / self.sizes
        most = SEEN_ERROR_ALLOWANCE * self.standard.tolerances.optimality * self.slope_scales
        return np.minimum(seen, most)

    @cached_property
    def _difference_errors(self) -> tuple[Array, Array]:
        """The error in a differenced Lagrangian gradient: of forward steps, and of ours."""
        problem, known, weights = self.problem, self.problem.known, self.weights
        rounding, error = 0.0, np.zeros(self.sizes.size)
        row_sizes = (np.abs(self.sample.rows) + self.row_terms) * weights
        for function, differences in problem.differences.items():
            if function.rules.scheme == "cs":
                continue
            if function is problem.objective:
                own, weight = EPSILON * abs(self.sample.value), np.ones(1)
            else:
                rows = problem.rows_of[function]
                own, weight = EPSILON * dnrm2(row_sizes[rows]), weights[rows]
            noise = dnrm2(weight * known.noise(function)) if known.is_measured else 0.0
            rounding += own
            error += (own + noise) / differences.steps
        return 2 * rounding / EPSILON**0.5 / self.sizes, error
