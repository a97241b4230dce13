"""The functions that only move entries about, which NumPy does to their addresses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .array import TWINS, Traced, holds_traced, lift, twin_of
from .ufuncs import where

MOVES = (
    np.reshape, np.ravel, np.transpose, np.moveaxis, np.swapaxes, np.squeeze, np.expand_dims,
    np.roll, np.flip, np.fliplr, np.flipud, np.rot90, np.tile, np.repeat, np.split, np.array_split,
    np.hsplit, np.vsplit, np.take, np.take_along_axis, np.delete, np.diagonal, np.broadcast_to,
    np.copy, np.resize,
)  # fmt: skip
JOINS = np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack
OF_SEVERAL = np.atleast_1d, np.atleast_2d, np.broadcast_arrays, np.meshgrid


def _traced(found: Any) -> Any:
    return type(found)(map(Traced, found)) if isinstance(found, list | tuple) else Traced(found)


def _addresses(parts: Any) -> Any:
    return [_addresses(each) for each in parts] if isinstance(parts, list) else lift(parts).at


def _moving(function: Any) -> Callable[..., Any]:
    return lambda a, *args, **keywords: _traced(function(lift(a).at, *args, **keywords))


def _joining(function: Any) -> Callable[..., Any]:
    return lambda parts, *args, **keywords: Traced(
        function([lift(p).at for p in parts], *args, **keywords)
    )


def _of_several(function: Any) -> Callable[..., Any]:
    return lambda *parts, **keywords: _traced(function(*(lift(p).at for p in parts), **keywords))


def _filled(value: float) -> Callable[..., Any]:
    def filled(a: Any, dtype: Any = None, shape: Any = None) -> Any:
        found = np.full(lift(a).shape if shape is None else shape, value, dtype or float)
        return lift(found) if found.dtype == float else found

    return filled


for _functions, _twin in (MOVES, _moving), (JOINS, _joining), (OF_SEVERAL, _of_several):
    TWINS.update({function: _twin(function) for function in _functions})
TWINS.update({
    np.shape: lambda a: lift(a).shape,
    np.ndim: lambda a: lift(a).ndim,
    np.size: lambda a, axis=None: np.size(lift(a).at, axis),
    np.iscomplexobj: lambda a: False,
    np.isscalar: lambda a: isinstance(a, Traced) and not a.ndim,
    np.zeros_like: _filled(0.0),
    np.empty_like: _filled(0.0),
    np.ones_like: _filled(1.0),
    np.full_like: lambda a, fill_value: Traced(np.full(lift(a).shape, lift(fill_value).at)),
    np.block: lambda parts: Traced(np.block(_addresses(parts))),
    np.append: lambda a, b, axis=None: Traced(np.append(lift(a).at, lift(b).at, axis)),
    np.triu: lambda a, k=0: where(np.triu(np.ones(a.shape, bool), k), a, 0.0),
    np.tril: lambda a, k=0: where(np.tril(np.ones(a.shape, bool), k), a, 0.0),
    np.fill_diagonal: lambda a, values: np.fill_diagonal(a.at, lift(values).at),
})  # fmt: skip


@twin_of(np.insert)
def insert(a: Any, places: Any, values: Any, axis: Any = None) -> Traced:
    return Traced(np.insert(lift(a).at, places, lift(values).at, axis))


@twin_of(np.linspace)
def linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), lift(stop) - start)


@twin_of(np.full)
def full(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    return Traced(np.full(shape, lift(fill_value).at))


@twin_of(np.array)
def array(
    given: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, order: Any = None
) -> Any:
    found = Traced(np.array(lift(given).at, ndmin=ndmin))
    return found if dtype in (None, object) else found.astype(dtype)


@twin_of(np.asarray, np.asanyarray, np.ascontiguousarray, np.asarray_chkfinite)
def as_array(given: Any, dtype: Any = None, order: Any = None) -> Any:
    found = Traced(lift(given).at, lift(given).is_truth)
    return (
        found if dtype is None or np.dtype(dtype) in (found.dtype, object) else found.astype(dtype)
    )


@twin_of(np.diag)
def diag(a: Any, k: int = 0) -> Traced:
    if (a := lift(a)).ndim == 2:
        return a.diagonal(k).copy()
    return Traced(np.where(np.diag(np.ones(a.size, bool), k), np.diag(a.at, k), lift(0.0).at))


@twin_of(np.pad)
def pad(a: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Traced:
    if mode == "constant":
        return Traced(np.pad(lift(a).at, pad_width, constant_values=lift(constant_values).at))
    pad_by_moves = {"edge": "edge", "wrap": "wrap", "reflect": "reflect", "symmetric": "symmetric"}
    return Traced(np.pad(lift(a).at, pad_width, pad_by_moves[mode]))  # type: ignore[call-overload]


class Joiner:
    """The twin of ``np.r_`` or ``np.c_``."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, parts: Any) -> Any:
        parts = parts if isinstance(parts, tuple) else (parts,)
        if not holds_traced(parts):
            return self._original[parts]
        parts = [np.r_[p] if isinstance(p, slice) else p for p in parts]
        return Traced(
            self._original[
                tuple(p if isinstance(p, str) else np.atleast_1d(lift(p).at) for p in parts)
            ]
        )
