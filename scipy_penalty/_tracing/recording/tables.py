"""pandas objects as data. What comes of one has no labels, but keeps pandas's defaults."""

import functools
import sys
from typing import Any

import numpy as np

from .array import Traced, holds_traced, lift
from .products import matmul


class TracedTable(Traced):
    """Stands for a Series or a DataFrame: it reduces down its columns, with ``ddof=1``."""

    values = property(lambda self: Traced(self.at))
    iloc = property(lambda self: self)

    def to_numpy(self) -> Traced:
        return Traced(self.at)

    def __getattr__(self, name: str) -> Any:
        if name not in ("sum", "mean", "prod", "max", "min", "std", "var", "cumsum", "cumprod"):
            return super().__getattr__(name)
        defaults = {"ddof": 1} if name in ("std", "var") else {}
        method = getattr(Traced(self.at), name)
        return lambda axis=0, **keywords: TracedTable(method(axis, **defaults | keywords).at)


TracedTable.traced_kind = TracedTable  # type: ignore[attr-defined]


def _dot(self: Any, other: Any) -> Any:
    if holds_traced(other):
        return TracedTable(matmul(self.to_numpy(float), other).at)
    return super(type(self), self).dot(other)


def _ufunc(self: Any, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
    if holds_traced(args):
        return lift(0.0).__array_ufunc__(ufunc, method, *args, **keywords)
    return super(type(self), self).__array_ufunc__(ufunc, method, *args, **keywords)


@functools.cache
def _subclasses(pandas: Any) -> tuple[type, type]:
    """Return a Series and a DataFrame that leave their products with a traced array to us."""
    shared = {"dot": _dot, "__array_ufunc__": _ufunc, "traced_kind": TracedTable}
    shared["_constructor"] = property(type)
    series: Any = type("Series", (pandas.Series,), shared)
    frame: Any = type("DataFrame", (pandas.DataFrame,), shared)
    series._constructor_expanddim, frame._constructor_sliced = frame, series
    return series, frame


def twin_of_table(given: Any) -> Any:
    """Return a copy of a Series or a DataFrame that knows traced arrays; None for all else."""
    pandas = sys.modules.get("pandas")
    if pandas is None or type(given) not in (pandas.Series, pandas.DataFrame):
        return None
    return _subclasses(pandas)[np.ndim(given) - 1](given, copy=True)
