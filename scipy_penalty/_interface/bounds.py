"""Read `x0` and `bounds`."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._linalg.arrays import filled
from .._types import Array, Mask

LARGEST = np.finfo(float).max
WRONG_COUNT = "The number of bounds is not compatible with the length of `x0`."  # SciPy's words


def read_start(x0: Any, name: str = "x0") -> Array:
    """Return `x0` as a new float64 vector."""
    if x0 is None:  # NumPy would turn it into NaN
        raise ValueError(f"`{name}` must be an array of numbers, got None.")
    try:
        given = np.array(x0, ndmin=1)
        x = (given.real if given.dtype.kind == "c" else given).astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of numbers: {error}") from None
    if given.dtype.kind == "c" and given.imag.any():
        raise ValueError(
            f"`{name}` is complex, and only real variables can be optimised. Make the real and the "
            "imaginary part of each a variable of its own."
        )
    if x.ndim != 1:
        raise ValueError(f"'{name}' must only have one dimension.")
    if not x.size:
        raise ValueError(f"`{name}` must have at least one entry.")
    return x


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds as new vectors, infinite where there is none."""
    lower, upper = filled(n, -np.inf), filled(n, np.inf)
    if bounds is None:
        return lower, upper
    low, high = _ends(bounds) if isinstance(bounds, Bounds) else _pairs(bounds)
    if low.shape not in ((n,), (1,)) or high.shape not in ((n,), (1,)):
        raise ValueError(f"{WRONG_COUNT} `bounds` has shape {low.shape} and `x0` has {n} entries.")
    lower, upper = np.fmax(lower, low), np.fmin(upper, high)  # NaN means no bound, as in SLSQP
    if np.count_nonzero(wrong := is_empty(lower, upper)):
        index = wrong.argmax()
        raise ValueError(
            "An upper bound is less than the corresponding lower bound. "
            f"`bounds` for x[{index}] are ({lower[index]}, {upper[index]})."
        )
    return lower, upper


def is_empty(lower: Array, upper: Array) -> Mask:
    """Return where no finite number lies between the limits."""
    return ~(np.maximum(lower, -LARGEST) <= np.minimum(upper, LARGEST))


def _ends(bounds: Bounds) -> tuple[Array, Array]:
    low, high = np.array(bounds.lb, ndmin=1), np.array(bounds.ub, ndmin=1)
    if low.dtype == object or high.dtype == object:
        raise TypeError("`bounds`: a Bounds object must hold numbers; use np.inf in place of None.")
    return low, high


def _pairs(bounds: Any) -> tuple[Array, Array]:
    if hasattr(bounds, "__array__"):  # a DataFrame would otherwise yield its column names
        bounds = np.asarray(bounds)
    if isinstance(bounds, np.ndarray) and bounds.dtype.kind == "f" and bounds.shape[1:] == (2,):
        return bounds[:, 0], bounds[:, 1]
    try:
        table = np.array([(_end(low), _end(high)) for low, high in bounds]).reshape(-1, 2)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`bounds` must be a Bounds object or a sequence of (low, high) pairs: {error}"
        ) from None
    return table[:, 0], table[:, 1]


def _end(end: Any) -> float:
    if end is None:
        return np.nan
    return float(end) if isinstance(end, float | int) else float(np.asarray(end).item())
