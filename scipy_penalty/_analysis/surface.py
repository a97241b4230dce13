"""The Lagrangian of the active limits, as a function without bounds or constraints.

The certificate's `ReducedModel` measures its curvature. A limit that is slack plays no part in it,
and beyond a bound it is continued by a parabola, so that every stencil can be symmetric.
"""

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import dot
from .._problem.evaluation.budget import tolerating_errors
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import EPSILON, Array
from .._verdict.lines import Lagrangian, Line
from .._verdict.reduced_model import ReducedModel
from .extrapolation import CENTRAL, ONE_SIDED, TARGET_ERROR, Estimate, extrapolate
from .point import Point
from .posed import Posed
from .slopes import deviations

# Roots of primes share no step, at whose multiples the errors of rounding would vanish.
NODES = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53]) % 1 * 2 - 1
DEGREE = 6  # of the polynomial that stands for the function itself on a line
SHORTENINGS = 3.0 ** -np.arange(8)  # of that line, while its scatter is the function's own shape
MIN_SCATTER_FALL = 10.0  # from one such line to the next, if the scatter is not noise
MIN_DISTINCT = 3  # values on such a line
MAX_RETURNS = 4  # Newton steps back inside the `keep_feasible` rows
GUARD_MARGIN = 8.0  # roundings of such a row by which they aim inside it
MIN_CENTRAL_LENGTH = 1 / 16  # of a stencil: if that much leaves the box, it counts as one-sided


class Surface:
    """The Lagrangian with a point's multipliers, for its problem or a neighbouring one.

    Attributes
    ----------
    least_noise : float
        The standard deviation of its values, as measured on a very short line.
    """

    def __init__(self, point: Point, problem: Problem | None = None) -> None:
        self.point, self._problem = point, problem or point.problem
        self._is_priced = np.append(True, point.multipliers != 0)
        self._weights = np.append(1.0, -point.multipliers)[self._is_priced]
        sample, self._undefined = point.sample, 0
        self._origin, self._values = sample.outputs[self._is_priced], dict[int, float]()
        self._terms = np.abs(sample.gradient) + abs(sample.jacobian.T).dot(abs(point.multipliers))
        noise = deviations(point.problem, sample)[self._is_priced]
        self.least_noise = float(np.linalg.norm(noise * self._weights))

    @property
    def has_gradient(self) -> bool:
        """Whether each function that takes part comes with its derivative."""
        is_given = self._problem.per_output(lambda f: f not in self._problem.differences)
        return bool(is_given[self._is_priced].all())

    def value(self, x: Array) -> float:
        """Return its rise from the point, or NaN where it is undefined."""
        if (key := hash(x.tobytes())) not in self._values:
            self._values[key] = float(self._continued(self._value_inside, x, (3, -3, 1)))
        self._undefined += not np.isfinite(self._values[key])
        return self._values[key]

    def gradient(self, x: Array) -> Array:
        found = self._continued(self._gradient_inside, x, (2, -1))
        self._undefined += not np.isfinite(found).all()
        return found + np.zeros(x.size)

    def around(self, centre: Array, uses_gradient: bool) -> Lagrangian:
        """Return it in the form that a `ReducedModel` measures."""
        jac = self.gradient if uses_gradient else None
        problem = Posed(self.value, (), jac, None, None, []).problem(centre)
        problem.estimates, problem.is_sparse = self._problem.estimates.scales_only(), False
        gradient, none = self.gradient(centre) if uses_gradient else 0.0 * centre, np.zeros(0)
        sample = Sample(centre, self.value(centre), none, gradient, np.zeros((0, centre.size)))
        return Lagrangian(problem, sample, none)

    def derivatives(
        self, lagrangian: Lagrangian, moves: Array, noise: float, size: float
    ) -> tuple[Estimate, Estimate]:
        """Return its slopes and its Hessian in moves that have curvatures of about `size`."""
        model = ReducedModel(lagrangian, size)
        model.lines = [Line(move, 0.0, 0.0) for move in moves]

        def difference(t: float) -> Array:
            undefined = self._undefined
            # The third derivative spoils the couplings of the two models by opposite amounts.
            ahead, behind = model.at_length(t), model.at_length(-t)
            hessian = (ahead.hessian + behind.hessian) / (2 * t**2)
            table = np.vstack([(ahead.slopes - behind.slopes) / (2 * t), hessian])
            return table if self._undefined == undefined else np.nan * table

        def deviation(t: float) -> Array:
            return noise * np.append(0.5**0.5 / t, np.full(len(moves), 6**0.5 / t**2))[:, None]

        def tolerance(table: Array) -> Array:
            sizes = np.clip(np.abs(table[1:].diagonal()), TARGET_ERROR * size, size) ** 0.5
            sizes = np.where(
                np.abs(table[1:].diagonal()) < TARGET_ERROR**2 * size, size**0.5, sizes
            )
            return TARGET_ERROR * np.outer(np.append(size**0.5, sizes), sizes)

        powers = self.powers(lagrangian.sample.x, moves)
        found = extrapolate(difference, deviation, tolerance, powers)
        values, errors = found.values, found.errors
        return Estimate(values[0], errors[0]), Estimate(values[1:], errors[1:])

    def powers(self, centre: Array, moves: Array) -> tuple[int, ...]:
        """Return those of the step in the error of a symmetric difference over these moves."""
        reach = MIN_CENTRAL_LENGTH * np.abs(moves).max(axis=0, initial=0.0)
        gaps = np.minimum(centre - self._problem.lower, self._problem.upper - centre)
        return CENTRAL if (reach <= np.maximum(gaps, 0.0)).all() else ONE_SIDED

    def noise(self, centre: Array, move: Array) -> float:
        """Return the scatter of its values along a move, which includes any small jumps."""
        basis, found = np.linalg.qr(np.vander(NODES, DEGREE + 1))[0], np.inf
        for share in SHORTENINGS:
            values = np.array([self.value(centre + share * node * move) for node in NODES])
            misfit = np.linalg.norm(values - basis @ (basis.T @ values))
            scatter = float(misfit / (NODES.size - DEGREE - 1) ** 0.5)
            if not np.isfinite(scatter):
                continue
            if found < np.inf and np.unique(values).size < MIN_DISTINCT:
                break  # the line lies within a few steps of the rounding, and so shows too little
            if MIN_SCATTER_FALL * scatter > found:
                return max(float(np.hypot(scatter, found)) / 2**0.5, self.least_noise)
            found = scatter
            if scatter <= max(2 * self.least_noise, TARGET_ERROR**2 * np.ptp(values)):
                break
        return max(found, self.least_noise) if found < np.inf else self.least_noise

    def _continued(
        self, inside: Callable[[Array], Array | float], x: Array, weights: tuple[int, ...]
    ) -> Array | float:
        """Return a function, or beyond a bound its extrapolation from inside by these weights."""
        clip = self._problem.region.clip
        if np.array_equal(wall := clip(x), x):
            return inside(x)
        points = [wall + k * (wall - x) for k in range(len(weights))]
        if not np.array_equal(clip(points[-1]), points[-1]):
            return np.nan
        return sum(weight * inside(each) for weight, each in zip(weights, points, strict=True))

    def _value_inside(self, x: Array) -> float:
        rise = dot(self._weights, self._probe(x).outputs[self._is_priced] - self._origin)
        # Far out along a level direction, the rounding of terms that cancel would look like a rise.
        rounding = GUARD_MARGIN * EPSILON * dot(self._terms, np.abs(x - self.point.sample.x))
        return 0.0 if abs(rise) < rounding else rise

    def _gradient_inside(self, x: Array) -> Array | float:
        problem, sample = self._problem, self._probe(x)
        with tolerating_errors():
            if np.isfinite(sample.outputs[self._is_priced]).all():
                weighted = problem.weighted_functions(self.point.multipliers)
                weighted += [
                    (f, -self.point.multipliers[rows])
                    for f, rows in problem.rows_of.items()
                    if f.linear
                ]
                return sum(f.jacobian(sample.x).T.dot(w) for f, w in weighted if w.any())
        return np.nan

    def _probe(self, x: Array) -> Sample:
        """Return the values at x, or as near it as the active `keep_feasible` rows allow.

        The Lagrangian is level across those rows, so that does not change its curvature.
        """
        problem, point = self._problem, self.point
        sample, is_kept = problem.probe(x), problem.kept & point.space.rows
        for _ in range(MAX_RETURNS):
            if not (is_kept & (problem.violations(sample.rows) > 0)).any():
                break
            margins = GUARD_MARGIN * deviations(point.problem, point.sample)[1:]
            inner = sample.rows.clip(problem.row_lower + margins, problem.row_upper - margins)
            changes = np.nan_to_num(2 * (inner - sample.rows) * is_kept)
            sample = problem.probe(problem.region.clip(sample.x + point.space.normal_step(changes)))
        return sample
