"""Read the data of `curve_fit`, and weigh a model's misfit to them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from .._compat import diagonal_array
from .._linalg.arrays import dense
from .._types import Array


@dataclass(frozen=True)
class Misfit:
    """The residuals ``f(xdata, *p) - ydata``, in units of their errors.

    Attributes
    ----------
    spread : ndarray or None
        The data's standard deviations, or the lower Cholesky factor of their covariance.
    """

    f: Callable[..., Any]
    xdata: Any
    ydata: Array
    spread: Array | None

    def residuals(self, parameters: Array, **keywords: Any) -> Any:
        if parameters.ndim > 1:  # under `vectorized`, with a point in each column
            return np.column_stack([self.residuals(each, **keywords) for each in parameters.T])
        return self._whitened(self.f(self.xdata, *parameters, **keywords) - self.ydata)

    def jacobian(self, jac: Callable[..., Any], is_transposed: bool) -> Callable[..., Any]:
        """Return the residuals' Jacobian as a function, for the model's."""
        return partial(self._jacobian, jac, is_transposed)

    def _jacobian(self, jac: Callable[..., Any], is_transposed: bool, parameters: Array) -> Any:
        found = jac(self.xdata, *parameters)
        found = found if sparse.issparse(found) else np.asarray(found)
        return self._whitened(found.T if is_transposed else found)

    def _whitened(self, values: Any) -> Any:
        if self.spread is None:
            return values
        if self.spread.ndim == 2:
            values = dense(values) if sparse.issparse(values) else values
            return solve_triangular(self.spread, values, lower=True, check_finite=False)
        if sparse.issparse(values):
            return diagonal_array(1 / self.spread) @ values
        return values / (self.spread[:, None] if np.ndim(values) == 2 else self.spread)


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Array, Array | None]:
    """Return x, y and the `spread` of y. The errors begin in SciPy's words."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}."
        )
    is_checked = nan_policy is None if check_finite is None else check_finite
    y = _read_array(ydata, "ydata", is_checked)
    is_array = isinstance(xdata, list | tuple | np.ndarray)  # any other object goes to f as it is
    x = _read_array(xdata, "xdata", is_checked) if is_array else xdata
    if not y.size:
        raise ValueError("`ydata` must not be empty!")
    if sigma is not None:
        sigma = np.asarray(sigma, dtype=float)
        sigma = np.full(y.size, sigma.item()) if sigma.size == 1 else sigma
        if sigma.shape not in ((y.size,), (y.size, y.size)):
            raise ValueError(f"`sigma` has incorrect shape: {sigma.shape}, for {y.size} data.")
    if nan_policy is not None and (np.isnan(y).any() or np.isnan(np.asarray(x, float)).any()):
        if nan_policy == "raise":
            raise ValueError("The input contains nan values, in `xdata` or `ydata`.")
        x = np.asarray(x, dtype=float)
        kept = ~(np.isnan(x).reshape(-1, x.shape[-1]).any(axis=0) | np.isnan(y))
        x, y = x[..., kept], y[kept]
        sigma = None if sigma is None else sigma[np.ix_(*[kept] * sigma.ndim)]
    return x, y, sigma if sigma is None or sigma.ndim == 1 else _factor(sigma)


def _read_array(given: Any, name: str, is_checked: bool) -> Array:
    array = np.asarray(given, dtype=float)
    if is_checked and not np.isfinite(array).all():
        raise ValueError(f"`{name}`: array must not contain infs or NaNs. See `nan_policy`.")
    return array


def _factor(covariance: Array) -> Array:
    try:
        return cholesky(covariance, lower=True)
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
