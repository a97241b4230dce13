"""`curve_fit`: SciPy's function, with constraints."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeResult

from .._compat import signature
from .._interface.call import Arguments
from .._interface.constraints import listed
from .._interface.slips import warn
from .._linalg.arrays import dense
from .._types import Array
from .arguments import read_box
from .covariance import fit_covariance
from .data import Misfit, read_data
from .residuals import fit, least_squares

DEFAULTS = {name: p.default for name, p in inspect.signature(least_squares).parameters.items()}
NO_COVARIANCE = "Covariance of the parameters could not be estimated"  # SciPy's words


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
        The data.
    p0 : array_like, optional
        The start. By default it is all ones, or inside the bounds.
    sigma : float or array_like, optional
        The data's standard deviations, or their covariance matrix.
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
        SciPy, bounds do not count. It is inf, with a warning, if the data do not determine it.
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
    size = _count_parameters(f) if p0 is None else np.size(p0)
    lower, upper = read_box(bounds, size)
    misfit = Misfit(f, *read_data(xdata, ydata, sigma, check_finite, nan_policy))
    is_minpack = method == "lm" or (method is None and not np.isfinite([lower, upper]).any())
    if is_minpack and not listed(constraints) and 1 < misfit.ydata.size < size:
        raise TypeError(
            f"The number of func parameters={size} must not exceed the number of data "
            f"points={misfit.ydata.size}"
        )
    given = DEFAULTS | {
        "fun": misfit.residuals,
        "x0": _inside(lower, upper) if p0 is None else np.ravel(p0),
        "bounds": (lower, upper),
        "method": method or "trf",
        "jac": misfit.jacobian(jac, kwargs.pop("col_deriv", False))
        if callable(jac)
        else jac or "2-point",
        "constraints": constraints,
        "options": options,
    }
    result, found, arguments = fit(_with_keywords(given, kwargs, is_minpack))
    if not result.success:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        error.result = result  # type: ignore[attr-defined]
        raise error
    covariance = _covariance(found, arguments, absolute_sigma)
    if not full_output:
        return result.x, covariance
    details = {"nfev": found.nfev if is_minpack else result.nfev, "fvec": result.fun}
    details |= _minpack_details(result) if is_minpack else {}
    return result.x, covariance, details, result.message, result.status


def _count_parameters(f: Callable[..., Any]) -> int:
    found = signature(f).parameters.values()
    count = len([p for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters. Give `p0`.")
    return count


def _inside(lower: Array, upper: Array) -> Array:
    """Return SciPy's default start: 1, or 1 inside a single bound, or midway between two."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    one_sided = np.where(has_upper, high - 1, low + 1)
    return np.where(has_lower & has_upper, (low + high) / 2, one_sided)


def _with_keywords(
    given: dict[str, Any], keywords: dict[str, Any], is_minpack: bool
) -> dict[str, Any]:
    """Add the further keywords. Where SciPy would call MINPACK, `maxfev` counts every call."""
    if "args" in keywords:
        raise ValueError("'args' is not a supported keyword argument. Bind the data into `f`.")
    most, noise = keywords.pop("maxfev", None), keywords.pop("epsfcn", None)
    keywords.pop("factor", None)  # MINPACK's first radius
    if (weights := keywords.pop("diag", None)) is not None:
        given["x_scale"] = 1 / np.asarray(weights, dtype=float)
    if noise:
        given["diff_step"] = noise**0.5
    if most and is_minpack:
        given["options"] = {"maxfev": most, **(given["options"] or {})}
    elif most:
        given["max_nfev"] = most
    if unknown := keywords.keys() - (DEFAULTS.keys() - {"fun", "x0"}):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {min(unknown)!r}")
    return given | {
        name: value or None if name.endswith("tol") else value for name, value in keywords.items()
    }


def _covariance(found: OptimizeResult, arguments: Arguments, absolute_sigma: bool) -> Array:
    with np.errstate(all="ignore"):
        covariance, free, is_undetermined = fit_covariance(found, arguments)
    count = found.residuals.size
    if is_undetermined.any():
        lost = is_undetermined.nonzero()[0].tolist()
        warn(f"{NO_COVARIANCE}: the data do not determine the parameters at {lost}.")
    elif absolute_sigma:
        return covariance
    elif count > free:
        return covariance * (2 * found.fun / (count - free))
    else:
        warn(f"{NO_COVARIANCE}: {count} data leave no scatter beside {free} free parameters.")
    return np.full_like(covariance, np.inf)


def _minpack_details(result: OptimizeResult) -> dict[str, Array]:
    """Return the Jacobian's pivoted QR factors, as `leastsq` does."""
    (reflections, _), _, order = qr(dense(result.jac), mode="raw", pivoting=True)
    orthogonal = qr(dense(result.jac)[:, order], mode="economic")[0]
    return {"fjac": reflections.T, "ipvt": order, "qtf": result.fun.dot(orthogonal)}
