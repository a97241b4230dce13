"""Minimise a model with a smooth penalty, by primal-dual Newton steps.

With ``u = (d, w)``, every finite limit on an entry of u has a gap and a force. The minimiser has

    [B, -J.T; J, delta] @ u + (g, r - delta * centre) = the sum of the signed forces,

and ``gap * force = mu * weight``. For a bound these are its slack and multiplier; for a row, its
multiplier and slack. The Newton matrix is quasi-definite, so dependent rows need no special case.
"""

from typing import Any

import numpy as np

from .._linalg.arrays import largest
from .._linalg.dense_kkt import DenseKKT
from .._linalg.sparse_kkt import SparseKKT
from .._types import Array
from .model import FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT, SHIFT_DECAY, SHIFT_GROWTH, Penalty, Step
from .scaling import Point, ScaledProblem

NEWTON_STEPS = 25
TO_BOUNDARY = 0.995  # gaps and forces keep at least the rest of their size in one step
PATH_RATE = 0.05  # how fast the products fall towards mu after a full step
OFF_CENTRE = 10.0  # products within this factor of mu count as converged
UNSOLVED = 0.1  # as does this share of the linear residuals
JAMMED = 0.1  # a shorter step means that the warm start lies too near the wrong limits
LEAST_GAP = 1e-20


class InteriorSolver:
    """A `ModelSolver` for any penalty with ``mu > 0``, dense or sparse."""

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem = problem
        self._kkt: Any = SparseKKT() if problem.problem.is_sparse else DenseKKT()
        self._below = np.flatnonzero(problem.lower > -np.inf)
        self._above = np.flatnonzero(problem.upper < np.inf)
        self._bounds = self._below.size + self._above.size
        self._state: tuple[Array, Array, Array] | None = None  # multipliers, gaps and forces
        self.shift = self._last_shift = 0.0

    def load(self, point: Point, hessian: Any, convex: bool) -> None:
        self._point, self._hessian, self._convex = point, hessian, convex
        self._kkt.load(hessian, point.jacobian)
        self._bound_gaps = np.concatenate(
            [(point.x - self._problem.lower)[self._below], (self._problem.upper - point.x)[self._above]]
        )

    def _pair_up(self, penalty: Penalty) -> None:
        """List the finite limits: lower bounds, upper bounds, floors, caps."""
        n, m = self._point.x.size, penalty.floor.size
        self._floored = np.flatnonzero(penalty.floor > -np.inf)
        capped = np.arange(0 if penalty.cap is None else m)
        groups = self._below, self._above, n + self._floored, n + capped
        self._owner = np.concatenate(groups)
        self._sign = np.repeat([1.0, -1.0, 1.0, -1.0], [group.size for group in groups])

    def _start(self, penalty: Penalty) -> tuple[Array, Array, Array]:
        """Return u, the gaps and the forces to start from, and set each gap's value at u = 0."""
        point, bounds = self._point, self._bounds
        if cold := self._state is None:
            self._pair_up(penalty)
        caps = [] if penalty.cap is None else [penalty.cap]
        self._reach = np.concatenate([self._bound_gaps, -penalty.floor[self._floored], *caps])
        multipliers = penalty.centre if cold else self._state[0]
        if caps:
            multipliers = np.minimum(np.maximum(multipliers, penalty.floor), penalty.cap)
        u = np.concatenate([np.zeros(point.x.size), multipliers])
        gaps = np.maximum(self._reach + self._sign * u[self._owner], LEAST_GAP)
        if cold:
            forces = np.zeros(gaps.size)
            forces[bounds:] = (self._sign[bounds:] * point.rows[self._owner[bounds:] - point.x.size])
            return u, *_lifted(gaps, forces.clip(0), max(penalty.mu, min(1.0, 1e3 * penalty.mu)))
        return u, np.maximum(gaps, np.minimum(self._state[1], 1e-14)), self._state[2]

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        point, bounds, n = self._point, self._bounds, self._point.x.size
        u, gaps, forces = self._start(penalty)
        self._first = u[n:].copy(), gaps, forces
        owner, sign, mu = self._owner, self._sign, penalty.mu
        self.shift = max(damping, 0.0 if self._convex else LEAST_SHIFT / point.size)
        bent, rows, weights = np.zeros(n), point.rows, np.ones(gaps.size)
        unsolved, rate, lifts = 1.0, PATH_RATE, 0
        for _ in range(NEWTON_STEPS):
            if penalty.weight is not None:
                weights[bounds:] = np.tile(penalty.weight(gaps[bounds:]), 2)
            mean = float(gaps.dot(forces)) / (weights.sum() or 1.0)
            level = max(mu, rate * mean)
            ratios = forces / gaps
            stiffness = np.bincount(owner, ratios, u.size)
            if not self._factorise(stiffness[:n], stiffness[n:] + penalty.delta):
                return None
            drift = self._reach + sign * u[owner] - gaps
            aims = level * weights / gaps - ratios * drift
            rhs = np.bincount(owner, sign * aims, u.size).astype(float, copy=False)
            rhs[:n] -= point.gradient + bent + self.shift * u[:n] - point.transposed.dot(u[n:])
            rhs[n:] -= rows + penalty.delta * (u[n:] - penalty.centre)
            move = self._kkt.solve(rhs)
            move[n:] *= -1
            along = sign * move[owner]
            gap_moves, force_moves = along + drift, aims - forces - ratios * along
            gap_rates, force_rates = gap_moves / gaps, force_moves / forces
            primal = _longest(gap_rates[:bounds], force_rates[bounds:])
            dual = _longest(force_rates[:bounds], gap_rates[bounds:])
            u[:n] += primal * move[:n]
            u[n:] += dual * move[n:]
            gap_moves[:bounds] *= primal
            gap_moves[bounds:] *= dual
            force_moves[:bounds] *= dual
            force_moves[bounds:] *= primal
            gaps, forces = gaps + gap_moves, forces + force_moves
            bent, rows = self._hessian.dot(u[:n]), point.rows + point.jacobian.dot(u[:n])
            shorter = min(primal, dual)
            unsolved *= 1 - shorter
            COUNT[0] += 1
            if DEBUG: print(f"      lev={level:.1e} p={primal:.2g} d={dual:.2g} len={largest(u[:n]):.2g} shift={self.shift:.1e} maxprod={largest(gaps*forces):.1e} w={largest(u[n:]):.1e}")
            if not largest(u[:n]) < 2 * radius:
                break
            if unsolved <= UNSOLVED and largest(gaps * forces / np.maximum(weights, 1)) <= OFF_CENTRE * mu:
                break
            rate = max(PATH_RATE * (1 - shorter + 0.01), (1 - shorter) ** 2 / 2)
            if shorter < JAMMED and lifts < LIFTS and mean < 1e-2:
                lifts += 1
                gaps, forces = _lifted(gaps, forces, max(100 * mean, 1e-2 * mean**0.5))
                unsolved = 1.0
        self._latest = u[n:], gaps, forces
        direction = u[:n]
        pushes = np.bincount(owner, sign * forces, u.size)
        multipliers = np.maximum(u[n:], penalty.floor)
        return Step(
            direction,
            multipliers,
            largest(direction),
            float(point.gradient.dot(direction)),
            float((bent + self.shift * direction).dot(direction)),
            largest(point.gradient - point.transposed.dot(multipliers) - pushes[:n]),
            rows,
            pushes[n:],
            (np.maximum(self._bound_gaps, np.minimum(self._first[1][:bounds], 1e-14)), gaps[:bounds]),
            mu,
        )

    def _factorise(self, primal: Array, dual: Array) -> bool:
        """Factorise, raising the shift until the inertia is that of a minimum."""
        while not self._kkt.factorise(primal + self.shift, dual):
            COUNT[1] += 1
            first = self._last_shift / SHIFT_DECAY or FIRST_SHIFT
            self.shift = first if self.shift < first / 2 else SHIFT_GROWTH * self.shift
            if self.shift > MOST_SHIFT:
                return False
        return True

    def correction(self, error: Array) -> Array:
        n = self._point.x.size
        return self._kkt.solve(np.concatenate([np.zeros(n), -error]))[:n]

    def advance(self, share: float) -> None:
        multipliers, gaps, forces = (
            (1 - share) * first + share * latest
            for first, latest in zip(self._first, self._latest, strict=True)
        )
        self._state = multipliers, gaps, forces
        if self.shift > LEAST_SHIFT:
            self._last_shift = self.shift

LIFTS = 2
DEBUG = 0
COUNT = [0, 0]

def _longest(*rates: Array) -> float:
    """Return the longest share of a step, at most 1, that keeps some quantities positive."""
    fastest = -min(np.minimum.reduce(rate, initial=0.0) for rate in rates)
    return 1.0 if fastest <= TO_BOUNDARY else TO_BOUNDARY / float(fastest)


def _lifted(gaps: Array, forces: Array, level: float) -> tuple[Array, Array]:
    """Raise the smaller of each gap and its force until their product reaches `level`."""
    least = level / np.maximum(np.maximum(gaps, forces), level**0.5)
    return np.maximum(gaps, least), np.maximum(forces, least)
