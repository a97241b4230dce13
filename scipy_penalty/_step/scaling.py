"""The problem as the engine sees it: well scaled, with rows ``r >= 0`` or ``r = 0``."""

from dataclasses import dataclass

import numpy as np

from .._kernels import kernels
from .._linalg.arrays import clipped, largest, row_maxima
from .._linalg.restriction import Restriction
from .._problem.points import nearby_move
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Indices, Matrix

GRADIENT_NORM = 10.0  # of the objective and of each row at the start
SMALL_SLOPE = 1e-2  # below which a gradient is checked against a nearby value
PROBE = 0.1  # the relative distance to that value
FEASIBLE = 1e-6  # a scaled violation that is too small to steer by
NOISE_MARGIN = 3.0  # times the rows' noise: the same
KEPT_MARGIN = 1e-12  # aim this far inside a keep_feasible row, so that rounding stays inside
ROW_REACH = 100.0  # a row this many unit moves from its limit has no telling gradient


@dataclass(slots=True)
class Point:
    """A sample in the engine's units."""

    x: Array
    value: float
    rows: Array
    violation: float
    size: float  # the largest variable, or 1
    sample: Sample
    gradient: Array = None  # type: ignore[assignment]  # set by `ScaledProblem.attach`
    jacobian: Matrix = None
    transposed: Matrix = None
    slope: float = 0.0  # the gradient's largest entry


class ScaledProblem:
    """A view of a problem, scaled at one sample, without its fixed variables and free rows.

    With pins, the objective is the reduced one, and what they hold counts as equal or as fixed.
    A row with two different limits becomes two rows. Multipliers w are those of SLSQP:
    ``grad f = J.T @ w`` plus bound terms, with ``w >= 0`` on inequalities.

    Attributes
    ----------
    floor : ndarray
        The least that each multiplier can be: 0 for an inequality and -inf for an equality.
    """

    def __init__(self, problem: Problem, sample: Sample, relaxation: Array | None = None) -> None:
        """A `relaxation` is added to the limits of each of the problem's rows."""
        self.problem, self._start = problem, sample.x
        self.is_large = problem.is_large
        self._origin, self._pins = problem.estimates.origin, problem.estimates.pins
        self.free = problem.movable
        if self._pins is not None and self._pins.variables.any():
            self.free = ((problem.lower < problem.upper) & ~self._pins.variables).nonzero()[0]
        # Powers of two, so that scaling rounds nothing.
        units = np.exp2(np.rint(np.log2(problem.scales(sample.x))))
        self.units = self.restrict(units)
        self.lower, self.upper = self.own_x(problem.lower), self.own_x(problem.upper)
        if self.free is not None:
            units = units * np.isin(np.arange(units.size), self.free)
        slope, self.row_lengths = self._variations(sample, units)
        self.objective_factor = GRADIENT_NORM / slope if TINY < slope < np.inf else 1.0
        self._gradient_factors = self.objective_factor * self.units
        self._orient_rows(sample.rows, relaxation)
        self._own_jacobian = Restriction(self.origin, self.free, self.row_factors, self.units)
        self._own_hessian = Restriction(self.free, self.free, self._gradient_factors, self.units)
        self.feasible, self.row_noise = FEASIBLE, np.zeros(self.floor.size)
        if (noise := problem.estimates.noise) is not None and problem.is_noisy:
            self.row_noise = np.abs(self.row_factors) * self._own_rows(noise.deviation[1:])
            self.feasible += NOISE_MARGIN * float(np.linalg.norm(self.row_noise))

    def _own_rows(self, rows: Array) -> Array:
        return rows if self.origin is None else rows[self.origin]

    def _objective(self, sample: Sample) -> float:
        return sample.value if self._pins is None else float(self._pins.reduced(sample.outputs)[0])

    def _gradient(self, sample: Sample) -> Array:
        if self._pins is None:
            return sample.gradient
        return sample.lagrangian_gradient(self._pins.multipliers)

    def _variations(self, sample: Sample, units: Array) -> tuple[float, Array]:
        """Return how much the objective and each row change over a unit move.

        A small gradient may mean small units, or only a stationary point. One more value tells.
        """
        problem, gradient = self.problem, self._gradient(sample)
        slope, lengths = largest(gradient * units), row_maxima(sample.jacobian, units)
        if slope < SMALL_SLOPE or (lengths.size and lengths[lengths.argmin()] < SMALL_SLOPE):
            move = nearby_move(problem, sample.x, PROBE * units)
            near = problem.probe(sample.x + move)
            if slope < SMALL_SLOPE:
                error = self._objective(near) - self._objective(sample) - gradient.dot(move)
                slope = max(slope, min(abs(error) / PROBE**2, 1.0) if abs(error) < np.inf else 0.0)
            errors = np.abs(near.rows - sample.rows - sample.jacobian.dot(move))
            lengths = np.fmax(lengths, np.minimum(errors / PROBE**2, 1.0) * (lengths < SMALL_SLOPE))
        return slope, lengths

    def own_x(self, x: Array) -> Array:
        """Return our x for one of the user's."""
        return self.restrict(x if self._origin is None else x - self._origin) / self.units

    def _orient_rows(self, rows: Array, relaxation: Array | None) -> None:
        """Give each finite limit a row, with the factor that scales it and makes it a minimum."""
        problem, lengths = self.problem, self.row_lengths
        limits, upper, self.kept = problem.row_lower, problem.row_upper, problem.kept
        self.is_equality = problem.is_equality
        if self._pins is not None:
            is_pinned = self._pins.multipliers != 0
            limits, upper = (
                np.where(is_pinned, self._pins.limits, each) for each in (limits, upper)
            )
            self.is_equality = self.is_equality | is_pinned
        self.origin: Indices | None = None  # the user's row behind each of ours, if they differ
        has_lower, has_upper = np.isfinite(limits), np.isfinite(upper) ^ self.is_equality
        lowers = np.count_nonzero(has_lower)
        norms: Array | float = GRADIENT_NORM
        if lowers < limits.size or np.count_nonzero(has_upper):
            self.origin = np.concatenate([has_lower.nonzero()[0], has_upper.nonzero()[0]])
            limits = np.concatenate([limits[has_lower], upper[has_upper]])
            norms = np.where(np.arange(limits.size) < lowers, GRADIENT_NORM, -GRADIENT_NORM)
            rows, lengths, self.kept, self.is_equality = (
                each[self.origin] for each in (rows, lengths, self.kept, self.is_equality)
            )
        lengths = np.maximum(lengths, np.abs(rows - limits) / ROW_REACH)
        np.putmask(lengths, lengths < TINY, GRADIENT_NORM)
        self.row_factors, self._limits = norms / lengths, limits
        self.inside: Array | float = 0.0  # the value of a row that is at the user's own limit
        if problem.region.guards:
            self.inside = -KEPT_MARGIN * self.kept
            self._limits = limits - self.inside / self.row_factors
        if relaxation is not None:
            self._limits, self.inside = self._limits + self._own_rows(relaxation), -np.inf
        self.floor: Array = np.zeros(limits.size)
        self.floor[self.is_equality] = -np.inf
        self.has_equalities = np.count_nonzero(self.is_equality) > 0
        self._satisfied_above = -self.floor

    def row_weights(self) -> Array:
        """Return the factor on each of the problem's rows in our violation."""
        weights = np.zeros(self.problem.row_lower.size)
        weights[slice(None) if self.origin is None else self.origin] = np.abs(self.row_factors)
        return weights

    def restrict(self, vector: Array) -> Array:
        """Return the entries of the variables that are not fixed."""
        return vector if self.free is None else vector[self.free]

    def expand(self, x: Array) -> Array:
        """Return the user's x for one of ours."""
        if self._origin is not None:  # adding it rounds, and the bounds must be met exactly
            lower, upper = self.restrict(self.problem.lower), self.restrict(self.problem.upper)
            own = (x * self.units + self.restrict(self._origin)).clip(lower, upper)
            own = np.where(x <= self.lower, lower, np.where(x >= self.upper, upper, own))
        else:
            own = x * self.units
        if self.free is None:
            return own
        whole = self._start.copy()
        whole[self.free] = own
        return whole

    def violations(self, rows: Array) -> Array:
        """Return the part of each row that breaks it, with its sign."""
        return np.minimum(rows, self._satisfied_above)

    def evaluate(self, x: Array) -> Point:
        """Return the values at the point of the box nearest to x."""
        if self.problem.has_bounds:
            x = clipped(x, self.lower, self.upper)
        return self.point(self.problem.evaluate(self.expand(x)), x)

    def point(self, sample: Sample, x: Array | None = None) -> Point:
        """Return a sample's values in our units. The violation is their Euclidean norm."""
        rows = self._own_rows(sample.rows)
        rows, violation = kernels.scaled_rows(rows, self._limits, self.row_factors, self.floor)
        if x is None:
            x = self.own_x(sample.x)
        value = self.objective_factor * self._objective(sample)
        return Point(x, value, rows, violation, max(largest(x), 1.0), sample)

    def attach(self, point: Point) -> Point:
        """Give a point the derivatives that its sample holds."""
        point.gradient = self.own_gradient(self._gradient(point.sample))
        point.jacobian, point.transposed = self._own_jacobian.both_ways(point.sample.jacobian)
        point.slope = largest(point.gradient)
        return point

    def user_multipliers(self, multipliers: Array) -> Array:
        """Return our multipliers as the problem's."""
        weights = multipliers * self.row_factors / self.objective_factor
        if self.origin is not None:
            weights = np.bincount(self.origin, weights, self.problem.row_lower.size).astype(float)
        return weights if self._pins is None else weights + self._pins.multipliers

    def own_multipliers(self, multipliers: Array) -> Array:
        """Return the problem's multipliers as ours."""
        if self._pins is not None:
            multipliers = multipliers - self._pins.multipliers
        return np.maximum(
            self._own_rows(multipliers) * self.objective_factor / self.row_factors, self.floor
        )

    def own_gradient(self, gradient: Array) -> Array:
        """Return a gradient of the problem's objective in our units."""
        return self.restrict(gradient) * self._gradient_factors

    def own_hessian(self, hessian: Matrix) -> Matrix:
        """Return a Hessian of the problem's Lagrangian in our units."""
        return self._own_hessian(hessian)

    def user_hessian(self, hessian: Array) -> Array:
        """Return a dense Hessian in the problem's units, with zeros for fixed variables."""
        hessian = hessian / (self._gradient_factors[:, None] * self.units)
        if self.free is None:
            return hessian
        whole = np.zeros((self._start.size,) * 2)
        whole[np.ix_(self.free, self.free)] = hessian
        return whole
