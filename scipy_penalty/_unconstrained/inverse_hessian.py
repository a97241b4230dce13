"""The `hess_inv` of a result, from the curvature that the certificate measured at its x."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from .._verdict.reduced_model import ReducedModel

LEAST_CURVATURE = 1e-12  # of the model's usual one: what stands in for none
HELD = 1e-8  # of its scale: what stands in for the zero spread of a variable that a bound holds


def inverse_hessian(model: ReducedModel, like: Any) -> Any:
    """Return the inverse of the Hessian in the free variables, in the form of SciPy's own."""
    moves, scales = model.moves, model.lagrangian.scales
    conjugate = np.diag(HELD * scales)[~moves.any(axis=0)]
    if model.lines:
        conjugate = np.vstack([model.whitened(LEAST_CURVATURE)[0], conjugate])
    if type(like) is np.ndarray:
        return conjugate.T.dot(conjugate)
    # With a full set of conjugate pairs, the BFGS recursion gives that same matrix.
    return LbfgsInvHessProduct(conjugate, np.linalg.pinv(conjugate / scales).T / scales)
