"""Estimate the multipliers that make a point look as nearly optimal as it can."""

import numpy as np

from ..._compat import block_array, identity, nnls
from ..._linalg.arrays import rescaled
from ..._linalg.ldl import factoriser
from ..._problem.problem import Problem
from ..._problem.sample import Sample
from ..._types import TINY, Array, Mask, Matrix
from .limits import linearised_limits

MOST_DENSE = 600  # variables plus limits; beyond it `nnls` takes seconds
FIT_STEPS = 20  # for each limit; the 3 that `nnls` allows by default can run out
REGULARISATION = 1e-12  # makes dependent rows harmless; it shortens steps, but shifts no solution
MOST_STEPS = 100  # of the sparse fit, in case it neither converges nor stagnates
FAST_CUT = 0.05  # of the barrier parameter mu, after a long step
TO_EDGE = 0.99  # the share of the way to zero that a positive number may go in one step
LEAST_MU = 1e-22  # a degenerate fit is only as accurate as its square root
STAGNANT = 0.9  # of the least error so far: a step that leaves more has gained nothing


def estimate_multipliers(problem: Problem, sample: Sample) -> Array:
    """Return the rows' multipliers y that minimise the KKT residuals in the least-squares sense.

    With z the multipliers of the bounds, the residuals are ``(g - J.T @ y - z) * sizes`` and each
    multiplier times the distance to its limit. So no guess of the active set is needed.
    """
    limits = linearised_limits(problem, sample)
    gaps = np.maximum(limits.slacks, 0.0) * ~limits.is_equality
    slopes = limits.slopes
    used = (slopes > 0) & (~limits.is_equality | (limits.signs > 0))
    target = sample.gradient * problem.scales(sample.x)
    if not (used.any() and target.any()):
        return np.zeros(sample.rows.size)
    lengths, scale = np.maximum(slopes, gaps)[used], np.abs(target).max() + TINY
    normals = rescaled(limits.normals[used], 1 / lengths, np.ones(target.size))
    solve = _dense_fit if sum(normals.shape) <= MOST_DENSE else _sparse_fit
    weights = solve(normals, gaps[used] / lengths, limits.is_equality[used], target / scale)
    signed = weights * limits.signs[used] * scale / lengths
    m = sample.rows.size
    return np.bincount(limits.origins[used], signed, m)[:m].astype(float)


def _dense_fit(normals: Matrix, gaps: Array, is_free: Mask, target: Array) -> Array:
    """Minimise ``|target - normals.T @ u|² + |gaps * u|²``, with ``u >= 0`` where not free."""
    columns = np.vstack([normals.toarray().T, np.diag(gaps)])
    both_ways = np.hstack([columns, -columns[:, is_free]])
    steps = FIT_STEPS * both_ways.shape[1]
    try:
        weights = nnls(both_ways, np.r_[target, 0 * gaps], maxiter=steps)[0]
    except RuntimeError:  # it cycled
        return _sparse_fit(normals, gaps, is_free, target)
    weights[: gaps.size][is_free] -= weights[gaps.size :]
    return weights[: gaps.size]


def _sparse_fit(normals: Matrix, gaps: Array, is_free: Mask, target: Array) -> Array:
    """Do as `_dense_fit`, by primal-dual interior-point steps, which degeneracy does not upset."""
    n, k, is_signed = target.size, gaps.size, ~is_free
    upper = block_array([[identity(n), normals.T], [None, identity(k)]], "csc")
    upper.sort_indices()
    diagonal, factors = upper.indptr[n + 1 :] - 1, factoriser()
    weights, duals, centring = 1.0 * is_signed, 1.0 * is_signed, FAST_CUT
    best, least = np.zeros(k), target @ target
    for _ in range(MOST_STEPS):
        inverses = is_signed / np.where(is_signed, weights, 1.0)
        upper.data[diagonal] = -(gaps**2 + duals * inverses + REGULARISATION)
        if factors.factorise(upper) < 0:
            break
        mu = centring * (weights @ duals) / max(int(is_signed.sum()), 1)
        misfit = target - normals.T @ weights
        move = factors.solve(np.r_[misfit, gaps**2 * weights - mu * inverses])[n:]
        dual_move = (mu - duals * move) * inverses - duals
        fall = np.r_[move * inverses, dual_move[is_signed] / duals[is_signed]].min(initial=-TO_EDGE)
        share = TO_EDGE / -fall
        weights, duals = weights + share * move, duals + share * dual_move
        centring = max(FAST_CUT, (1 - share) ** 2)
        error = np.sum((target - normals.T @ weights) ** 2) + np.sum((gaps * weights) ** 2)
        is_finished = mu < LEAST_MU and error > STAGNANT * least
        if error < least:
            best, least = weights, error
        if is_finished:
            break
    return best
