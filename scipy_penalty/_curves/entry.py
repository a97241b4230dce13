"""`fit`, and its arguments by name."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._fitting.arguments import read_box
from .._fitting.curve_call import default_start, parameter_names, read_curve
from .._fitting.data import Misfit, read_data
from .._fitting.estimate import estimate
from .._interface.slips import suggestion
from .._types import Array
from .answer import Fit
from .curve import Curve


def fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | Mapping[str, float] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    nan_policy: str | None = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Fit:
    """Fit a model to data, and return the parameters with their errors, intervals and bands.

    Parameters
    ----------
    f, xdata, ydata, sigma, absolute_sigma, check_finite, method, jac, nan_policy, **kwargs
        As for `curve_fit`. The parameters take their names from the signature of `f`.
    p0 : array_like or dict, optional
        The start. A dict may leave names out, which start as in `curve_fit`.
    bounds : (lower, upper), Bounds or dict, optional
        A dict has a pair for each name that is bounded, with None for no limit.
    constraints, options : optional
        As for `minimize`, on the array of parameters.

    Returns
    -------
    Fit

    Raises
    ------
    RuntimeError
        If the fit fails. Its ``result`` is that of `least_squares`, at the best point.

    Examples
    --------
    >>> from scipy_penalty import fit
    >>> found = fit(lambda t, level, slope: level + slope * t, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    >>> found.names, found.x.round(2), found.stderr.round(2)
    (['level', 'slope'], array([1.09, 1.94]), array([0.17, 0.09]))
    """
    if not callable(f):
        raise TypeError(f"`f` must be callable, got {type(f).__name__}.")
    p0 = _as_dict_if_named(p0, f)
    names = parameter_names(f, None if p0 is None or isinstance(p0, Mapping) else np.size(p0))
    if isinstance(bounds, Mapping):
        bounds = _bounds_by_name(bounds, names)
    if isinstance(p0, Mapping):
        start = dict(zip(names, default_start(*read_box(bounds, len(names))), strict=True))
        p0 = list((start | _by_name(p0, names, "p0")).values())
    misfit = Misfit(f, *read_data(xdata, ydata, sigma, check_finite, nan_policy)).copy()
    call = read_curve(misfit, p0, bounds, method, jac, constraints, options, kwargs)
    return Fit.of(Curve.of(estimate(call, absolute_sigma), absolute_sigma))


def _as_dict_if_named(p0: Any, f: Callable[..., Any]) -> Any:
    """Read a pandas Series by its labels, if those are the parameters' names."""
    is_named = hasattr(p0, "keys") and set(p0.keys()) <= set(parameter_names(f, len(p0)))
    return dict(p0) if is_named else p0


def _by_name(given: Mapping[str, Any], names: list[str], argument: str) -> dict[str, Any]:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"`{argument}` names {unknown[0]!r}, but the parameters of `f` are {names}."
            f"{suggestion(unknown[0], names)}"
        )
    return dict(given)


def _bounds_by_name(given: Mapping[str, Any], names: list[str]) -> tuple[Array, Array]:
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    for name, pair in _by_name(given, names, "bounds").items():
        if np.shape(pair) != (2,):
            raise ValueError(f"`bounds` must give {name!r} a pair (lower, upper), got {pair!r}.")
        for ends, end in zip((lower, upper), pair, strict=True):
            if end is not None:
                ends[names.index(name)] = end
    return lower, upper
