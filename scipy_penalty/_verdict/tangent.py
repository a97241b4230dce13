"""The active set at a point, and the moves that keep it active to first order."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgeqp3, dposv

from .._linalg.arrays import largest, rescaled, room, row_maxima
from .._linalg.ldl import factoriser
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Indices, Mask, Matrix
from .error_bars import ErrorBars
from .kkt import row_slacks

DEPENDENT = 1e-9  # a singular value of the unit normals below which one adds nothing to the others
REGULARISATION = 1e-13  # makes dependent rows harmless in a sparse factorisation
REFINEMENTS = 3  # of each sparse solve, which undo that regularisation
AT_BOUND = 1e-4  # of its scale: a variable this near a bound can only be moved away from it
RELUCTANCE = 1e-2  # the weight of such a variable in a least-norm move
ROUNDS = 3  # of fitting the multipliers and releasing the limits whose sign is wrong


class TangentSpace:
    """The moves that leave some rows and variables as they are, to first order.

    Attributes
    ----------
    rows, held : ndarray of bool
        Those rows and variables.
    dimension : int
        That of the space; a lower bound if the problem is sparse.
    """

    def __init__(
        self,
        problem: Problem,
        sample: Sample,
        rows: Mask,
        held: Mask,
        errors: Array | float = 0.0,
        ridges: Array | None = None,
    ) -> None:
        """Normals count as dependent if they are so within the `errors` of the Jacobian's rows.

        `ridges` are further normals: the differences between the gradients that meet at a kink.
        """
        self.rows, self.held, x = rows, held, sample.x
        scales = problem.scales(x)
        self.is_at_bound = np.minimum(x - problem.lower, problem.upper - x) < AT_BOUND * scales
        self._weights = np.where(self.is_at_bound, RELUCTANCE * scales, scales) * ~held
        normals = sample.jacobian[rows]
        if ridges is not None:
            normals = problem.stacked([normals, ridges])
        lengths = row_maxima(normals, self._weights)
        self._factors = np.where(lengths > 0, 1 / lengths, 0.0)
        self._count = int(np.count_nonzero(rows))
        relative = (errors * rows)[rows] * self._factors[: self._count]
        self._normals = rescaled(normals, self._factors, self._weights)
        if type(normals) is np.ndarray:
            self._solve, rank = _dense_solver(self._normals, relative)
        else:
            self._solve, rank = _sparse_solver(self._normals)
        self.dimension = max(int(np.count_nonzero(~held)) - rank, 0)

    def tangent(self, move: Array) -> Array:
        """Return the nearest move that lies in the space."""
        weighted = np.divide(move, self._weights, out=0.0 * move, where=~self.held)
        return self._weights * self._solve(weighted, 0.0 * self._factors)[0]

    def descent(self, gradient: Array, hessian: Array | None) -> Array:
        """Return Newton's direction in the space for a positive definite Hessian, or the steepest."""
        weights = self._weights
        direction = self._solve(-weights * gradient, 0.0 * self._factors)[0]
        if hessian is not None:
            projector = self._projector(np.arange(weights.size))
            reduced = projector.dot(hessian * np.outer(weights, weights)).dot(projector)
            elsewhere = np.diag(self.held) + np.eye(weights.size) - projector
            found, is_indefinite = dposv(reduced + reduced.diagonal().max() * elsewhere, direction)[
                1:
            ]
            direction = direction if is_indefinite else found
        return weights * direction

    def normal_step(self, changes: Array) -> Array:
        """Return the shortest move that changes the active rows by these amounts."""
        wanted = 0.0 * self._factors
        wanted[: self._count] = changes[self.rows]
        return self._weights * self._solve(0.0 * self._weights, self._factors * wanted)[0]

    def multipliers(self, gradient: Array) -> Array:
        """Return the rows' multipliers that balance a gradient best in the free variables."""
        found = np.zeros(self.rows.size)
        fitted = self._factors * self._solve(self._weights * gradient, 0.0 * self._factors)[1]
        found[self.rows] = fitted[: self._count]
        return found

    def independent_variables(self, known: Array) -> Indices:
        """Return variables whose moves span the space, together with these moves, given as rows."""
        free, count = (~self.held).nonzero()[0], self.dimension - len(known)
        if count in (0, free.size):
            return free[:count]
        projector = self._projector(free)[free]
        if len(known):
            basis = np.linalg.qr((known[:, free] / self._weights[free]).T)[0]
            projector -= basis.dot(basis.T)
        return free[dgeqp3(projector)[1][:count] - 1]

    def _projector(self, variables: Indices) -> Array:
        """Return a column for each of these variables: the projection of its weighted unit move."""
        units = np.eye(self.held.size)[:, variables]
        return self._solve(units, np.zeros((self._factors.size, variables.size)))[0]


def active_set(
    problem: Problem, sample: Sample, multipliers: Array, errors: ErrorBars, scale: float,
    negligible: float, ridges: Array | None = None,
) -> tuple[TangentSpace, Array]:  # fmt: skip
    """Return the tangent space of the strongly active limits, and multipliers fitted to those.

    A limit is strongly active if leaving it by one scale would cost more than is `negligible`, and
    more than the objective's `scale` times its relative distance.
    """
    x, scales, space = sample.x, problem.scales(sample.x), None
    lengths = row_maxima(sample.jacobian, scales) + TINY
    distances = (row_slacks(problem, sample, multipliers) - errors.rows) / lengths
    signs = np.sign(multipliers)
    for _ in range(ROUNDS):
        is_strong = signs * multipliers * lengths > np.maximum(scale * distances, negligible)
        rows = problem.is_equality | is_strong
        multipliers = multipliers * rows
        residual = sample.gradient - sample.jacobian.T.dot(multipliers)
        gaps = room(x, residual, problem.lower, problem.upper)
        costs = (np.abs(residual) - errors.gradient) * scales
        held = (costs > np.maximum(scale * gaps / scales, negligible)) & (gaps < AT_BOUND * scales)
        held |= problem.lower == problem.upper
        if (
            space is not None
            and np.array_equal(rows, space.rows)
            and np.array_equal(held, space.held)
        ):
            break
        space = TangentSpace(problem, sample, rows, held, errors.jacobian, ridges)
        multipliers = multipliers + space.multipliers(residual)
    assert space is not None
    return space, np.where(problem.is_equality | (signs * multipliers > 0), multipliers, 0.0)


# Each solver returns p and y with ``p + N.T @ y = v`` and ``N @ p = c``, and the rank of N.
Solver = Callable[[Array, Array], tuple[Array, Array]]


def _dense_solver(normals: Array, errors: Array) -> tuple[Solver, int]:
    """The first rows have these relative errors."""
    weights = np.full(len(normals), 1 / DEPENDENT)
    weights[: errors.size] = 1 / np.maximum(errors, DEPENDENT)
    left, values, right = np.linalg.svd(weights[:, None] * normals, full_matrices=False)
    rank = int(np.count_nonzero(values > 1))
    inverse, right = weights[:, None] * left[:, :rank] / values[:rank], right[:rank]

    def solve(vector: Array, changes: Array) -> tuple[Array, Array]:
        excess = right.dot(vector) - inverse.T.dot(changes)
        return vector - right.T.dot(excess), inverse.dot(excess)

    return solve, rank


def _sparse_solver(normals: Matrix) -> tuple[Solver, int]:
    m, n = normals.shape
    if not m:
        return (lambda vector, changes: (vector, changes)), 0
    blocks = [[sparse.eye_array(n), normals.T], [None, -REGULARISATION * sparse.eye_array(m)]]
    upper, factors = sparse.block_array(blocks, format="csc"), factoriser()
    upper.sort_indices()
    is_factorised = factors.factorise(upper) >= 0

    def solve(vector: Array, changes: Array) -> tuple[Array, Array]:
        move, weights = vector, np.zeros(m)
        for _ in range(REFINEMENTS if is_factorised else 0):
            left = np.concatenate(
                [vector - move - normals.T.dot(weights), changes - normals.dot(move)]
            )
            correction = factors.solve(left)
            move, weights = move + correction[:n], weights + correction[n:]
            if largest(correction[:n]) < DEPENDENT * largest(move):
                break
        return move, weights

    return solve, m
