"""The covariance of a fit's parameters, along its active constraints."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import OptimizeResult

from .._fits import SumOfSquares
from .._interface.call import Arguments
from .._linalg.arrays import check_fits, dense, largest
from .._types import EPSILON, TINY, Array, Mask

DEPENDENT = 1e-7  # a singular value of the unit normals below which one adds nothing to the others
WANTED = 1e-4  # the relative error of a singular value above which it is measured again
ERROR_MARGIN = 10.0  # times the Jacobian's error: a smaller singular value may be zero
INVOLVED = 1e-4  # of a direction that nothing determines: a smaller part in it is only error


def fit_covariance(found: OptimizeResult, arguments: Arguments) -> tuple[Array, int, Mask]:
    """Return the covariance at unit variance, the count of free parameters, and the undetermined.

    It is ``Z inv(Z.T J.T J Z) Z.T``, where Z spans the moves that keep the active rows as they are.
    The singular values of ``J Z`` give it without squaring the condition number.
    """
    size = found.x.size
    check_fits("The covariance", max(found.residuals.size, size), size, "Use `least_squares`.")
    jacobian, scales, error = dense(found.residual_jacobian), found.scales, 0.0
    is_exact = arguments.fun.jac is not None or arguments.jac == "cs"
    if is_exact:  # each column is then as precise as its own length
        lengths = np.linalg.norm(jacobian, axis=0)
        scales = np.where(lengths > 0, 1 / (lengths + TINY), scales)
    moves = _tangents(found, scales)
    values, moves = _singular(jacobian.dot(moves.T), moves)
    # Differences err in proportion to the model's own values, which the scaled columns reflect.
    size_of_model = largest(np.linalg.norm(jacobian * scales, axis=0))
    if is_exact:
        error = EPSILON * max(jacobian.shape) / ERROR_MARGIN
    elif (is_weak := values < found.precision**0.5 / WANTED * size_of_model).any():
        images, error = jacobian.dot(moves.T), found.precision ** (2 / 3)
        for k in is_weak.nonzero()[0]:
            if np.isfinite(again := _central(arguments, found, moves[k])).all():
                images[:, k] = again
            else:
                error = found.precision**0.5
        values, moves = _singular(images, moves)
    is_flat = values <= ERROR_MARGIN * error * size_of_model
    is_undetermined = (np.abs(moves[is_flat] / scales) > INVOLVED).any(axis=0)
    spreads = moves[~is_flat] / values[~is_flat, None]
    return spreads.T.dot(spreads), len(moves), is_undetermined


def _tangents(found: OptimizeResult, scales: Array) -> Array:
    """Return moves that span the tangent space, as rows that are orthonormal in these scales."""
    normals = dense(found.active_normals) * scales
    if not len(normals):
        return np.diag(scales)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + TINY
    return null_space(normals, DEPENDENT).T * scales


def _singular(images: Array, moves: Array) -> tuple[Array, Array]:
    """Return the singular values of the moves' images, and the mixtures of moves that have them."""
    if not len(moves):
        return np.zeros(0), moves
    padded = np.vstack([images, np.zeros((max(len(moves) - len(images), 0), len(moves)))])
    _, values, mixtures = np.linalg.svd(padded, full_matrices=False)
    return values, mixtures.dot(moves)


def _central(arguments: Arguments, found: OptimizeResult, move: Array) -> Array:
    """Return the weighted residuals' derivative along a move; NaN if the box has no room."""
    squares: SumOfSquares = arguments.fun
    step = found.precision ** (1 / 3)
    ends = found.x + step * move, found.x - step * move
    if any(((x < arguments.lower) | (x > arguments.upper)).any() for x in ends):
        return np.full(1, np.nan)
    is_vectorized = arguments.options.get("vectorized")
    ahead, behind = (np.ravel(squares.residuals(x[:, None] if is_vectorized else x)) for x in ends)
    weights = squares.loss.weights(found.residuals)
    return (ahead - behind) / (2 * step) * (1.0 if weights is None else np.sqrt(weights[1]))
