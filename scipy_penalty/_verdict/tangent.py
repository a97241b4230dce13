"""The active set at a point, and the moves that keep it active to first order."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, svd
from scipy.linalg.lapack import dgeqp3, dgesdd, dpotrf

from .._compat import block_array, identity
from .._linalg.arrays import all_finite, largest, rescaled, room, row_maxima
from .._linalg.ldl import factoriser
from .._linalg.sparse_kkt import SparseHessian, SparseKKT
from .._problem.derivatives.differences import NOISY
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Indices, Mask, Matrix
from .kkt import Standard, row_slacks
from .pieces import Kink

DEPENDENT = 1e-9  # a singular value of the unit normals below which one adds nothing to the others
REGULARISATION = 1e-13  # makes dependent rows harmless in a sparse factorisation
REFINEMENTS = 3  # of each sparse solve, which undo that regularisation
AT_BOUND = 1e-4  # of its scale: a variable this near a bound can only be moved away from it
RELUCTANCE = 1e-2  # the weight of such a variable in a least-norm move
ROUNDS = 3  # of fitting the multipliers and releasing the limits whose sign is wrong
SHIFTS = 10.0 ** np.arange(-10, 4)  # of a Hessian's largest entry: tried until it is convex
REACH = 10.0  # scales: a gradient that gains nothing over so long a move needs no explaining


class _Factors(NamedTuple):
    """For the normals N: `solve` gives p and y with ``p + N.T @ y = v`` and ``N @ p = c``."""

    solve: Callable[[Array, Array], tuple[Array, Array]]
    rank: int
    lengths: Array  # by which each normal was divided
    normals: Matrix


class TangentSpace:
    """The moves that leave the active `rows` and the `held` variables as they are, to first order.

    Normals count as dependent if they are so within the `errors` of the Jacobian's rows. `ridges`
    are further normals: the differences between the gradients that meet at a kink. Nothing is
    factorised until it is needed.

    Attributes
    ----------
    weights : ndarray
        The unit of each variable's move; zero if it is held.
    """

    def __init__(
        self, problem: Problem, sample: Sample, rows: Mask, held: Mask,
        errors: Array | float = 0.0, ridges: Array | None = None,
    ) -> None:  # fmt: skip
        self._problem, self._sample, self._errors, self._ridges = problem, sample, errors, ridges
        self.rows, self.held, x, scales = rows, held, sample.x, problem.scales(sample.x)
        self.is_at_bound = np.minimum(x - problem.lower, problem.upper - x) < AT_BOUND * scales
        self.weights = np.where(self.is_at_bound, RELUCTANCE * scales, scales) * ~held

    @cached_property
    def _factors(self) -> _Factors:
        normals = self._sample.jacobian[self.rows]
        errors = (self._errors * self.rows)[self.rows]
        if self._ridges is not None:
            normals = self._problem.stacked([normals, self._ridges])
            errors = np.append(errors, np.zeros(len(self._ridges)))
        lengths = row_maxima(normals, self.weights)
        if not lengths.size:
            return _Factors(lambda vector, changes: (vector, changes), 0, lengths, normals)
        lengths[lengths == 0] = np.inf
        normals = rescaled(normals, 1 / lengths, self.weights)
        if type(normals) is np.ndarray:
            return _dense_factors(normals, lengths, errors / lengths)
        return _sparse_factors(normals, lengths)

    @cached_property
    def dimension(self) -> int:
        """That of the space; a lower bound if the problem is sparse."""
        return max(int(np.count_nonzero(~self.held)) - self._factors.rank, 0)

    def holding(self, variables: Mask) -> "TangentSpace":
        """Return the part of the space in which these variables stay put too."""
        held = self.held | variables
        return TangentSpace(
            self._problem, self._sample, self.rows, held, self._errors, self._ridges
        )

    def project(self, vector: Array) -> Array:
        """Return the tangent part of a vector that is in the units of the `weights`."""
        return self._split(vector)[0]

    def tangent(self, move: Array) -> Array:
        """Return the nearest move that lies in the space."""
        return self.weights * self._split(move / (self.weights + self.held) * ~self.held)[0]

    def preconditioner(self, hessian: Matrix) -> Callable[[Array], Array]:
        """Return the solver of Newton's equations in those units, for a Hessian made convex."""
        hessian = rescaled(hessian, self.weights, self.weights)
        if not (all_finite(hessian) and (size := abs(hessian).max())):
            return self.project
        if type(hessian) is np.ndarray:
            projector = self.project(np.eye(self.held.size) * ~self.held)
            solve = _dense_newton(hessian / size, projector)
        else:
            solve = _sparse_newton(hessian / size, self._factors.normals)
        return lambda vector: self.project(solve(vector))

    def normal_step(self, changes: Array) -> Array:
        """Return the shortest move that changes the active rows by these amounts."""
        solve, _, lengths, _ = self._factors
        wanted = np.zeros(lengths.size)
        wanted[: np.count_nonzero(self.rows)] = changes[self.rows]
        return self.weights * solve(0.0 * self.weights, wanted / lengths)[0]

    def completed(self, move: Array) -> Array:
        """Return a move of held variables, with the least of the others that keeps the normals."""
        changes = self._sample.jacobian.dot(move)[self.rows]
        if self._ridges is not None:
            changes = np.append(changes, self._ridges.dot(move))
        solve, _, lengths, _ = self._factors
        return move - self.weights * solve(0.0 * move, changes / lengths)[0]

    def multipliers(self, gradient: Array) -> Array:
        """Return the rows' multipliers that balance a gradient best in the free variables."""
        found, fitted = np.zeros(self.rows.size), self._split(self.weights * gradient)[1]
        found[self.rows] = (fitted / self._factors.lengths)[: np.count_nonzero(self.rows)]
        return found

    def independent_variables(self) -> Indices:
        """Return variables whose moves span the space."""
        free, count = (~self.held).nonzero()[0], self.dimension
        if count in (0, free.size):
            return free[:count]
        projector = self._split(np.eye(self.held.size)[:, free])[0][free]
        return free[dgeqp3(projector)[1][:count] - 1]

    def _split(self, vectors: Array) -> tuple[Array, Array]:
        """Return the tangent part of weighted vectors, and the normals' multiples in the rest."""
        solve, _, lengths, _ = self._factors
        return solve(vectors, np.zeros((lengths.size, *vectors.shape[1:])))


def active_set(
    problem: Problem, sample: Sample, multipliers: Array, standard: Standard,
    negligible: float, kink: Kink | None,
) -> tuple[TangentSpace, Array]:  # fmt: skip
    """Return the tangent space of the strongly active limits, and multipliers fitted to those.

    A limit is strongly active if leaving it by one scale would cost more than is `negligible`, and
    more than the objective's scale times its relative distance.
    """
    errors, scale = standard.errors, standard.objective_scale
    x, scales, signs = sample.x, problem.scales(sample.x), np.sign(multipliers)
    lengths = row_maxima(sample.jacobian, scales) + TINY
    distances = (row_slacks(problem, sample, multipliers) - errors.rows) / lengths
    least, earlier = np.maximum(scale * distances, negligible) / lengths, b""
    # Noise forces difference steps so long that a slope at a bound may have the wrong sign.
    is_sharp = problem.gradient_precision <= NOISY
    ridges, is_fixed = None, problem.lower == problem.upper
    if kink is not None:
        ridges, is_fixed = kink.ridges, is_fixed | kink.held
    for _ in range(ROUNDS):
        rows = problem.is_equality | (signs * multipliers > least)
        multipliers = multipliers * rows
        residual = sample.lagrangian_gradient(multipliers)
        gaps = room(x, residual, problem.lower, problem.upper) / scales
        costs = (np.abs(residual) - errors.gradient) * scales
        held = (costs > np.maximum(scale * gaps, negligible)) & (gaps < AT_BOUND)
        held = held & is_sharp | is_fixed
        if earlier == (earlier := rows.tobytes() + held.tobytes()):
            break
        space = TangentSpace(problem, sample, rows, held, errors.jacobian, ridges)
        if is_explained(residual * ~held, scales, negligible):
            break
        multipliers = multipliers + space.multipliers(residual)
    return space, np.where(problem.is_equality | (signs * multipliers > 0), multipliers, 0.0)


def is_explained(gradient: Array, scales: Array, negligible: float) -> bool:
    """Return whether no move within reach could gain more than is negligible, to first order."""
    return REACH * largest(gradient * scales) < negligible


def _dense_newton(hessian: Array, projector: Array) -> Callable[[Array], Array]:
    identity = np.eye(len(hessian))
    reduced = projector.dot(hessian).dot(projector) + identity - projector
    for shift in SHIFTS:
        factor, is_indefinite = dpotrf(reduced + shift * identity)
        if not is_indefinite:
            break
    return lambda vector: cho_solve((factor, False), vector, check_finite=False)


def _sparse_newton(hessian: Matrix, normals: Matrix) -> Callable[[Array], Array]:
    (m, n), factors = normals.shape, SparseKKT()
    factors.load(SparseHessian(hessian), normals)
    for shift in SHIFTS:
        if factors.factorise(np.full(n, shift), np.zeros(m)):
            return lambda vector: factors.solve(np.append(vector, np.zeros(m)))[:n]
    return lambda vector: vector


def _dense_factors(normals: Array, lengths: Array, errors: Array) -> _Factors:
    weights = 1 / np.maximum(errors, DEPENDENT)[:, None]
    left, values, right, has_failed = dgesdd(weights * normals, full_matrices=False)
    if has_failed:  # divide and conquer can fail where the QR iteration does not
        left, values, right = svd(weights * normals, False, lapack_driver="gesvd")
    rank = int(np.count_nonzero(values > 1))
    inverse, right = weights * left[:, :rank] / values[:rank], right[:rank]

    def solve(vector: Array, changes: Array) -> tuple[Array, Array]:
        excess = right.dot(vector) - inverse.T.dot(changes)
        return vector - right.T.dot(excess), inverse.dot(excess)

    return _Factors(solve, rank, lengths, normals)


def _sparse_factors(normals: Matrix, lengths: Array) -> _Factors:
    (m, n), transposed = normals.shape, normals.T
    blocks = [[identity(n), transposed], [None, -REGULARISATION * identity(m)]]
    upper, factors = block_array(blocks, "csc"), factoriser()
    upper.sort_indices()
    is_factorised = factors.factorise(upper) >= 0

    def solve(vector: Array, changes: Array) -> tuple[Array, Array]:
        if vector.ndim == 2:  # the libraries take one right-hand side
            moves, columns = zip(*map(solve, vector.T, changes.T), strict=True)
            return np.transpose(moves), np.transpose(columns)
        move, weights = vector, np.zeros(m)
        for _ in range(REFINEMENTS if is_factorised else 0):
            left = vector - move - transposed.dot(weights), changes - normals.dot(move)
            correction = factors.solve(np.concatenate(left))
            move, weights = move + correction[:n], weights + correction[n:]
            if largest(correction[:n]) < DEPENDENT * largest(move):
                break
        return move, weights

    return _Factors(solve, m, lengths, normals)
