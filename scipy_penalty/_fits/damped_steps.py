"""The steps of Levenberg and Marquardt's method within walls, from QR factors of the Jacobian."""

import numpy as np
from numpy.linalg import norm
from scipy.linalg.blas import dtrsv

from .._linalg.least_distance import least_distance
from .._types import EPSILON, Array

RIDGE = 10 * EPSILON  # of the longest column: makes a singular Jacobian regular
MAX_REVISIONS = 30  # of the damping, for one radius
SLACK = 1.25  # the factor by which a step may exceed the radius
MIN_DAMPING_GROWTH = 1.5


class DampedSteps:
    """Minimises ``|matrix @ step + target|² + damping * |step|²`` between two walls."""

    def __init__(self, matrix: Array, lower: Array, upper: Array) -> None:
        # With the heavy rows first, Householder's factors keep the digits of the light ones.
        self._order = np.argsort(-np.abs(matrix).max(axis=1))
        self._basis, self._triangle = np.linalg.qr(matrix[self._order])
        self._lower, self._upper, self._identity = lower, upper, np.eye(lower.size)
        self._ridge = RIDGE * norm(matrix, axis=0)
        self._ridge[self._ridge == 0] = self._ridge.max() or 1.0
        self._undamped = self._factor, self._turn = self._factors(0.0)

    def within(self, target: Array, radius: float) -> Array:
        """Return the step under the least damping that keeps it about as short as the radius."""
        damping, (self._factor, self._turn) = 0.0, self._undamped
        for _ in range(MAX_REVISIONS):
            length = norm(step := self.step(target))
            if length <= SLACK * radius:
                break
            # This is Newton's method on the reciprocal of the length (Moré, 1978).
            shrinking = norm(dtrsv(self._factor, step / length, trans=1)) ** 2
            damping = max(damping + (length / radius - 1) / shrinking, MIN_DAMPING_GROWTH * damping)
            self._factor, self._turn = self._factors(damping)
        return step

    def step(self, target: Array) -> Array:
        """Return the step under the latest damping."""
        free = -dtrsv(self._factor, target[self._order].dot(self._basis).dot(self._turn))
        gaps = np.concatenate([free - self._lower, self._upper - free])
        if not gaps.min() < 0:
            return free
        walls, is_finite = np.vstack([self._identity, -self._identity]), gaps < np.inf
        found = least_distance(
            self._factor.T.copy(), 0.0 * free, walls[is_finite], gaps[is_finite], 0.0, 0, 0
        )
        return np.clip(free if found is None else free + found[0], self._lower, self._upper)

    def _factors(self, damping: float) -> tuple[Array, Array]:
        ridge = np.diag(np.hypot(self._ridge, damping**0.5))
        turn, factor = np.linalg.qr(np.vstack([self._triangle, ridge]))
        return factor, turn[: len(self._triangle)]
