"""Minimise a model with a smooth penalty, by primal-dual Newton steps.

With ``u = (d, w)``, every finite limit on an entry of u has a gap and a force. The minimiser has

    [B, -J.T; J, delta] @ u + (g, r - delta * centre) = the sum of the signed forces,

and ``gap * force = mu * weight``. For a bound these are its slack and multiplier; for a row, its
multiplier and slack. The Newton matrix is quasi-definite, so dependent rows need no special case.
"""

from typing import Any

import numpy as np

from ..._kernels.shifts import FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT, SHIFT_DECAY, SHIFT_GROWTH
from ..._linalg.arrays import greatest, largest
from ..._linalg.dense_kkt import DenseKKT
from ..._linalg.punctual import Punctual
from ..._linalg.sparse_kkt import SparseKKT
from ..._problem.problem import Problem
from ..._types import Array
from ..model import Penalty, Step
from ..scaling import Point, ScaledProblem

NEWTON_STEPS = 25
TO_BOUNDARY = 0.995  # gaps and forces keep at least the rest of their size in one step
PATH_RATE = 0.05  # how fast the products fall towards mu, at first
OFF_CENTRE = 10.0  # products within this factor of mu count as converged
UNSOLVED = 0.1  # as does this share of the linear residuals
JAMMED = 0.1  # a shorter step means that the warm start lies too near the wrong limits
RECENTRINGS = 2  # times that one solve may back away from them
NEAR_LIMITS = 1e-2  # a mean product above this is too far from them to have jammed
ROUNDED_GAP = 1e-14  # a gap below this is known only from the last step, not from x


class InteriorSolver:
    """A `ModelSolver` for any penalty with ``mu > 0``, dense or sparse."""

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem = problem
        self._kkt = _newton_matrix(problem.problem)
        self._below = np.flatnonzero(problem.lower > -np.inf)
        self._above = np.flatnonzero(problem.upper < np.inf)
        self._bounds = self._below.size + self._above.size  # their pairs come first
        self._state: tuple[Array, ...] | None = None  # multipliers, gaps and forces
        self.shift = self._last_shift = 0.0

    def load(self, point: Point, hessian: Any, convex: bool) -> None:
        self._point, self._hessian = point, hessian
        self._least_shift = 0.0 if convex else LEAST_SHIFT / point.size
        self._kkt.load(hessian, point.jacobian)
        below, above = point.x - self._problem.lower, self._problem.upper - point.x
        self._bound_gaps = np.concatenate([below[self._below], above[self._above]])

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        self._start(penalty)
        self.shift = max(damping, self._least_shift)
        weights, bounds = np.ones(self._gaps.size), self._bounds
        unsolved, rate, recentrings = 1.0, PATH_RATE, 0
        for _ in range(NEWTON_STEPS):
            if penalty.weight is not None:
                weights[bounds:].reshape(2, -1)[:] = penalty.weight(
                    *self._gaps[bounds:].reshape(2, -1)
                )
            mean = float(self._gaps.dot(self._forces)) / (weights.sum() or 1.0)
            share = self._newton_step(penalty, max(penalty.mu, rate * mean) * weights)
            if share is None:
                return None
            unsolved *= 1 - share
            if not largest(self._direction) < 2 * radius:
                break
            products = self._gaps * self._forces / np.maximum(weights, 1.0)
            if unsolved <= UNSOLVED and largest(products) <= OFF_CENTRE * penalty.mu:
                break
            rate = max(PATH_RATE * (1.01 - share), (1 - share) ** 2 / 2)
            if share < JAMMED and recentrings < RECENTRINGS and mean < NEAR_LIMITS:
                self._recentre(max(100 * mean, 1e-2 * mean**0.5))
                unsolved, recentrings = 1.0, recentrings + 1
        return self._step(penalty)

    def correction(self, error: Array) -> Array:
        n = self._point.x.size
        return self._kkt.solve(np.concatenate([np.zeros(n), -error]))[:n]

    def advance(self, share: float) -> None:
        latest = self._multipliers, self._gaps, self._forces
        pairs = zip(self._first, latest, strict=True)
        self._state = latest if share == 1 else tuple((1 - share) * a + share * b for a, b in pairs)
        if self.shift > LEAST_SHIFT:
            self._last_shift = self.shift

    def _pair_up(self, penalty: Penalty) -> None:
        """List the finite limits: lower bounds, upper bounds, floors, caps."""
        n, m = self._point.x.size, penalty.floor.size
        self._floored = np.flatnonzero(penalty.floor > -np.inf)
        capped = np.arange(0 if penalty.cap is None else m)
        groups = self._below, self._above, n + self._floored, n + capped
        self._owner = np.concatenate(groups)
        self._sign = np.repeat([1.0, -1.0, 1.0, -1.0], [group.size for group in groups])

    def _start(self, penalty: Penalty) -> None:
        """Begin at d = 0, with the multipliers and forces that the last step left."""
        point, n = self._point, self._point.x.size
        if self._state is None:
            self._pair_up(penalty)
        caps = [] if penalty.cap is None else [penalty.cap]
        self._reach = np.concatenate([self._bound_gaps, -penalty.floor[self._floored], *caps])
        multipliers = penalty.centre if self._state is None else self._state[0]
        if caps:
            multipliers = np.clip(multipliers, penalty.floor, penalty.cap)
        self._u = np.concatenate([np.zeros(n), multipliers])
        self._direction, self._multipliers = self._u[:n], self._u[n:]
        self._bent, self._rows = np.zeros(n), point.rows
        gaps = self._reach + self._sign * self._u[self._owner]
        if self._state is None:
            pushes = self._sign * np.concatenate([np.zeros(n), point.rows])[self._owner]
            self._gaps, self._forces = np.maximum(gaps, 0.0), np.maximum(pushes, 0.0)
            self._recentre(max(penalty.mu, min(1.0, 1e3 * penalty.mu)))
        else:
            self._gaps = np.maximum(gaps, np.minimum(self._state[1], ROUNDED_GAP))
            self._forces = self._state[2]
        self._first = multipliers, self._gaps, self._forces

    def _newton_step(self, penalty: Penalty, products: Array) -> float | None:
        """Step towards these products of gap and force. Return the share of the step taken."""
        point, owner, sign, bounds = self._point, self._owner, self._sign, self._bounds
        n, u, gaps, forces = point.x.size, self._u, self._gaps, self._forces
        ratios = forces / gaps
        stiffness = self._totals(ratios)
        if not self._factorise(stiffness[:n], stiffness[n:] + penalty.delta):
            return None
        drift = self._reach + sign * u[owner] - gaps  # what recentring left for the step to mend
        aims = products / gaps - ratios * drift
        rhs = self._totals(sign * aims)
        rhs[:n] -= point.gradient + self._bent + self.shift * u[:n] - point.transposed.dot(u[n:])
        rhs[n:] -= self._rows + penalty.delta * (u[n:] - penalty.centre)
        move = self._kkt.solve(rhs)
        move[n:] *= -1
        along = sign * move[owner]
        gap_moves, force_moves = along + drift, aims - forces - ratios * along
        gap_falls, force_falls = -gap_moves / gaps, -force_moves / forces
        primal = _longest(gap_falls[:bounds], force_falls[bounds:])
        dual = _longest(force_falls[:bounds], gap_falls[bounds:])
        if primal < 1:
            move[:n] *= primal
            gap_moves[:bounds] *= primal
            force_moves[bounds:] *= primal
        if dual < 1:
            move[n:] *= dual
            gap_moves[bounds:] *= dual
            force_moves[:bounds] *= dual
        u += move
        self._gaps, self._forces = gaps + gap_moves, forces + force_moves
        self._bent, self._rows = self._hessian.dot(u[:n]), point.rows + point.jacobian.dot(u[:n])
        return min(primal, dual)

    def _totals(self, per_limit: Array) -> Array:
        """Return the sum over each entry's limits."""
        return np.bincount(self._owner, per_limit, self._u.size).astype(float, copy=False)

    def _factorise(self, primal: Array, dual: Array) -> bool:
        """Factorise, raising the shift until the inertia is that of a minimum."""
        while not self._kkt.factorise(primal + self.shift, dual):
            first = self._last_shift / SHIFT_DECAY or FIRST_SHIFT
            self.shift = first if self.shift < first / 2 else SHIFT_GROWTH * self.shift
            if self.shift > MOST_SHIFT:
                return False
        return True

    def _recentre(self, level: float) -> None:
        """Raise the smaller of each gap and its force until their product reaches `level`."""
        least = level / np.maximum(np.maximum(self._gaps, self._forces), level**0.5)
        self._gaps, self._forces = np.maximum(self._gaps, least), np.maximum(self._forces, least)

    def _step(self, penalty: Penalty) -> Step:
        point, direction, bounds = self._point, self._direction, self._bounds
        n = direction.size
        pushes = self._totals(self._sign * self._forces)
        multipliers = np.maximum(self._multipliers, penalty.floor)
        before = np.maximum(self._bound_gaps, np.minimum(self._first[1][:bounds], ROUNDED_GAP))
        return Step(
            direction,
            multipliers,
            length=largest(direction),
            slope=float(point.gradient.dot(direction)),
            curvature=float((self._bent + self.shift * direction).dot(direction)),
            stationarity=largest(point.gradient - point.transposed.dot(multipliers) - pushes[:n]),
            slack=pushes[n:],
            misses=self._rows - pushes[n:],
            gaps=(before, self._gaps[:bounds]),
            mu=penalty.mu,
        )


def _newton_matrix(problem: Problem) -> Any:
    def seconds_left() -> float:
        return problem.budget.seconds_left

    kkt = SparseKKT(seconds_left) if problem.is_sparse else DenseKKT()
    return Punctual(kkt, seconds_left) if seconds_left() < np.inf else kkt


def _longest(*falls: Array) -> float:
    """Return the longest share of a step, at most 1, that these relative falls allow."""
    fastest = max(map(greatest, falls))
    return 1.0 if fastest <= TO_BOUNDARY else TO_BOUNDARY / fastest
