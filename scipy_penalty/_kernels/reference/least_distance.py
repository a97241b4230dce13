"""Convex quadratic models as least-distance problems, solved by non-negative least squares."""

from contextlib import suppress

import numpy as np
from scipy.linalg.blas import dnrm2, dtrsm, dtrsv
from scipy.linalg.lapack import dgeqrf, dormqr

from ..._compat import nnls, vecdot
from ..._nonnegative import lawson_hanson
from ..._types import TINY, Array, Mask
from .arrays import greatest, largest

BLOCK = 32  # LAPACK's workspace, in columns
WORTH_GUESSING = 4e5  # entries times guessed columns: below this, `nnls` is quicker from nothing


def least_distance(
    factor: Array,
    gradient: Array,
    normals: Array,
    values: Array,
    give: float,
    equalities: int,
    soft: int,
    guess: Mask | None = None,
) -> tuple[Array, Array] | None:
    """Minimise ``g @ d + |L.T @ d|² / 2 + |e|² / 2`` subject to ``v + N @ d + give * e >= 0``.

    Here L is the lower Cholesky `factor`, N the `normals` and v the `values`. The first rows are
    `equalities`, and only the first `soft` rows can give. The reduction is that of Lawson and
    Hanson (1974), *Solving Least Squares Problems*, chapter 23. A `guess` of the rows that hold the
    solution only saves time.

    Returns
    -------
    d, multipliers
        Or None if the rows cannot be met.
    """
    n, count = gradient.size, values.size
    newton = dtrsv(factor, gradient, lower=1)
    if not count:
        return -dtrsv(factor, newton, lower=1, trans=1), values
    whitened = dtrsm(1.0, factor, normals, side=1, lower=1, trans_a=1)
    lengths = vecdot(whitened, whitened)
    lengths[:soft] += give**2
    lengths = np.sqrt(lengths) + TINY
    distances = (whitened.dot(newton) - values) / lengths
    # The reduction is accurate for distances near 1.
    unit = max(greatest(distances), largest(distances[:equalities])) or 1.0
    system = np.zeros((n + soft + 1, count + 1), order="F")
    system[:n, :-1], system[-1, :-1], system[-1, -1] = whitened.T / lengths, distances / unit, 1.0
    np.fill_diagonal(system[n:-1, :soft], give / lengths[:soft])
    try:
        weights, misfit = _partly_nonnegative(system, equalities, guess)
    except (RuntimeError, ValueError):  # it cycled, or something overflowed
        return None
    if not misfit**2 > 0:
        return None
    multipliers = weights * (unit / misfit**2) / lengths
    return dtrsv(factor, multipliers.dot(whitened) - newton, lower=1, trans=1), multipliers


def nonnegative_fit(matrix: Array, target: Array, guess: Mask | None) -> tuple[Array, float]:
    """Return what `nnls` does, from the guessed columns if that is predicted to be quicker."""
    steps = 5 * matrix.shape[1] + 20
    if guess is not None and matrix.size * np.count_nonzero(guess) > WORTH_GUESSING:
        with suppress(RuntimeError):  # it cycled
            return lawson_hanson(matrix, target, steps, guess)
    return nnls(matrix, target, maxiter=steps)


def _partly_nonnegative(system: Array, free: int, guess: Mask | None) -> tuple[Array, float]:
    """Fit the last column by the others, with weights that are nonnegative after the first few.

    The free columns are eliminated first, since `nnls` takes a whole pass to bring in each one.
    """
    count = system.shape[1] - 1
    if not free:
        return nonnegative_fit(system[:, :-1], system[:, -1], guess)
    factors, reflections, _, _ = dgeqrf(system[:, :free], BLOCK * free)
    rest = dormqr("L", "T", factors, reflections, system[:, free:], BLOCK * count)[0]
    if free == count:
        return dtrsv(factors[:free], rest[:free, 0]), dnrm2(rest[free:, 0])
    weights, misfit = _partly_nonnegative(rest[free:], 0, None if guess is None else guess[free:])
    first = dtrsv(factors[:free], rest[:free, -1] - rest[:free, :-1].dot(weights))
    return np.concatenate([first, weights]), misfit
