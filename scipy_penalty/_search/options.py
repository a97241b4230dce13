"""Read `starts`, `rng` and `integrality`."""

from numbers import Integral
from typing import Any

import numpy as np

from .._types import ROUNDING, Array, Mask

OPTIONS = "starts", "rng", "integrality"


def read_starts(starts: Any, n: int) -> int | Array | None:
    """Return the most local solves, or a table with a start in each row."""
    if starts is None:
        return None
    if isinstance(starts, Integral) and not isinstance(starts, bool) and int(starts) >= 1:
        return int(starts)
    try:
        table = np.array(starts, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 2 or table.shape[1] != n or not np.isfinite(table).all():
        found = f"shape {table.shape}" if table.ndim and table.size else repr(starts)
        raise ValueError(
            f"`starts` must be a positive integer, or finite rows of length {n}; got {found}."
        )
    return table


def read_rng(rng: Any) -> np.random.Generator:
    """Return a generator, which gives the same numbers each time if `rng` is left out."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31)
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError):
        raise TypeError(f"`rng` must be a seed or a numpy Generator, got {rng!r}.") from None


def read_integrality(given: Any, lower: Array, upper: Array) -> tuple[Mask | None, Array, Array]:
    """Return which variables are whole numbers, or None if the option is left out; and the bounds.

    A bound that misses a whole number only by rounding, as ``0.3 / 0.1`` does, admits it.
    """
    if given is None:
        return None, lower, upper
    mask = np.asarray(given, dtype=object)
    if mask.shape not in ((), (1,), lower.shape) or any(each not in (0, 1) for each in mask.flat):
        raise ValueError(
            f"`integrality` must hold True or False for each of the {lower.size} variables, "
            f"got {given!r}."
        )
    is_whole = np.broadcast_to(mask, lower.shape).astype(bool)
    lower, upper = (
        np.where(is_whole & np.isclose(each, each.round(), ROUNDING, 0.0), each.round(), each)
        for each in (lower, upper)
    )
    if (is_empty := is_whole & (np.ceil(lower) > np.floor(upper))).any():
        k = is_empty.argmax()
        raise ValueError(
            f"`integrality` makes x[{k}] a whole number, but its `bounds` ({lower[k]:g}, "
            f"{upper[k]:g}) hold none."
        )
    return is_whole, lower, upper
