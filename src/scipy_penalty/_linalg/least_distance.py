"""Convex quadratic models as least-distance problems, solved by non-negative least squares."""

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.optimize import nnls

from .._types import TINY, Array, Mask
from .arrays import greatest


def least_distance(
    factor: Array, gradient: Array, normals: Array, values: Array, give: float, is_equality: Mask
) -> tuple[Array, Array] | None:
    """Minimise ``g @ d + |L.T @ d|² / 2 + |e|² / 2`` subject to ``v + N @ d + give * e >= 0``.

    Here L is the lower Cholesky `factor`, N the `normals` and v the `values`. Only the leading
    rows, as many as `is_equality` has entries, can give. The reduction is that of Lawson and
    Hanson (1974), *Solving Least Squares Problems*, chapter 23.

    Returns
    -------
    d, multipliers
        Or None if the rows cannot be met.
    """
    n, soft, count = gradient.size, is_equality.size, values.size
    newton = dtrsv(factor, gradient, lower=1)
    if not count:
        return -dtrsv(factor, newton, lower=1, trans=1), values
    width, equalities = n + soft + 1, is_equality.nonzero()[0]
    both_ways = np.zeros((count + equalities.size, width))  # an equality is two inequalities
    columns = both_ways[:count]
    columns[:, :n] = whitened = dtrsm(1.0, factor, normals.T, lower=1).T
    columns.ravel()[n : n + soft * (width + 1) : width + 1] = give
    lengths = np.sqrt(np.vecdot(columns, columns)) + TINY
    columns[:, -1] = whitened.dot(newton) - values
    columns /= lengths[:, None]
    np.negative(columns[equalities], both_ways[count:])
    unit = greatest(both_ways[:, -1]) or 1.0  # the reduction is accurate for distances near 1
    both_ways[:, -1] /= unit
    target = np.zeros(width)
    target[-1] = 1.0
    try:
        weights, misfit = nnls(both_ways.T, target, maxiter=5 * len(both_ways) + 20)
    except (RuntimeError, ValueError):  # it cycled, or something overflowed
        return None
    if not misfit**2 > 0:
        return None
    multipliers = weights[:count]
    multipliers[equalities] -= weights[count:]
    multipliers *= unit / misfit**2 / lengths
    return dtrsv(factor, multipliers.dot(whitened) - newton, lower=1, trans=1), multipliers
