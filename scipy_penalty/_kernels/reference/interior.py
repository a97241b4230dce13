"""Minimise a model with a smooth penalty, by primal-dual Newton steps.

With ``u = (d, w)``, every finite limit on an entry of u has a gap and a force. The minimiser has

    [B, -J.T; J, delta] @ u + (g, r - delta * centre) = the sum of the signed forces,

and ``gap * force = mu * weight``. For a bound these are its slack and multiplier; for a row, its
multiplier and slack. The Newton matrix is quasi-definite, so dependent rows need no special case.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._types import Array
from ..shifts import FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT, SHIFT_DECAY, SHIFT_GROWTH
from .arrays import clipped, dot, greatest, largest

NEWTON_STEPS = 25
TO_BOUNDARY = 0.995  # gaps and forces keep at least the rest of their size in one step
PATH_RATE = 0.05  # how fast the products fall towards mu, at first
OFF_CENTRE = 10.0  # products within this factor of mu count as converged
UNSOLVED = 0.1  # as does this share of the linear residuals
JAMMED = 0.1  # a shorter step means that the warm start lies too near the wrong limits
RECENTRINGS = 2  # times that one solve may back away from them
NEAR_LIMITS = 1e-2  # a mean product above this is too far from them to have jammed
ROUNDED_GAP = 1e-14  # a gap below this is known only from the last step, not from x
MANY_LIMITS = 2000  # with fewer, a corrector saves too few factorisations to pay for its solve
# Among so many, a few products always fall slowly. Below both of these they may be left.
SHARP, NEGLIGIBLE = 1e-11, 1e-7  # the second is relative to the largest |g x|
NEARLY = 0.9  # of a step: as good as all of it


class NewtonMatrix(Protocol):
    """``[H + P, J.T; J, -D]``, with P and D diagonal."""

    def load(self, hessian: Any, jacobian: Any) -> None:
        """Set H and J."""

    def factorise(self, primal: Array, dual: Array) -> bool:
        """Factorise with these diagonals. Return whether the inertia is that of a minimum."""

    def solve(self, rhs: Array, roughly: bool = False) -> Array:
        """Return the solution for one right-hand side; `roughly` allows it to go unrefined."""

    def times(self, direction: Array) -> tuple[Array, Array]:
        """Return ``H @ direction`` and ``J @ direction``."""

    def transposed_times(self, multipliers: Array) -> Array:
        """Return ``J.T @ multipliers``."""


class _Move(NamedTuple):
    """A Newton step, and the shares of it that the primal and the dual unknowns can take."""

    u: Array
    gaps: Array
    forces: Array
    primal: float
    dual: float

    @property
    def share(self) -> float:
        return min(self.primal, self.dual)


class Interior:
    """Minimises one problem's models, each from the multipliers and forces that the last one left.

    A `penalty` has the attributes of `Penalty` in `_step/model.py`.

    Attributes
    ----------
    shift : float
        The multiple of the identity that the latest solve added to B.
    """

    def __init__(self, lower: Array, upper: Array, kkt: NewtonMatrix) -> None:
        self._lower, self._upper, self._kkt, self._n = lower, upper, kkt, lower.size
        self._below, self._above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self._bounds = self._below.size + self._above.size  # their pairs come first
        self._state: tuple[Array, ...] | None = None  # multipliers, gaps and forces
        self.shift = self._last_shift = 0.0

    def load(self, x: Array, gradient: Array, rows: Array, jacobian: Any, hessian: Any) -> None:
        """Build the model at a point."""
        self._gradient, self._rows = gradient, rows
        self._kkt.load(hessian, jacobian)
        below, above = x - self._lower, self._upper - x
        self._bound_gaps = np.concatenate([below[self._below], above[self._above]])
        self._negligible = min(SHARP, NEGLIGIBLE * largest(gradient * x))

    def minimise(self, penalty: Any, shift: float, radius: float) -> tuple[Any, ...] | None:
        """Minimise with at least this shift, or stop well beyond `radius`.

        Return None if that fails, and else the fields of a `Step`, from `direction` to `mu`.
        """
        self._start(penalty)
        self.shift, mu = shift, penalty.mu
        weights, bounds = np.ones(self._gaps.size), self._bounds
        enough = max(OFF_CENTRE * mu, self._negligible * (weights.size >= MANY_LIMITS))
        unsolved, rate, recentrings = 1.0, PATH_RATE, 0
        for _ in range(NEWTON_STEPS):
            if penalty.weight is not None:
                weights[bounds:].reshape(2, -1)[:] = penalty.weight(
                    *self._gaps[bounds:].reshape(2, -1)
                )
            mean = dot(self._gaps, self._forces) / float(weights.sum() or 1.0)
            move = self._newton_step(penalty, max(mu, rate * mean) * weights, mean)
            if move is None:
                return None
            self._take(move)
            unsolved *= 1 - move.share
            if not largest(self._u[: self._n]) < 2 * radius:
                break
            worst = largest(self._gaps * self._forces / np.maximum(weights, 1.0))
            if unsolved <= UNSOLVED and worst <= enough:
                break
            rate = max(PATH_RATE * (1.01 - move.share), (1 - move.share) ** 2 / 2)
            if move.share < JAMMED and recentrings < RECENTRINGS and mean < NEAR_LIMITS:
                self._recentre(max(100 * mean, 1e-2 * np.sqrt(mean)))
                unsolved, recentrings = 1.0, recentrings + 1
        return self._step(penalty)

    def correction(self, error: Array) -> Array:
        """Return the change in d that makes up for an error in the rows."""
        return self._kkt.solve(np.concatenate([np.zeros(self._n), -error]))[: self._n]

    def advance(self, share: float) -> None:
        """Note that this share of the latest step was taken."""
        latest = self._u[self._n :], self._gaps, self._forces
        pairs = zip(self._first, latest, strict=True)
        self._state = latest if share == 1 else tuple((1 - share) * a + share * b for a, b in pairs)
        if self.shift > LEAST_SHIFT:
            self._last_shift = self.shift

    def _pair_up(self, penalty: Any) -> None:
        """List the finite limits: lower bounds, upper bounds, floors, caps."""
        self._floored = np.flatnonzero(penalty.floor > -np.inf)
        capped = np.arange(0 if penalty.cap is None else penalty.floor.size)
        groups = self._below, self._above, self._n + self._floored, self._n + capped
        self._owner = np.concatenate(groups)
        self._sign = np.repeat([1.0, -1.0, 1.0, -1.0], [group.size for group in groups])

    def _start(self, penalty: Any) -> None:
        """Begin at d = 0, with the multipliers and forces that the last step left."""
        still = np.zeros(self._n)
        if self._state is None:
            self._pair_up(penalty)
        caps = [] if penalty.cap is None else [penalty.cap]
        self._reach = np.concatenate([self._bound_gaps, -penalty.floor[self._floored], *caps])
        multipliers = penalty.centre if self._state is None else self._state[0]
        if caps:
            multipliers = clipped(multipliers, penalty.floor, penalty.cap)
        self._u = np.concatenate([still, multipliers])
        self._bent, self._row_changes = still, np.zeros(multipliers.size)
        gaps = self._reach + self._sign * self._u[self._owner]
        if self._state is None:
            pushes = self._sign * np.concatenate([still, self._rows])[self._owner]
            self._gaps, self._forces = np.maximum(gaps, 0.0), np.maximum(pushes, 0.0)
            self._recentre(max(penalty.mu, min(1.0, 1e3 * penalty.mu)))
        else:
            self._gaps = np.maximum(gaps, np.minimum(self._state[1], ROUNDED_GAP))
            self._forces = self._state[2]
        self._first = multipliers, self._gaps, self._forces

    def _newton_step(self, penalty: Any, products: Array, mean: float) -> _Move | None:
        """Return the move towards these products of gap and force."""
        direction, multipliers = self._u[: self._n], self._u[self._n :]
        stiffness = self._totals(self._forces / self._gaps)
        if not self._factorise(stiffness[: self._n], stiffness[self._n :] + penalty.delta):
            return None
        slopes = self._gradient + self._bent + self.shift * direction
        rows = self._rows + self._row_changes + penalty.delta * (multipliers - penalty.centre)
        residual = np.concatenate([slopes - self._kkt.transposed_times(multipliers), rows])
        are_many, is_far = products.size >= MANY_LIMITS, mean > OFF_CENTRE * penalty.mu
        move = self._towards(products, residual, roughly=are_many and is_far)
        if not are_many or move.share <= JAMMED or (move.share >= NEARLY and not is_far):
            return move
        # Mehrotra's (1992) corrector puts back the second-order term of each product.
        corrected = self._towards(products - move.gaps * move.forces, residual, roughly=False)
        return corrected if corrected.share > NEARLY * move.share else move

    def _towards(self, products: Array, residual: Array, roughly: bool) -> _Move:
        owner, sign, bounds = self._owner, self._sign, self._bounds
        gaps, forces, ratios = self._gaps, self._forces, self._forces / self._gaps
        drift = self._reach + sign * self._u[owner] - gaps  # what recentring left to be mended
        aims = products / gaps - ratios * drift
        move = self._kkt.solve(self._totals(sign * aims) - residual, roughly)
        move[self._n :] *= -1
        along = sign * move[owner]
        gap_moves, force_moves = along + drift, aims - forces - ratios * along
        gap_falls, force_falls = -gap_moves / gaps, -force_moves / forces
        primal = _longest(gap_falls[:bounds], force_falls[bounds:])
        dual = _longest(force_falls[:bounds], gap_falls[bounds:])
        return _Move(move, gap_moves, force_moves, primal, dual)

    def _take(self, move: _Move) -> None:
        n, bounds = self._n, self._bounds
        for primal in move.u[:n], move.gaps[:bounds], move.forces[bounds:]:
            primal *= move.primal
        for dual in move.u[n:], move.gaps[bounds:], move.forces[:bounds]:
            dual *= move.dual
        self._u += move.u
        self._gaps, self._forces = self._gaps + move.gaps, self._forces + move.forces
        self._bent, self._row_changes = self._kkt.times(self._u[:n])

    def _totals(self, per_limit: Array) -> Array:
        """Return the sum over each entry's limits."""
        return np.bincount(self._owner, per_limit, self._u.size).astype(float, copy=False)

    def _factorise(self, primal: Array, dual: Array) -> bool:
        """Factorise, raising the shift until the inertia is that of a minimum."""
        while not self._kkt.factorise(primal + self.shift, dual):
            first = self._last_shift / SHIFT_DECAY or FIRST_SHIFT
            self.shift = first if self.shift < first / 2 else SHIFT_GROWTH * self.shift
            if not self.shift <= MOST_SHIFT:
                return False
        return True

    def _recentre(self, level: float) -> None:
        """Raise the smaller of each gap and its force until their product reaches `level`."""
        least = level / np.maximum(np.maximum(self._gaps, self._forces), np.sqrt(level))
        self._gaps, self._forces = np.maximum(self._gaps, least), np.maximum(self._forces, least)

    def _step(self, penalty: Any) -> tuple[Any, ...]:
        n, bounds, gradient = self._n, self._bounds, self._gradient
        direction, multipliers = self._u[:n], np.maximum(self._u[n:], penalty.floor)
        pushes = self._totals(self._sign * self._forces)
        before = np.maximum(self._bound_gaps, np.minimum(self._first[1][:bounds], ROUNDED_GAP))
        return (
            direction,
            multipliers,
            largest(direction),
            dot(gradient, direction),
            dot(self._bent + self.shift * direction, direction),
            largest(gradient - self._kkt.transposed_times(multipliers) - pushes[:n]),
            pushes[n:],
            self._rows + self._row_changes - pushes[n:],
            (before, self._gaps[:bounds]),
            penalty.mu,
        )


def _longest(*falls: Array) -> float:
    """Return the longest share of a step, at most 1, that these relative falls allow."""
    fastest = max(map(greatest, falls))
    return 1.0 if fastest <= TO_BOUNDARY else TO_BOUNDARY / fastest
