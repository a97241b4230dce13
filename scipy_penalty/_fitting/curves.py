"""`curve_fit`: SciPy's function, with constraints."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeResult

from .._interface.slips import warn
from .._linalg.arrays import dense
from .._types import Array
from .curve_call import read_curve
from .data import Misfit, read_data
from .estimate import estimate


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit a model to data under constraints; a replacement for `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *parameters)``.
    xdata : array_like or object
        Where the data were measured.
    ydata : array_like, shape (m,)
        The data. Masked entries are left out.
    p0 : array_like, optional
        The start. By default it is all ones, or inside the bounds.
    sigma : float or array_like, optional
        The data's standard deviations, or their covariance matrix. A tiny one, or zero, forces the
        curve through its point.
    absolute_sigma : bool, optional
        Whether `sigma` is to be believed. If not, it is scaled to match the scatter about the fit.
    check_finite : bool, optional
        Whether to refuse NaN and inf in the data; the default unless `nan_policy` is given.
    bounds, method : optional
        As for `least_squares`.
    jac : callable or str, optional
        The model's Jacobian, ``jac(xdata, *parameters)``, or a difference scheme.
    full_output : bool, optional
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {None, "raise", "omit"}, optional
        What to do about NaN in the data.
    constraints : constraint or iterable of constraints, optional
        As for `minimize`, on the vector of parameters.
    options : dict, optional
        Those of `minimize`.
    **kwargs
        Further arguments of `least_squares`; or `maxfev`, `epsfcn` and `col_deriv` of `leastsq`.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their covariance along the active constraints, each of which adds a degree of freedom. As in
        SciPy, bounds do not count. The row and column of a parameter that is not determined are
        inf, with a warning that says why.
    infodict, mesg, ier
        With `full_output`: a dict with `nfev` and `fvec`, the message, and a positive status.

    Raises
    ------
    RuntimeError
        If the fit fails. Its ``result`` is that of `least_squares`, at the best point.

    Examples
    --------
    A line that must pass through the point (2, 5):

    >>> from scipy_penalty import curve_fit
    >>> through = {"type": "eq", "fun": lambda p: p[0] + 2 * p[1] - 5}
    >>> popt, pcov = curve_fit(
    ...     lambda t, a, b: a + b * t, [0, 1, 2], [1.2, 2.6, 5.1], constraints=through
    ... )
    >>> popt.round(4), (pcov.diagonal() ** 0.5).round(4)
    (array([1., 2.]), array([0.2898, 0.1449]))
    """
    misfit = Misfit(f, *read_data(xdata, ydata, sigma, check_finite, nan_policy))
    call = read_curve(misfit, p0, bounds, method, jac, constraints, options, kwargs)
    found = estimate(call, absolute_sigma)
    if found.notes:
        warn(" ".join(found.notes))
    result = found.result
    if not full_output:
        return result.x, found.covariance
    details = {"nfev": found.calls if call.is_minpack else result.nfev, "fvec": result.fun}
    details |= _minpack_details(result) if call.is_minpack else {}
    return result.x, found.covariance, details, result.message, result.status


def _minpack_details(result: OptimizeResult) -> dict[str, Array]:
    """Return the Jacobian's pivoted QR factors, as `leastsq` does."""
    (reflections, _), _, order = qr(dense(result.jac), mode="raw", pivoting=True)
    orthogonal = qr(dense(result.jac)[:, order], mode="economic")[0]
    return {"fjac": reflections.T, "ipvt": order, "qtf": result.fun.dot(orthogonal)}
