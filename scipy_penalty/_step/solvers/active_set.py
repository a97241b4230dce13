"""Minimise a dense model with a piecewise quadratic penalty exactly, by finding its active set.

With ``u = (d, w)`` the minimiser solves a complementarity problem on a box: each entry of

    forces(u) = [B, -J.T; J, delta] @ u + (g, r - delta * centre)

is zero, or its entry of u is at the limit that it is pushed against. Given the entries at their
limits this is one linear system, and the last step's set is usually right.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dgemv, dscal
from scipy.linalg.lapack import dgesv, dgetrs, dpotrf

from ..._linalg.arrays import largest
from ..._linalg.least_distance import least_distance
from ..._types import Array, Indices, Mask
from ..model import FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT, SHIFT_DECAY, SHIFT_GROWTH, Penalty, Step
from ..scaling import Point

GUESSES = 4  # swaps of the active set, before the slower method that cannot cycle
SETTLED = 1e-11  # a sign that is wrong by less is rounding at a degenerate row
STIFFNESS = 1e3  # of held rows relative to B, in the test for convexity along them


class _Face:
    """The entries of u that are at their least or their most; the others are free."""

    __slots__ = "at_least", "at_most", "factors", "free", "held", "pivots"

    def __init__(self, at_least: Mask, at_most: Mask) -> None:
        self.at_least, self.at_most = at_least, at_most
        self.held = at_least | at_most
        self.free = (~self.held).nonzero()[0]
        self.factors: Array | None = None
        self.pivots: Array


class ActiveSetSolver:
    """A `ModelSolver` for dense models with ``mu = 0`` and no cap on the multipliers."""

    def __init__(self, lower: Array, upper: Array, floor: Array) -> None:
        self._lower, self._upper = lower, upper
        self._n = n = lower.size
        size = n + floor.size
        # The blocks are views, made once: slicing costs as much as arithmetic on small arrays.
        self._transpose = np.zeros((size, size))
        self._matrix = matrix = self._transpose.T
        self._blocks = matrix[:n, :n], matrix[n:, :n], matrix[:n, n:]
        diagonal = self._transpose.ravel()[:: size + 1]
        self._primal_diagonal, self._dual_diagonal = diagonal[:n], diagonal[n:]
        self._offset, self._least, self._most = np.empty(size), np.empty(size), np.empty(size)
        self._gradient, self._rows = self._offset[:n], self._offset[n:]
        self._below, self._above = self._least[:n], self._most[:n]
        self._below[...], self._above[...] = lower, upper
        self._least[n:], self._most[n:] = floor, np.inf
        self._forces = np.zeros(size)
        self._is_equality = np.isinf(floor)
        self._equalities = int(np.count_nonzero(self._is_equality))
        self._has_upper = upper.item(upper.argmin()) < np.inf
        self._has_bounds = self._has_upper or lower.item(lower.argmax()) > -np.inf
        self._has_limits = self._has_bounds or self._equalities < floor.size
        self._face: _Face = None  # type: ignore[assignment]  # guessed at the first point
        self.shift = self._last_shift = self._delta = 0.0

    def load(self, point: Point, hessian: Array, convex: bool) -> None:
        self._point, self._hessian, self._convex, self.shift = point, hessian, convex, 0.0
        curvature, normals, opposites = self._blocks
        curvature[...], normals[...], self._gradient[...] = hessian, point.jacobian, point.gradient
        np.negative(point.transposed, opposites)
        if self._has_bounds:
            np.subtract(self._lower, point.x, self._below)
        if self._has_upper:
            np.subtract(self._upper, point.x, self._above)
        if self._face is None:
            at_least = np.logical_not(self._least)
            at_least[self._n :] &= point.rows > SETTLED
            self._face = _Face(at_least, np.logical_not(self._most))

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        n, point, delta, centre = self._n, self._point, penalty.delta, penalty.centre
        if delta != self._delta:
            self._dual_diagonal[...] = self._delta = delta
        if centre.size:
            self._rows[...] = point.rows
            daxpy(centre, self._rows, centre.size, -delta)
        if self._convex:
            self._set_shift(damping)
            solution = self._swap_faces(GUESSES)
            if solution is None:
                solution = self._search_faces(self._blocks[0], point.gradient, delta)
        else:
            solution = self._minimise_indefinite(delta, max(damping, LEAST_SHIFT / point.size))
        if solution is None:
            return None
        direction, multipliers = solution[:n], solution[n:]
        bent = self._blocks[0].dot(direction) if self.shift else self._hessian.dot(direction)
        return Step(
            direction,
            multipliers,
            largest(direction),
            ddot(point.gradient, direction),
            ddot(bent, direction),
            largest(bent),
            self._forces[n:],
            dscal(delta, centre - multipliers) if centre.size else centre,
        )

    def correction(self, error: Array) -> Array:
        face, change = self._face, np.zeros(self._offset.size)
        if face.factors is not None:
            np.negative(error, change[self._n :])
            change[face.free] = dgetrs(face.factors, face.pivots, change[face.free])[0]
            change[face.held] = 0.0
        return change[: self._n]

    def advance(self, share: float) -> None:
        """The face is all that carries over, and it is kept whole."""

    def _set_shift(self, shift: float) -> None:
        if shift != self.shift:
            self.shift = shift
            self._primal_diagonal[...] = self._hessian.diagonal() + shift

    def _swap_faces(self, guesses: int) -> Array | None:
        """Solve on the guessed face, and swap every entry that disagrees, a few times."""
        face, least, most = self._face, self._least, self._most
        for _ in range(guesses):
            solution = self._solve_on(face)
            if solution is None or not self._has_limits:
                return solution
            self._forces = forces = dgemv(1.0, self._matrix, solution, 1.0, self._offset)
            forces[face.free] = 0.0
            trial = solution - forces
            allowed = np.maximum(trial, least)
            if self._has_upper:
                allowed = np.minimum(allowed, most)
            if largest(allowed - solution) <= SETTLED:
                self._face = face
                return allowed
            face = _Face(trial < least, trial > most)
            if face.free.size > 2 * face.free.searchsorted(self._n):
                break  # it holds more rows than it can meet, so swaps from it would be noise
        return None

    def _solve_on(self, face: _Face) -> Array | None:
        """Return the u with no force on its free entries, and keep the factors on the face."""
        offset, free = self._offset, face.free
        if free.size == offset.size:
            face.factors, face.pivots, solution, singular = dgesv(self._matrix, -offset, 0, 1)
        else:
            solution = np.zeros(offset.size)
            if self._has_bounds:
                np.putmask(solution, face.at_least, self._least)
                if self._has_upper:
                    np.putmask(solution, face.at_most, self._most)
                offset = dgemv(1.0, self._matrix, solution, 1.0, offset)
            if not free.size:
                return solution
            block = self._transpose.take(free, 0).take(free, 1).T
            rhs = dscal(-1.0, offset[free])
            face.factors, face.pivots, solution[free], singular = dgesv(block, rhs, 1, 1)
        if singular:
            face.factors = None
            return None
        return solution

    def _search_faces(self, hessian: Array, gradient: Array, delta: float) -> Array | None:
        """Find the face of a convex model by its dual, then solve on it accurately."""
        n, m = self._n, self._rows.size
        factor, indefinite = dpotrf(hessian, 1)
        if indefinite:
            return None
        order, below, above, walls = self._dual_layout
        normals, values = self._point.jacobian.take(order, 0), self._rows[order]
        if self._has_bounds:
            normals = np.concatenate([normals, walls])
            values = np.concatenate([values, -self._below[below], self._above[above]])
        found = least_distance(factor, gradient, normals, values, delta**0.5, self._equalities, m)
        if found is None:
            return None
        direction, weights = found
        multipliers, active = np.empty(m), weights.astype(bool)
        multipliers[order] = weights[:m]
        at_least, at_most = np.zeros(n + m, dtype=bool), np.zeros(n + m, dtype=bool)
        at_least[n:] = multipliers == self._least[n:]
        at_least[below], at_most[above] = active[m : m + below.size], active[m + below.size :]
        self._face = _Face(at_least, at_most)
        solution = self._swap_faces(2)
        if solution is None:  # a degenerate face: the dual's own answer has to do
            solution = np.concatenate([direction, multipliers]).clip(self._least, self._most)
            solution = np.where(at_least, self._least, np.where(at_most, self._most, solution))
            self._forces = np.maximum(self._matrix.dot(solution) + self._offset, 0.0) * at_least
        return solution

    @cached_property
    def _dual_layout(self) -> tuple[Indices, Indices, Indices, Array]:
        """The rows with the equalities first; the variables with bounds; the bounds' normals."""
        below, above = np.isfinite(self._lower).nonzero()[0], np.isfinite(self._upper).nonzero()[0]
        walls = np.zeros((below.size + above.size, self._n))
        numbers = np.arange(len(walls))
        walls[numbers[: below.size], below], walls[numbers[below.size :], above] = 1.0, -1.0
        return self._least[self._n :].argsort(kind="stable"), below, above, walls

    def _minimise_indefinite(self, delta: float, least_shift: float) -> Array | None:
        """Shift B only as far as the final face needs, if such a face can be found."""
        solution = self._minimise_on_face(least_shift)
        if solution is not None:
            return solution
        point, stiffness = self._point, self._stiffness()
        normals = point.jacobian[self._is_equality]
        stiffened = self._hessian + stiffness * normals.T.dot(normals)
        shift = self._convexify(stiffened, least_shift)
        self._set_shift(shift)
        gradient = point.gradient + stiffness * point.rows[self._is_equality].dot(normals)
        solution = self._search_faces(stiffened, gradient, delta)
        if solution is None or shift == least_shift:
            return solution
        face, forces = self._face, self._forces
        self._face = _Face(face.at_least, face.at_most)  # a copy, to spare the factors
        if (better := self._minimise_on_face(least_shift)) is not None:
            return better
        self._face, self._forces = face, forces
        self._set_shift(shift)
        return solution

    def _minimise_on_face(self, least_shift: float) -> Array | None:
        guess = self._face
        self._set_shift(self._convexify(self._face_hessian(), least_shift))
        solution = self._swap_faces(GUESSES)
        if solution is None or self._face is guess:
            return solution
        if _is_definite(self._face_hessian(), self.shift):
            return solution
        self._face = guess
        return None

    def _stiffness(self) -> float:
        return STIFFNESS * max(largest(self._hessian.ravel()), 1e-6)

    def _face_hessian(self) -> Array:
        """Return a matrix that is positive definite when B is so along the face."""
        n, free = self._n, self._face.free
        variables = free[: (split := free.searchsorted(n))]
        normals = self._point.jacobian.take(free[split:] - n, 0)
        face = self._hessian + self._stiffness() * normals.T.dot(normals)
        return face if split == n else face.take(variables, 0).take(variables, 1)

    def _convexify(self, matrix: Array, shift: float) -> float:
        """Add to the diagonal, in place, until the matrix is positive definite. Return the sum."""
        added = 0.0
        while not _is_definite(matrix, shift - added) and shift < MOST_SHIFT:
            first = max(2 * shift, self._last_shift / SHIFT_DECAY or FIRST_SHIFT)
            added, shift = shift, SHIFT_GROWTH * shift if added else first
        if added:
            self._last_shift = shift
        return shift


def _is_definite(matrix: Array, shift: float) -> bool:
    """Add a shift to the diagonal of a contiguous matrix, in place, and test it."""
    matrix.ravel("K")[:: len(matrix) + 1] += shift
    return not dpotrf(matrix, 1)[1]
