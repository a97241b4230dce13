"""What the caller has said about how a function is to be called."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array, Matrix

Mapper = Callable[[Callable[..., Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True, slots=True)
class CallRules:
    """The options for calls, and for the differences that stand in for a missing Jacobian."""

    scheme: str = "2-point"
    relative_step: Array | None = None
    absolute_step: Array | None = None
    sparsity: Matrix | None = None
    mapper: Mapper | None = None
    vectorized: bool = False
    catch: tuple[type[BaseException], ...] = ()
    start: Array | None = None  # where an exception propagates in spite of `catch`


class Caught:
    """Stands for the value of a call that raised one of the exceptions in `catch`."""


@dataclass(frozen=True, slots=True)
class Caller:
    """``fun(x, *args)`` under the rules, as an object that pickles whenever `fun` does."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    name: str
    is_scalar: bool
    vectorized: bool
    catch: tuple[type[BaseException], ...]
    start: Array | None

    def __call__(self, x: Array) -> Any:
        is_excused = bool(self.catch) and not np.array_equal(x, self.start)  # type: ignore[arg-type]
        try:
            returned = self.fun(x[:, None] if self.vectorized else x, *self.args)
        except self.catch:
            if is_excused:
                return Caught
            raise
        return self.columns(returned, x.size, 1)[:, 0] if self.vectorized else returned

    def columns(self, returned: Any, n: int, count: int, size: int = -1) -> Any:
        """Return a vectorized answer for `count` points in shape (size, count)."""
        array = np.asarray(returned)
        table = array[None] if array.ndim == 1 else array
        rows = 1 if self.is_scalar else size
        if table.ndim == 2 and table.shape[1] == count and rows in (-1, len(table)):
            return table
        needed = f"({count},)" if rows == 1 else f"({'m' if rows < 0 else rows}, {count})"
        raise ValueError(
            f"With `vectorized`, `{self.name}` got x of shape {(n, count)} and must return shape "
            f"{needed}, but it returned shape {array.shape}. Each column of x is a point."
        )
