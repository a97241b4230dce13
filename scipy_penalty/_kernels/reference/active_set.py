"""Minimise a dense model with a piecewise quadratic penalty exactly, by finding its active set.

With ``u = (d, w)`` the minimiser solves a complementarity problem on a box: each entry of

    forces(u) = [B, -J.T; J, delta] @ u + (g, r - delta * centre)

is zero, or its entry of u is at the limit that it is pushed against. Given the entries at their
limits this is one linear system, and the last step's set is usually right.
"""

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrs, dpotrf

from ..._types import Array, Mask
from ..shifts import FIRST_SHIFT, MOST_SHIFT, SHIFT_DECAY, SHIFT_GROWTH
from .arrays import clipped, dot, largest
from .least_distance import least_distance

GUESSES = 4  # swaps of the active set, before the slower method that cannot cycle
SETTLED = 1e-11  # a sign that is wrong by less is rounding at a degenerate row
STIFFNESS = 1e3  # of held rows relative to B, in the test for convexity along them
FLAT = 1e-6  # the least size to assume for B in that test

Solution = tuple[Array, Array, float, float, float, float, Array, Array]


class _Face:
    """The entries of u that are at their least or their most; the others are free."""

    def __init__(self, at_least: Mask, at_most: Mask) -> None:
        self.at_least, self.at_most = at_least, at_most
        self.free = (~(at_least | at_most)).nonzero()[0]
        self.factors: tuple[Array, Array] | None = None  # of the latest system solved on it


class ActiveSet:
    """Minimises one problem's models, each from the face on which the last one ended.

    Attributes
    ----------
    shift : float
        The multiple of the identity that the latest solve added to B.
    """

    def __init__(self, lower: Array, upper: Array, floor: Array) -> None:
        self._lower, self._upper, self._n = lower, upper, lower.size
        self._is_equality = np.isinf(floor)
        self._least = np.concatenate([lower, floor])
        self._most = np.concatenate([upper, np.full(floor.size, np.inf)])
        self._matrix = np.zeros((self._least.size,) * 2)
        self._diagonal = self._matrix.ravel()[:: self._least.size + 1]
        self._face: _Face = None  # type: ignore[assignment]  # guessed at the first point
        self.shift = self._last_shift = 0.0

    def load(self, x: Array, gradient: Array, rows: Array, jacobian: Array, hessian: Array) -> None:
        """Build the model at a point."""
        n, matrix, self.shift = self._n, self._matrix, 0.0
        self._gradient, self._rows = gradient, rows
        self._jacobian, self._hessian = jacobian, hessian
        matrix[:n, :n], matrix[:n, n:], matrix[n:, :n] = hessian, -jacobian.T, jacobian
        self._least[:n], self._most[:n] = self._lower - x, self._upper - x
        if self._face is None:
            at_least = self._least == 0
            at_least[n:] &= rows > SETTLED
            self._face = _Face(at_least, self._most == 0)

    def minimise(self, centre: Array, delta: float, shift: float, convex: bool) -> Solution | None:
        """Minimise with at least this shift; `convex` promises a positive definite B.

        Returns
        -------
        d, w, max|d|, g @ d, d @ B @ d, max|B @ d|, the rows' slacks, and their misses
            Or None if no minimiser was found.
        """
        n = self._n
        self._diagonal[n:] = self._delta = delta
        self._offset = np.concatenate([self._gradient, self._rows - delta * centre])
        if convex:
            self._set_shift(shift)
            solution = self._swap_faces(GUESSES)
            if solution is None:
                solution = self._search_faces(self._matrix[:n, :n], self._gradient)
        else:
            solution = self._minimise_indefinite(shift)
        if solution is None:
            return None
        direction, multipliers = solution[:n], solution[n:]
        bent = self._matrix[:n, :n].dot(direction)
        return (
            direction,
            multipliers,
            largest(direction),
            dot(self._gradient, direction),
            dot(bent, direction),
            largest(bent),
            self._forces[n:],
            delta * (centre - multipliers),
        )

    def correction(self, error: Array) -> Array:
        """Return the change in d, on the same face, that makes up for an error in the rows."""
        face, change = self._face, np.zeros(self._least.size)
        if face.factors is not None:
            rhs = np.concatenate([np.zeros(self._n), -error])
            change[face.free] = dgetrs(*face.factors, rhs[face.free])[0]
        return change[: self._n]

    def _set_shift(self, shift: float) -> None:
        self.shift = shift
        self._diagonal[: self._n] = self._hessian.diagonal() + shift

    def _swap_faces(self, guesses: int) -> Array | None:
        """Solve on the guessed face, and swap every entry that disagrees, a few times."""
        face = self._face
        for _ in range(guesses):
            if (solution := self._solve_on(face)) is None:
                break
            forces = self._matrix.dot(solution) + self._offset
            forces[face.free] = 0.0
            trial = solution - forces
            allowed = clipped(trial, self._least, self._most)
            if largest(allowed - solution) <= SETTLED:
                self._face, self._forces = face, forces
                return allowed
            face = _Face(trial < self._least, trial > self._most)
            if face.free.size > 2 * face.free.searchsorted(self._n):
                break  # it holds more rows than it can meet, so swaps from it would be noise
        return None

    def _placed_on(self, face: _Face, free: Array | float) -> Array:
        return np.where(face.at_most, self._most, np.where(face.at_least, self._least, free))

    def _solve_on(self, face: _Face) -> Array | None:
        """Return the u with no force on its free entries, and keep the factors on the face."""
        solution, free = self._placed_on(face, 0.0), face.free
        if not free.size:
            return solution
        rows = self._matrix.take(free, 0)
        rhs = -(rows.dot(solution) + self._offset[free])
        factors, pivots, solution[free], singular = dgesv(rows.take(free, 1), rhs)
        face.factors = None if singular else (factors, pivots)
        return None if singular else solution

    def _search_faces(self, hessian: Array, gradient: Array) -> Array | None:
        """Find the face of a convex model by its dual, then solve on it accurately."""
        n, m, least, most = self._n, self._rows.size, self._least, self._most
        factor, indefinite = dpotrf(hessian, lower=True)
        if indefinite:
            return None
        order = least[n:].argsort(kind="stable")  # equalities first
        below, above = np.flatnonzero(least[:n] > -np.inf), np.flatnonzero(most[:n] < np.inf)
        walls = np.eye(n)
        normals = np.concatenate([self._jacobian[order], walls[below], -walls[above]])
        values = np.concatenate([self._offset[n:][order], -least[below], most[above]])
        equalities = int(np.count_nonzero(self._is_equality))
        face, give = self._face, self._delta**0.5
        held = ~face.at_least[n + order], face.at_least[below], face.at_most[above]
        guess = np.concatenate(held)
        if np.count_nonzero(guess) > n:  # more than a vertex holds, so most would have to leave
            guess[:] = False
        found = least_distance(factor, gradient, normals, values, give, equalities, m, guess)
        if found is None:
            return None
        dual, weights = np.concatenate([found[0], np.empty(m)]), found[1]
        dual[n + order] = weights[:m]
        at_least, at_most = np.zeros((2, n + m), dtype=bool)
        at_least[n:] = dual[n:] == least[n:]
        at_least[below], at_most[above] = weights[m : m + below.size], weights[m + below.size :]
        self._face = _Face(at_least, at_most)
        solution = self._swap_faces(2)
        if solution is None:  # a degenerate face: the dual's own answer has to do
            solution = self._placed_on(self._face, clipped(dual, least, most))
            self._forces = np.maximum(self._matrix.dot(solution) + self._offset, 0.0) * at_least
        return solution

    def _minimise_indefinite(self, least_shift: float) -> Array | None:
        """Shift B only as far as the final face needs, if such a face can be found."""
        if (solution := self._minimise_on_face(least_shift)) is not None:
            return solution
        normals, stiffness = self._jacobian[self._is_equality], self._stiffness()
        stiffened = self._hessian + stiffness * normals.T.dot(normals)
        gradient = self._gradient + stiffness * self._rows[self._is_equality].dot(normals)
        self._set_shift(shift := self._convexifying_shift(stiffened, least_shift))
        solution = self._search_faces(_shifted(stiffened, shift), gradient)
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
        self._set_shift(self._convexifying_shift(self._face_hessian(), least_shift))
        solution = self._swap_faces(GUESSES)
        if self._face is guess or _is_definite(self._face_hessian(), self.shift):
            return solution
        self._face = guess
        return None

    def _stiffness(self) -> float:
        return STIFFNESS * max(largest(self._hessian.ravel()), FLAT)

    def _face_hessian(self) -> Array:
        """Return a matrix that is positive definite when B is so along the face."""
        n, free = self._n, self._face.free
        variables = free[: (split := free.searchsorted(n))]
        normals = self._jacobian.take(free[split:] - n, 0)
        whole = self._hessian + self._stiffness() * normals.T.dot(normals)
        return whole.take(variables, 0).take(variables, 1)

    def _convexifying_shift(self, matrix: Array, shift: float) -> float:
        """Return the first shift, from this one up, that makes the matrix positive definite."""
        if _is_definite(matrix, shift) or not shift < MOST_SHIFT:
            return shift
        shift = max(2 * shift, self._last_shift / SHIFT_DECAY or FIRST_SHIFT)
        while not _is_definite(matrix, shift) and shift < MOST_SHIFT:
            shift *= SHIFT_GROWTH
        self._last_shift = shift
        return shift


def _shifted(matrix: Array, shift: float) -> Array:
    return matrix + shift * np.eye(len(matrix))


def _is_definite(matrix: Array, shift: float) -> bool:
    return not dpotrf(_shifted(matrix, shift), lower=True)[1]
