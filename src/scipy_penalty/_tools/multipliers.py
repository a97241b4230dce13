"""Estimate the multipliers that make a point look as nearly optimal as it can."""

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from .._diagnosis.limits import linearised_limits
from .._linalg.arrays import rescaled, row_maxima
from .._linalg.ldl import factoriser
from .._problem.problem import Problem, Sample
from .._types import TINY, Array, Mask, Matrix

MOST_DENSE = 600  # variables plus limits; beyond it `nnls` takes seconds
REGULARISATION = 1e-11  # makes dependent rows harmless; refinement takes its effect out again
REFINEMENTS = 5
MOST_EXCHANGES = 50


def estimate_multipliers(problem: Problem, sample: Sample, units: Array) -> Array:
    """Return the rows' multipliers y that minimise the KKT residuals in the least-squares sense.

    With z the multipliers of the bounds, the residuals are ``(g - J.T @ y - z) * units`` and each
    multiplier times the distance to its limit. So no guess of the active set is needed.
    """
    limits = linearised_limits(problem, sample, units)
    gaps = np.maximum(limits.slacks, 0.0) * ~limits.is_equality
    slopes = row_maxima(limits.normals, np.ones(units.size))
    used = (slopes > 0) & (~limits.is_equality | (limits.signs > 0))
    target = sample.gradient * units
    if not (used.any() and target.any()):
        return np.zeros(sample.rows.size)
    lengths, scale = np.maximum(slopes, gaps)[used], np.abs(target).max() + TINY
    normals = rescaled(limits.normals[used], 1 / lengths, np.ones(units.size))
    solve = _dense_fit if sum(normals.shape) <= MOST_DENSE else _sparse_fit
    weights = solve(normals, gaps[used] / lengths, limits.is_equality[used], target / scale)
    signed = weights * limits.signs[used] * scale / lengths
    return np.bincount(limits.origins[used], signed, sample.rows.size)[: sample.rows.size]


def _dense_fit(normals: Matrix, gaps: Array, is_free: Mask, target: Array) -> Array:
    """Minimise ``|target - normals.T @ u|² + |gaps * u|²``, with ``u >= 0`` where not free."""
    columns = np.vstack([normals.toarray().T, np.diag(gaps)])
    both_ways = np.hstack([columns, -columns[:, is_free]])
    try:
        weights = nnls(both_ways, np.r_[target, 0 * gaps], maxiter=20 * both_ways.shape[1])[0]
    except RuntimeError:  # it cycled
        return _sparse_fit(normals, gaps, is_free, target)
    weights[: gaps.size][is_free] -= weights[gaps.size :]
    return weights[: gaps.size]


def _sparse_fit(normals: Matrix, gaps: Array, is_free: Mask, target: Array) -> Array:
    """Do as `_dense_fit`, by block pivoting (Portugal, Júdice and Vicente, 1994)."""
    n, k = target.size, gaps.size
    upper = sparse.block_array(
        [[sparse.eye_array(n), normals.T], [None, sparse.diags_array(-(gaps**2) - REGULARISATION)]],
        format="csc",
    )
    entries, factors = upper.data.copy(), factoriser()
    limit_of = np.repeat(np.arange(-n, k), np.diff(upper.indptr))
    is_normal = (limit_of >= 0) & (upper.indices < n)
    best, least, in_use = np.zeros(k), target @ target, np.ones(k, dtype=bool)
    for _ in range(MOST_EXCHANGES):
        upper.data = np.where(is_normal & ~in_use[np.maximum(limit_of, 0)], 0.0, entries)
        if factors.factorise(upper) < 0:
            break
        weights, misfit = np.zeros(k), np.zeros(n)
        for _ in range(REFINEMENTS):
            unmet = target - misfit - normals.T @ weights
            change = factors.solve(np.r_[unmet, in_use * (gaps**2 * weights - normals @ misfit)])
            misfit, weights = misfit + change[:n], weights + change[n:]
        allowed = np.where(is_free, weights, np.maximum(weights, 0.0))
        error = np.sum((target - normals.T @ allowed) ** 2) + np.sum((gaps * allowed) ** 2)
        if error < least:
            best, least = allowed, error
        wanted = is_free | np.where(in_use, weights >= 0, normals @ misfit > 1e-14)
        if np.array_equal(wanted, in_use):
            break
        in_use = wanted
    return best
