"""Convex quadratic models as least-distance problems, solved by non-negative least squares."""

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.optimize import nnls

from .._types import TINY, Array, Mask


def least_distance(
    factor: Array, gradient: Array, normals: Array, values: Array, give: Array, is_equality: Mask
) -> tuple[Array, Array] | None:
    """Minimise ``g @ d + |L.T @ d|² / 2 + |e|² / 2`` subject to ``v + N @ d + give * e >= 0``.

    Here L is the lower Cholesky `factor`, N the `normals` and v the `values`. Only the leading
    rows have a `give`. The reduction is that of Lawson and Hanson (1974), chapter 23.

    Returns
    -------
    d, multipliers
        Or None if the rows cannot be met.
    """
    n, soft = gradient.size, give.size
    newton = dtrtrs(factor, gradient, 1)[0]
    if not values.size:
        return -dtrtrs(factor, newton, 1, 1)[0], values
    columns = np.zeros((values.size, n + soft + 1))
    columns[:, :n] = whitened = dtrtrs(factor, normals.T, 1)[0].T
    np.fill_diagonal(columns[:soft, n:], give)
    lengths = np.sqrt(np.einsum("ij,ij->i", columns, columns)) + TINY
    needs = whitened.dot(newton) - values
    distances = needs / lengths
    unit = max(np.maximum.reduce(np.where(is_equality, np.abs(distances), distances)), 1e-30)
    columns[:, -1] = needs / unit
    columns /= lengths[:, None]
    target = np.zeros(n + soft + 1)
    target[-1] = 1.0
    both_ways = np.concatenate([columns, -columns[is_equality]])
    try:
        weights, misfit = nnls(both_ways.T, target, maxiter=5 * len(both_ways) + 20)
    except (RuntimeError, ValueError):  # it cycled, or something overflowed
        return None
    if not misfit > 0:
        return None
    multipliers = weights[: values.size]
    multipliers[is_equality] -= weights[values.size :]
    multipliers *= unit / misfit**2 / lengths
    return dtrtrs(factor, multipliers.dot(whitened) - newton, 1, 1)[0], multipliers
