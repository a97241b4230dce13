"""Read the data of `curve_fit`, and weigh a model's misfit to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from .._compat import diagonal_array
from .._linalg.arrays import dense
from .._types import ROUNDING, Array, Mask

PINNING = 1e-6  # of the median: a sigma that forces the curve through its point
LEAST_SIGMA = 1e-12  # of the median: what a smaller one counts as


@dataclass(frozen=True)
class Misfit:
    """The residuals ``f(xdata, *p) - ydata``, in units of their errors.

    Attributes
    ----------
    spread : ndarray or None
        The data's standard deviations, or the lower Cholesky factor of their covariance.
    kept : ndarray or None
        Which of the model's values have data, if some are masked.
    """

    f: Callable[..., Any]
    xdata: Any
    ydata: Array
    spread: Array | None
    kept: Mask | None = None

    def copy(self) -> "Misfit":
        """Return the same with data of its own, which the caller's later changes leave alone."""
        is_table = isinstance(self.xdata, np.ndarray) or hasattr(self.xdata, "iloc")
        xdata = self.xdata.copy() if is_table else self.xdata
        return replace(self, xdata=xdata, ydata=self.ydata.copy())

    def sigma(self) -> Array | None:
        """Return the standard deviation of each reading, if any was given."""
        if self.spread is None or self.spread.ndim == 1:
            return self.spread
        return np.linalg.norm(self.spread, axis=1)

    def model(self, parameters: Array, **keywords: Any) -> Any:
        """Return the model's values where there are data."""
        values = self.f(self.xdata, *parameters, **keywords)
        return values if self.kept is None else (values + np.zeros(self.kept.size))[self.kept]

    def residuals(self, parameters: Array, **keywords: Any) -> Any:
        if parameters.ndim > 1:  # under `vectorized`, with a point in each column
            return np.column_stack([self.residuals(each, **keywords) for each in parameters.T])
        return self._whitened(self.model(parameters, **keywords) - self.ydata)

    def jacobian(self, jac: Callable[..., Any], is_transposed: bool) -> Callable[..., Any]:
        """Return the residuals' Jacobian as a function, for the model's."""
        return partial(self._jacobian, jac, is_transposed)

    def _jacobian(self, jac: Callable[..., Any], is_transposed: bool, parameters: Array) -> Any:
        found = jac(self.xdata, *parameters)
        found = found if sparse.issparse(found) else np.asarray(found)
        found = found.T if is_transposed else found
        return self._whitened(found if self.kept is None else dense(found)[self.kept])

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
) -> tuple[Any, Array, Array | None, Mask | None]:
    """Return the fields of a `Misfit` but for its model. The errors begin in SciPy's words."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}."
        )
    is_checked = nan_policy is None if check_finite is None else check_finite
    y, is_masked = _read_array(ydata, "ydata", is_checked)
    x, is_absent = xdata, np.zeros(y.shape, dtype=bool)
    if is_numeric(xdata):  # any other object goes to f as it is
        x, lacks_x = _read_array(xdata, "xdata", is_checked)
        is_absent = _by_reading(lacks_x, y) if lacks_x.any() else is_absent
    if not y.size:
        raise ValueError("`ydata` must not be empty!")
    if sigma is not None:
        sigma, lacks_sigma = _read_sigma(sigma, y.size)
        is_masked = is_masked | lacks_sigma
    if nan_policy is not None:
        is_nan = np.isnan(y) & ~is_masked
        if (x_is_nan := np.isnan(np.asarray(x, float))).any():
            is_nan |= _by_reading(x_is_nan, y) & ~is_absent
        if nan_policy == "raise" and is_nan.any():
            raise ValueError("The input contains nan values, in `xdata` or `ydata`.")
        is_absent |= is_nan
    # The model still sees the x of a masked reading, since it may carry a state along them.
    kept = ~is_masked[~is_absent] if (is_masked & ~is_absent).any() else None
    x = np.asarray(x, dtype=float)[..., ~is_absent] if is_absent.any() else x
    if not (is_used := ~(is_masked | is_absent)).all():
        y, sigma = y[is_used], None if sigma is None else sigma[np.ix_(*[is_used] * sigma.ndim)]
    if not y.size:
        raise ValueError("`ydata` has no reading left once those that are NaN or masked are out.")
    return x, y, None if sigma is None else _spread(sigma, y), kept


def is_numeric(xdata: Any) -> bool:
    """Return whether it is an array of numbers, or a sequence that makes one."""
    try:
        return isinstance(xdata, list | tuple | np.ndarray) and np.asarray(xdata, float) is not None
    except (TypeError, ValueError):
        return False


def _read_array(given: Any, name: str, is_checked: bool) -> tuple[Array, Mask]:
    """Return the numbers, and which are masked."""
    try:
        array = np.ma.asarray(given) if np.ma.isMaskedArray(given) or _holds_masks(given) else given
        numbers = np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of numbers: {error}") from None
    is_masked = np.broadcast_to(np.ma.getmask(array), numbers.shape)
    if is_checked and not (np.isfinite(numbers) | is_masked).all():
        raise ValueError(f"`{name}`: array must not contain infs or NaNs. See `nan_policy`.")
    return numbers, is_masked


def _holds_masks(given: Any) -> bool:
    return isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))


def _by_reading(marked: Mask, y: Array) -> Mask:
    """Return the readings at which any of the independent variables is marked."""
    if marked.shape[-1:] != y.shape:
        raise ValueError(
            "To have NaN or masked entries left out, `xdata` needs an entry for each reading along "
            f"its last axis. Its shape is {marked.shape}, for {y.size} readings."
        )
    return np.asarray(marked.reshape(-1, y.size).any(axis=0))


def _read_sigma(given: Any, count: int) -> tuple[Array, Mask]:
    sigma, is_masked = _read_array(given, "sigma", is_checked=False)
    if sigma.size == 1:
        return np.full(count, sigma.item()), np.full(count, is_masked.item())
    if sigma.shape not in ((count,), (count, count)):
        raise ValueError(f"`sigma` has incorrect shape: {sigma.shape}, for {count} data.")
    return sigma, is_masked if sigma.ndim == 1 else is_masked.diagonal()


def _spread(sigma: Array, y: Array) -> Array:
    """Return the readings' errors, of which the tiniest are raised to stand above rounding."""
    if np.isnan(sigma).any():
        raise ValueError("`sigma` must not contain NaN. Mask those readings, or leave them out.")
    if sigma.ndim == 2:
        return _factor(sigma)
    sigma = np.abs(sigma)
    if not (is_usual := (sigma > 0) & (sigma < np.inf)).any():
        raise ValueError("`sigma` must be positive and finite for some reading.")
    if ((sigma == 0) & (y == 0)).any():
        raise ValueError(
            "`sigma` is zero where `ydata` is, as if it were derived from it, but an empty count "
            "is not exact. To force the curve through that point, give it a tiny `sigma`."
        )
    usual = np.median(sigma[is_usual])
    least = np.maximum(LEAST_SIGMA * usual, ROUNDING * np.abs(y))
    return np.where(sigma < PINNING * usual, np.maximum(sigma, least), sigma)


def _factor(covariance: Array) -> Array:
    try:
        return cholesky(covariance, lower=True)
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
