"""Minimise a dense model with a piecewise quadratic penalty exactly, by finding its active set.

With ``u = (d, w)`` the minimiser solves a complementarity problem on a box: each entry of

    F(u) = [B, -J.T; J, delta] @ u + (g, r - delta * centre)

is zero, or its entry of u is at the limit that F pushes it against. Given the entries at their
limits this is one linear system, and the last step's set is usually right.
"""

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrs, dpotrf

from .._linalg.arrays import largest
from .._linalg.least_distance import least_distance
from .._types import Array, Indices, Mask
from .model import FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT, SHIFT_DECAY, SHIFT_GROWTH, Penalty, Step
from .scaling import Point

GUESSES = 4  # swaps of the active set, before the slower method that cannot cycle
SETTLED = 1e-11  # a sign that is wrong by less is rounding at a degenerate row
STIFFNESS = 1e3  # of held rows relative to B, in the test for convexity along them


class ActiveSetSolver:
    """A `ModelSolver` for dense models with ``mu = 0`` and no cap on the multipliers."""

    def __init__(self, lower: Array, upper: Array, floor: Array) -> None:
        self._lower, self._upper = lower, upper
        self._n = n = lower.size
        size = n + floor.size
        self._matrix, self._offset = np.zeros((size, size)), np.zeros(size)
        diagonal = self._matrix.ravel()[:: size + 1]
        self._primal_diagonal, self._dual_diagonal = diagonal[:n], diagonal[n:]
        self._least, self._most = np.concatenate([lower, floor]), np.concatenate([upper, floor])
        self._most[n:] = np.inf
        self._has_bounds = np.count_nonzero((lower > -np.inf) | (upper < np.inf)) > 0
        self._is_equality = floor < 0
        self._at_least: Mask | None = None
        self._at_most: Mask
        self._free: Indices = np.zeros(0, dtype=int)
        self.shift = self._last_shift = 0.0

    def load(self, point: Point, hessian: Array, convex: bool) -> None:
        n = self._n
        self._point, self._hessian, self._convex = point, hessian, convex
        self._matrix[:n, :n] = hessian
        self._matrix[n:, :n] = point.jacobian
        np.negative(point.transposed, out=self._matrix[:n, n:])
        self._offset[:n] = point.gradient
        self.shift = 0.0
        if self._has_bounds:
            np.subtract(self._lower, point.x, out=self._least[:n])
            np.subtract(self._upper, point.x, out=self._most[:n])
        if self._at_least is None:
            self._at_least, self._at_most = self._least == 0, self._most == 0
            self._at_least[n:] &= point.rows > SETTLED

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        n, point = self._n, self._point
        self._dual_diagonal[:] = penalty.delta
        np.subtract(point.rows, penalty.delta * penalty.centre, out=self._offset[n:])
        if self._convex:
            self._set_shift(damping)
            solution = self._swap_sets(GUESSES)
            if solution is None:
                solution = self._search_sets(self._matrix[:n, :n], point.gradient, penalty)
        else:
            solution = self._minimise_indefinite(penalty, max(damping, LEAST_SHIFT / point.size))
        if solution is None:
            return None
        direction, multipliers = solution[:n], solution[n:]
        bent = self._matrix[:n, :n].dot(direction)
        return Step(
            direction,
            multipliers,
            largest(direction),
            float(point.gradient.dot(direction)),
            float(bent.dot(direction)),
            largest(bent),
            self._forces[n:],
            (penalty.centre - multipliers) * penalty.delta,
        )

    def correction(self, error: Array) -> Array:
        change = np.zeros(self._offset.size)
        if self._free.size:
            rhs = np.concatenate([change[: self._n], -error])[self._free]
            change[self._free] = dgetrs(self._factors, self._pivots, rhs)[0]
        return change[: self._n]

    def advance(self, share: float) -> None:
        """The active set is all that carries over, and it is kept whole."""

    def _set_shift(self, shift: float) -> None:
        if shift != self.shift:
            self.shift = shift
            self._primal_diagonal[:] = self._hessian.diagonal() + shift

    def _swap_sets(self, guesses: int) -> Array | None:
        """Solve on the guessed set, and swap every entry that disagrees, a few times."""
        matrix, offset, least, most = self._matrix, self._offset, self._least, self._most
        at_least, at_most = self._at_least, self._at_most
        for _ in range(guesses):
            solution = np.zeros(offset.size)
            free = (~(at_least | at_most)).nonzero()[0]
            forces = offset
            if self._has_bounds:
                np.copyto(solution, least, where=at_least)
                np.copyto(solution, most, where=at_most)
                forces = matrix.dot(solution) + offset
            if free.size:
                block = matrix.take(free, 0).take(free, 1)
                factors, pivots, found, singular = dgesv(block, forces[free], 1, 1)
                if singular:
                    return None
                solution[free] = -found
                self._factors, self._pivots = factors, pivots
            self._free = free
            self._forces = forces = matrix.dot(solution) + offset
            forces[free] = 0.0
            trial = solution - forces
            allowed = np.minimum(np.maximum(trial, least), most)
            if largest(allowed - solution) <= SETTLED:
                self._at_least, self._at_most = at_least, at_most
                return allowed
            at_least, at_most = trial < least, trial > most
        return None

    def _search_sets(self, hessian: Array, gradient: Array, penalty: Penalty) -> Array | None:
        """Find the active set of a convex model by its dual, then solve on it accurately."""
        n, m = self._n, self._is_equality.size
        factor, indefinite = dpotrf(hessian, 1)
        if indefinite:
            return None
        least, most = self._least[:n], self._most[:n]
        below, above = (least > -np.inf).nonzero()[0], (most < np.inf).nonzero()[0]
        identity = np.eye(n)
        normals = np.concatenate([self._point.jacobian, identity[below], -identity[above]])
        values = np.concatenate([self._offset[n:], -least[below], most[above]])
        is_equality = np.zeros(values.size, dtype=bool)
        is_equality[:m] = self._is_equality
        give = np.full(m, penalty.delta**0.5)
        found = least_distance(factor, gradient, normals, values, give, is_equality)
        if found is None:
            return None
        direction, multipliers = found
        active = multipliers > 0
        self._at_least, self._at_most = np.zeros((2, n + m), dtype=bool)
        self._at_least[below], self._at_most[above] = np.split(active[m:], [below.size])
        self._at_least[n:] = ~(active[:m] | self._is_equality)
        solution = self._swap_sets(2)
        if solution is None:  # a degenerate set: the dual's own answer has to do
            direction = np.where(self._at_least[:n], least, np.where(self._at_most[:n], most, direction))
            solution = np.concatenate([direction.clip(least, most), multipliers[:m]])
            self._forces = np.maximum(self._matrix.dot(solution) + self._offset, 0) * self._at_least
        return solution

    def _minimise_indefinite(self, penalty: Penalty, least_shift: float) -> Array | None:
        """Shift B only as far as the active set needs, if such a set can be found."""
        n, point = self._n, self._point
        solution = self._minimise_on_face(least_shift)
        if solution is not None:
            return solution
        normals = point.jacobian[self._is_equality]
        stiffness = self._stiffness()
        stiffened = self._hessian + stiffness * normals.T.dot(normals)
        shift = self._convexifying_shift(stiffened, least_shift)
        self._set_shift(shift)
        gradient = point.gradient + stiffness * point.rows[self._is_equality].dot(normals)
        solution = self._search_sets(stiffened + shift * np.eye(n), gradient, penalty)
        if solution is None or shift == least_shift:
            return solution
        kept = dict(vars(self))
        better = self._minimise_on_face(least_shift)
        if better is None:
            self._set_shift(shift)
            vars(self).update(kept)
        return solution if better is None else better

    def _minimise_on_face(self, least_shift: float) -> Array | None:
        guess = self._at_least, self._at_most
        self._set_shift(self._convexifying_shift(self._face_hessian(), least_shift))
        solution = self._swap_sets(GUESSES)
        if solution is None or self._at_least is guess[0]:
            return solution
        face = self._face_hessian()
        if not dpotrf(face + self.shift * np.eye(len(face)), 1)[1]:
            return solution
        self._at_least, self._at_most = guess
        return None

    def _stiffness(self) -> float:
        return STIFFNESS * max(largest(self._hessian.ravel()), 1e-6)

    def _face_hessian(self) -> Array:
        """Return a matrix that is positive definite when B is so along the active set."""
        n = self._n
        normals = self._point.jacobian[~self._at_least[n:]]
        face = self._hessian + self._stiffness() * normals.T.dot(normals)
        if not self._has_bounds:
            return face
        free = (~(self._at_least[:n] | self._at_most[:n])).nonzero()[0]
        return face.take(free, 0).take(free, 1)

    def _convexifying_shift(self, matrix: Array, shift: float) -> float:
        identity = np.eye(len(matrix))
        if not dpotrf(matrix + shift * identity, 1)[1]:
            return shift
        shift = max(2 * shift, self._last_shift / SHIFT_DECAY or FIRST_SHIFT)
        while dpotrf(matrix + shift * identity, 1)[1] and shift < MOST_SHIFT:
            shift *= SHIFT_GROWTH
        self._last_shift = shift
        return shift
