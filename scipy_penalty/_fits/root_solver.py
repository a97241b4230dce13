"""Minimise a model whose Hessian is known by its square root, without ever forming it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqrf

from .._linalg.arrays import dot, largest
from .._linalg.least_distance import least_distance
from .._step.model import Penalty, Step
from .._step.scaling import Point, ScaledProblem
from .._step.solvers.choice import AnyPenaltySolver
from .._types import EPSILON, Array
from .curvature import Root

RIDGE = 50 * EPSILON  # of each column: makes a singular root regular, and moves no other
LEAST_COLUMN = 1e-8  # of the longest, or of 1: what stands in for a column of zeros


def _triangle(matrix: Array) -> Array:
    """Return the R of a QR factorisation."""
    return np.triu(dgeqrf(matrix)[0][: matrix.shape[1]])


class FitSolver(AnyPenaltySolver):
    """A `ModelSolver` that also takes a `Root`. Only a smoothed penalty needs its square."""

    def __init__(self, scaled: ScaledProblem) -> None:
        super().__init__(scaled)
        self._triangle: Array | None = None
        self._found: Step | None = None  # the latest step, if it came from the triangle

    def load(self, point: Point, hessian: Any, convex: bool) -> None:
        self._triangle, self._found, self._point = None, None, point
        if isinstance(hessian, Root):
            self._triangle = triangle = _triangle(hessian.matrix)
            hessian, convex = triangle.T.dot(triangle), False
        super().load(point, hessian, convex)

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        self._found, self._asked = None, (penalty, damping, radius)
        if self._triangle is None or penalty.mu or penalty.cap is not None:
            self._general = super().minimise(penalty, damping, radius)
            return self._general
        lengths = np.linalg.norm(self._triangle, axis=0)
        lengths = np.maximum(lengths, LEAST_COLUMN * (largest(lengths) or 1.0))
        ridge = np.diag(np.hypot(RIDGE * lengths, damping**0.5))
        self._factor = _triangle(np.vstack([self._triangle, ridge])).T
        self._found = self._step(self._point)
        return self._found

    def correction(self, error: Array) -> Array:
        if self._found is None:
            return 0.0 * self._point.x if self._latest is None else super().correction(error)
        other = (
            self._step(replace(self._point, rows=self._point.rows + error)) if error.size else None
        )
        return (other or self._found).direction - self._found.direction

    def response(self, change: Array) -> Array | None:
        """Return how the latest step would change with the gradient, or None if that is costly."""
        point = replace(self._point, gradient=self._point.gradient + change)
        if self._found is not None:
            step, other = self._found, self._step(point)
        elif self._general is None or self._general.gaps is not None:
            return None
        else:
            step, model = self._general, self._model
            super().load(point, *model[1:])
            other = super().minimise(*self._asked)
            super().load(*model)
            super().minimise(*self._asked)
        return None if other is None else other.direction - step.direction

    def advance(self, step_length: float) -> None:
        if self._latest is not None:
            super().advance(step_length)

    def _step(self, point: Point) -> Step | None:
        rows, scaled, penalty = point.rows, self._scaled, self._asked[0]
        order, walls = scaled.floor.argsort(kind="stable"), np.eye(point.x.size)  # equalities first
        gaps = np.concatenate([point.x - scaled.lower, scaled.upper - point.x])
        is_bound = gaps < np.inf
        normals = np.concatenate([point.jacobian[order], np.vstack([walls, -walls])[is_bound]])
        values = np.concatenate([(rows - penalty.delta * penalty.centre)[order], gaps[is_bound]])
        found = least_distance(
            self._factor, point.gradient, normals, values, penalty.delta**0.5,
            int(np.count_nonzero(scaled.is_equality)), rows.size,
        )  # fmt: skip
        if found is None:
            return None
        direction = found[0].clip(scaled.lower - point.x, scaled.upper - point.x)
        multipliers, image = np.empty(rows.size), direction.dot(self._factor)
        multipliers[order] = found[1][: rows.size]
        misses = penalty.delta * (penalty.centre - multipliers)
        slack = np.maximum(rows + point.jacobian.dot(direction) - misses, 0.0)
        slack[scaled.is_equality | (multipliers > 0)] = 0.0
        return Step(
            direction, multipliers, largest(direction), dot(point.gradient, direction),
            dot(image, image), largest(self._factor.dot(image)), slack, misses,
        )  # fmt: skip
