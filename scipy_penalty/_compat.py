"""Every difference between the versions of Python, NumPy and SciPy that we support.

Each name behaves as it does in the newest of them. Drop its branch when the floor passes it.
"""

import contextvars
import inspect
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy
import scipy.optimize
from numpy.lib import NumpyVersion
from scipy import sparse
from scipy.linalg import blas, lapack

from ._nonnegative import lawson_hanson
from ._types import Array, Matrix

NNLS_SLACK = 1e-9  # of a column's length times the target's: far above a true solution's rounding


@cache
def has_scipy(version: str) -> bool:
    """Return whether SciPy is at least this major and minor version."""
    return NumpyVersion(scipy.__version__) >= f"{version}.0.dev0"


def signature(function: Callable[..., Any]) -> inspect.Signature:
    """Return a signature without evaluating its annotations, which Python 3.14 would."""
    if sys.version_info < (3, 14):
        return inspect.signature(function)
    import annotationlib

    return inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)


def callers_context() -> Callable[..., Any]:
    """Return ``run(function, *args)``, which calls under the present floating-point settings."""
    run = contextvars.copy_context().run
    return run if _ERRSTATE_IS_IN_CONTEXT else partial(run, partial(_call_under, np.geterr()))


def _call_under(settings: Any, function: Callable[..., Any], *args: Any) -> Any:
    with np.errstate(**settings):
        return function(*args)


def sobol(dimension: int, random: Any) -> Any:
    """Return a scrambled Sobol sequence, for a seed or a Generator."""
    from scipy.stats import qmc  # slow to import, and few problems need it

    return qmc.Sobol(dimension, **{"rng" if has_scipy("1.15") else "seed": random})


def symmetric_factors(matrix: Array, workspace: int) -> tuple[Array, Any, Any, Any]:
    """Return `dsytrf`'s output for a lower triangle, which it overwrites, and a ``solve(rhs)``."""
    factors, pivots, singular = lapack.dsytrf(matrix, 1, workspace, 1)
    if has_scipy("1.15"):
        return factors, pivots, singular, lambda rhs: lapack.dsytrs(factors, pivots, rhs, 1)[0]
    return factors, pivots, singular, _symmetric_solver(factors, pivots)


def _symmetric_solver(factors: Array, pivots: Any) -> Callable[[Array], Array]:
    """Write the factors as ``P L D L.T P.T`` with a plain triangle, as LAPACK's dsytrs2 does."""
    lower, below, _ = lapack.dsyconv(factors, pivots, lower=1)
    order, k = np.arange(pivots.size), 0
    while k < pivots.size:
        k += 1 if pivots[k] < 0 else 0  # a 2-by-2 pivot swaps its second row
        other = abs(pivots[k]) - 1
        order[k], order[other] = order[other], order[k]
        k += 1
    middle = np.append(lower.diagonal(), 1.0)  # padded, since dgtsv takes no single row

    def solve(rhs: Array) -> Array:
        forward = blas.dtrsv(lower, rhs[order], lower=1, diag=1)
        scaled = lapack.dgtsv(below, middle, below, np.append(forward, 0.0))[3][:-1]
        solution = np.empty(rhs.size)
        solution[order] = blas.dtrsv(lower, scaled, lower=1, trans=1, diag=1)
        return solution

    return solve


def diagonal_array(entries: Array) -> Matrix:
    """Return a diagonal CSR array."""
    places = np.arange(entries.size + 1, dtype=np.int32)
    return sparse.csr_array((entries, places[:-1].copy(), places), shape=(entries.size,) * 2)


def identity(size: int) -> Matrix:
    """Return the identity as a CSR array."""
    return diagonal_array(np.ones(size))


def block_array(blocks: list[list[Matrix]], format: str) -> Matrix:
    """Join blocks as `scipy.sparse.block_array` does. Before 1.12, SciPy could give a matrix."""
    join = sparse.block_array if has_scipy("1.12") else sparse.bmat
    return getattr(sparse, f"{format}_array")(join(blocks, format=format))


def vstack(blocks: list[Matrix]) -> Matrix:
    """Return dense or sparse blocks, one above another, as a CSR array."""
    return block_array([[sparse.csr_array(block)] for block in blocks], "csr")


def checked_nnls(matrix: Array, target: Array, maxiter: int) -> tuple[Array, float]:
    """Return what `nnls` does if that is optimal, and else solve it here."""
    try:
        weights = scipy.optimize.nnls(matrix, target, maxiter=maxiter)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        weights = np.zeros(matrix.shape[1])
    slopes = (target - matrix.dot(weights)).dot(matrix)
    errors = np.where(weights > 0, np.abs(slopes), slopes)
    allowed = NNLS_SLACK * np.linalg.norm(matrix, axis=0) * np.linalg.norm(target)
    if not ((errors <= allowed) & (weights >= 0)).all():
        weights = lawson_hanson(matrix, target, maxiter)[0]
    return weights, float(np.linalg.norm(matrix.dot(weights) - target))


_ERRSTATE_IS_IN_CONTEXT = NumpyVersion(np.__version__) >= "2.0.0.dev0"
vecdot = getattr(np, "vecdot", partial(np.einsum, "...i,...i->..."))
# SciPy 1.12 to 1.14 solve the normal equations, which lose digits and warn; 1.15 can stop early.
if has_scipy("1.16") or not has_scipy("1.12"):
    nnls = scipy.optimize.nnls
else:
    nnls = checked_nnls if has_scipy("1.15") else lawson_hanson
