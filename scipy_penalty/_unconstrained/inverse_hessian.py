"""The `hess_inv` that SciPy's default solvers give, from the curvature that we know at x."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from .._linalg.arrays import MAX_ENTRIES
from .._types import Array
from .._verdict.reduced_model import ReducedModel

LEAST_CURVATURE = 1e-12  # of the model's usual one: what stands in for none
HELD = 1e-8  # of its scale: what stands in for the zero spread of a variable that a bound holds


def inverse_hessian(model: ReducedModel, like: Any) -> Any:
    """Return the inverse of the Hessian in the free variables, in the form of SciPy's own."""
    moves, scales = model.moves, model.lagrangian.scales
    conjugate = np.diag(HELD * scales)[~moves.any(axis=0)]
    if model.lines:
        conjugate = np.vstack([model.whitened(LEAST_CURVATURE)[0], conjugate])
    return _from_conjugate(conjugate, scales, type(like) is np.ndarray)


def estimated_inverse_hessian(result: OptimizeResult, is_dense: bool) -> Any:
    """Return the inverse of our own quasi-Newton matrix; the identity if there is none."""
    size = result.x.size
    if "hess" in result:
        with suppress(np.linalg.LinAlgError):
            conjugate = np.linalg.inv(np.linalg.cholesky(result.hess))
            return _from_conjugate(conjugate, np.linalg.norm(conjugate, axis=0), is_dense)
    if is_dense and size**2 <= MAX_ENTRIES:
        return np.eye(size)
    return LbfgsInvHessProduct(np.zeros((0, size)), np.zeros((0, size)))


def _from_conjugate(conjugate: Array, scales: Array, is_dense: bool) -> Any:
    if is_dense:
        return conjugate.T.dot(conjugate)
    # With a full set of conjugate pairs, the BFGS recursion gives that same matrix.
    changes = np.linalg.pinv(conjugate / scales).T / scales
    is_pair = (conjugate * changes).sum(axis=1) > 0  # a line that had no room makes none
    return LbfgsInvHessProduct(conjugate[is_pair], changes[is_pair])
