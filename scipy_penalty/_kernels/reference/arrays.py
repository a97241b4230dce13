"""Operations whose cost, on a small array, is all in calling NumPy."""

from typing import Any

import numpy as np

from ..._types import Array, Matrix


def largest(vector: Array) -> float:
    """Return the largest magnitude: 0 if there is none, and NaN if any entry is."""
    magnitudes = np.abs(vector)
    return magnitudes.item(magnitudes.argmax()) if magnitudes.size else 0.0


def greatest(vector: Array) -> float:
    """Return the greatest entry, or 0 if that is more; NaN counts as infinite."""
    entry = vector.item(vector.argmax()) if vector.size else 0.0
    return max(0.0, entry) if entry == entry else np.inf


def dot(left: Array, right: Array) -> float:
    """Return the inner product as a Python float."""
    return float(left.dot(right))


def all_finite(matrix: Matrix) -> bool:
    """Return whether every stored entry of an array or a sparse matrix is finite."""
    is_finite = np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data)
    return np.count_nonzero(is_finite) == is_finite.size


def filled(size: int, value: float) -> Array:
    """Return a vector of one value."""
    return np.full(size, value, dtype=float)


def clipped(vector: Array, lower: Array, upper: Array) -> Array:
    """Return the nearest point of a box."""
    return np.minimum(np.maximum(vector, lower), upper)


def outside(vector: Array, lower: Array, upper: Array) -> Array:
    """Return how far each entry is outside its limits."""
    return np.maximum(np.maximum(lower - vector, vector - upper), 0.0)


def room(x: Array, slopes: Array, lower: Array, upper: Array) -> Array:
    """Return how far each entry can move down its slope before it meets a limit."""
    return np.where(slopes > 0, x - lower, upper - x)


def predicted(gradient: Array, jacobian: Matrix, move: Array, adds_sizes: bool) -> Array:
    """Return ``(g @ move, *J @ move)``; or with `adds_sizes`, the same with no cancellation."""
    if adds_sizes:
        gradient, jacobian, move = np.abs(gradient), abs(jacobian), np.abs(move)
    return np.concatenate(([gradient.dot(move)], jacobian.dot(move)))


def store(table: Array, row: int, start: int, size: int, given: Any) -> bool:
    """Put a float or a float64 vector into part of a row. Return False if it is anything else."""
    if isinstance(given, float):
        fits = size == 1
    else:
        fits = type(given) is np.ndarray and given.shape == (size,) and given.dtype == np.float64
    if fits:
        table[row, start : start + size] = given
    return fits


def rescaled(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return ``diag(rows) @ matrix @ diag(columns)``."""
    return matrix * (rows[:, None] * columns)


def scaled_rows(values: Array, limits: Array, factors: Array, floor: Array) -> tuple[Array, float]:
    """Return ``(values - limits) * factors``, and the length of the part of it that is broken.

    A row is broken below 0, and also above if its `floor` is -inf.
    """
    rows = (values - limits) * factors
    broken = np.minimum(rows, -floor)
    return rows, dot(broken, broken) ** 0.5


def row_maxima(matrix: Array, weights: Array) -> Array:
    """Return the largest magnitude in each row of ``matrix @ diag(weights)``."""
    return np.abs(matrix * weights).max(axis=1, initial=0.0)
