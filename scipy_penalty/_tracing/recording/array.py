"""The stand-in for an array: an ndarray of addresses on the tape.

So NumPy itself does all the indexing, views, assignment, broadcasting and joining.
"""

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._types import Array, Indices
from .tape import CURRENT, ELEMENTWISE, Untraceable, current

# The tracing twin of each supported ufunc or function. The modules beside this one fill it in.
TWINS: dict[Any, Callable[..., Any]] = {}
Twin = TypeVar("Twin", bound=Callable[..., Any])
NUMBERS = float, int, np.float64
USE_NUMPY = "Use a NumPy function there, and make any array that takes the result with np.zeros."
# Methods that only move entries about.
MOVES = (
    "reshape", "ravel", "flatten", "copy", "transpose", "squeeze", "repeat", "diagonal",
    "swapaxes", "take",
)  # fmt: skip


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """An array, or a number, whose entries may depend on x.

    Attributes
    ----------
    at : ndarray
        The address of each entry.
    is_truth : bool
        Whether it came from a comparison, and so holds 0 and 1.
    """

    __array_priority__ = __pandas_priority__ = 1e4  # so that other arrays leave operators to us
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, at: Any, is_truth: bool = False) -> None:
        self.at: Indices = np.asarray(at)
        self.is_truth = is_truth
        self.lifeline = getattr(CURRENT.get(), "lifeline", None)

    shape = property(lambda self: self.at.shape)
    size = property(lambda self: self.at.size)
    ndim = property(lambda self: self.at.ndim)
    dtype = property(lambda self: np.dtype(bool if self.is_truth else float))
    T = property(lambda self: self.like(self.at.T))
    flat = property(lambda self: self.like(self.at.reshape(-1)))
    real = property(lambda self: self)

    @property
    def is_constant(self) -> bool:
        return self.at.item() < 0 if self.at.size == 1 else bool(self.at.max(initial=-1) < 0)

    def like(self, at: Any) -> "Traced":
        """Return an array of the same kind, with these addresses."""
        return type(self)(at, self.is_truth)

    def constant(self, operation: str, advice: str = USE_NUMPY) -> Any:
        """Return the plain values, for an operation that needs them not to depend on x."""
        if not self.is_constant:
            raise Untraceable(operation, advice)
        return current().values[self.at].astype(self.dtype)

    def __len__(self) -> int:
        return len(self.at)

    def __iter__(self) -> Iterator["Traced"]:
        return map(self.like, self.at)

    def __getitem__(self, index: Any) -> "Traced":
        return self.like(self.at[index if type(index) in (int, slice) else _plain_index(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        value = lift(value)
        if isinstance(index, Traced) and index.shape == self.shape and not value.ndim:
            self.at[...] = elementwise("if_else", index, value, self).at  # which needs no guard
        else:
            self.at[_plain_index(index)] = value.at

    def __bool__(self) -> bool:
        return bool(current().truth(self.at))

    def __float__(self) -> float:
        return float(self.constant("a conversion to a plain float").item())

    def __int__(self) -> int:
        return int(self.constant("int()", "See the option `integrality`.").item())

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.constant("round()", "Leave the rounding out.").item(), digits)

    def __format__(self, form: str) -> str:
        return format(current().value(self.at), form)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __copy__(self, _: Any = None) -> "Traced":
        return self.like(self.at.copy())

    __deepcopy__ = __copy__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse"):
            return _boxed(self)  # a sparse matrix leaves a product with such an object to us
        if self.is_constant or dtype not in (None, object):
            return np.asarray(self.constant("a conversion to a plain array"), dtype)
        return objects(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        out = keywords.pop("out", (None,))[0]
        twin = TWINS.get(ufunc if method == "__call__" else (ufunc, method))
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if (mask := keywords.pop("where", True)) is not True and twin and out is not None:
            found = elementwise("if_else", mask, twin(*args, **keywords), out)
        elif mask is True and twin is not None:
            found = twin(*args, **keywords)
        else:
            found = on_constants(getattr(ufunc, method), f"`{name}`", *args, **keywords)
        # A number has no entries to overwrite, and a plain array cannot hold ours: Python's `+=`
        # then rebinds the name instead.
        if isinstance(out, Traced) and out.ndim:
            out.at[...] = lift(found).at
            return out
        return _kind_of(args)(found.at, found.is_truth) if type(found) is Traced else found

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function in TWINS:
            return TWINS[function](*args, **keywords)
        if not depends_on_x([args, keywords]):
            return on_constants(function, "", *args, **keywords)
        try:  # many of NumPy's functions work on arrays of objects, if slowly
            return lifted_again(function(*_mapped(objects, args), **_mapped(objects, keywords)))
        except (Exception, Untraceable):
            current().failure = None
            raise Untraceable(
                f"`np.{function.__name__}`", "Write it in simpler operations."
            ) from None

    def __getattr__(self, name: str) -> Any:
        if name in MOVES:
            return lambda *args, **keywords: self.like(getattr(self.at, name)(*args, **keywords))
        # That covers `a.sum()`, and the `a.exp()` that NumPy calls on an array of objects.
        if not name.startswith("_") and (twin := TWINS.get(getattr(np, name, None))) is not None:
            return partial(twin, self)
        if not name.startswith("_") and hasattr(np.ndarray, name):
            return getattr(self.constant(f"`.{name}`", "Write it in other operations."), name)
        raise AttributeError(name)

    def astype(self, dtype: Any, **_: Any) -> Any:
        if np.dtype(dtype) == float or (self.is_truth and np.dtype(dtype).kind in "if"):
            return type(self)(self.at.copy())
        return self.constant(f"`astype({np.dtype(dtype)})`", "Keep to float64.").astype(dtype)

    def item(self, *index: int) -> "Traced":
        return Traced(self.at.item(*index))

    def tolist(self) -> Any:
        return [each.tolist() for each in self] if self.ndim else self

    def fill(self, value: Any) -> None:
        self.at[...] = lift(value).at


def _quick(name: str, operation: str, is_reflected: bool) -> None:
    """Give an operator a short path that needs no broadcasting. Loops spend their time there."""
    general = getattr(Traced, name)

    def operator(self: Traced, other: Any) -> Any:
        is_number = type(other) in NUMBERS
        is_alike = is_number or (type(other) is Traced and other.at.shape == self.at.shape)
        if type(self) is not Traced or not (is_alike and self.at.size and self.at.item(0) >= 0):
            return general(self, other)
        tape = current()
        pair = _listed(self.at), tape.number(other) if is_number else _listed(other.at)
        start = tape.add(operation, self.at.size, pair[::-1] if is_reflected else pair)
        return Traced(results(start, self.at.shape))

    setattr(Traced, name, operator)


for _name, _operation in (
    ("add", "plus"),
    ("sub", "minus"),
    ("mul", "times"),
    ("truediv", "rdivide"),
):
    _quick(f"__{_name}__", _operation, is_reflected=False)
    _quick(f"__r{_name}__", _operation, is_reflected=True)


def twin_of(*originals: Any) -> Callable[[Twin], Twin]:
    """Register a function as the twin of these. A None stands for one that this NumPy lacks."""

    def register(twin: Twin) -> Twin:
        TWINS.update({original: twin for original in originals if original is not None})
        return twin

    return register


def lift(given: Any) -> Traced:
    """Return a number, an array or nested lists as a traced array."""
    if isinstance(given, Traced):
        return given
    if type(given) in NUMBERS:
        return Traced(current().number(given))
    if not isinstance(given, list | tuple):
        given = np.asarray(given)
    if holds_traced(given):
        return (
            Traced([lift(each).at for each in given]) if np.iterable(given) else lift(given.item())
        )
    return Traced(current().store(as_floats(given)), np.asarray(given).dtype == bool)


def as_floats(given: Any) -> Array:
    """Return a constant, which may be traced, as a plain array."""
    if np.iscomplexobj(array := np.asarray(given)):
        raise Untraceable("a complex number", "Write the real and imaginary parts apart.")
    return array.astype(float, copy=False)


def lifted_again(found: Any) -> Any:
    """Return what a function of objects gave, with its arrays traced again."""
    if isinstance(found, list | tuple):
        return type(found)(map(lifted_again, found))
    return lift(found) if holds_traced(found) else found


def holds_traced(given: Any, test: Callable[[Traced], bool] = lambda _: True) -> bool:
    """Return whether there is a traced array in it, that passes a test."""
    if isinstance(given, Traced):
        return test(given)
    if isinstance(given, dict):
        given = list(given.values())
    elif getattr(given, "dtype", None) == object:  # noqa: E721
        given = np.asarray(given).ravel().tolist()
    return isinstance(given, list | tuple) and any(holds_traced(each, test) for each in given)


def depends_on_x(given: Any) -> bool:
    return holds_traced(given, lambda each: not each.is_constant)


def on_constants(function: Callable[..., Any], name: str, *args: Any, **keywords: Any) -> Any:
    """Call a function that has no twin, if none of its arguments depends on x."""

    def plain(array: Traced) -> Any:
        return array.constant(name, "Write it in other operations, or give `jac`.")

    return writable(function(*_mapped(plain, args), **_mapped(plain, keywords)))


def writable(found: Any) -> Any:
    """Return a new array of floats as a traced one, so that traced values can be put into it."""
    return lift(found) if type(found) is np.ndarray and found.dtype == float else found


def objects(array: Traced) -> Any:
    """Return an ndarray of traced numbers."""
    found = np.empty(array.size, dtype=object)
    for place, address in enumerate(array.at.ravel().tolist()):
        found[place] = Traced(address, array.is_truth)
    return found.reshape(array.shape)


def elementwise(operation: str, *args: Any) -> Traced:
    """Record one of the `ELEMENTWISE` operations, unless its arguments are constants."""
    tape, arrays = current(), [lift(each) for each in args]
    if all(array.is_constant for array in arrays):
        return lift(ELEMENTWISE[operation](*(tape.values[array.at] for array in arrays)))
    shape = np.broadcast(*(array.at for array in arrays))
    tape.reserve(shape.size)
    arguments = tuple(_flat(array.at, shape.shape) for array in arrays)
    is_truth = operation in ("lt", "le", "eq", "ne")
    return Traced(results(tape.add(operation, shape.size, arguments), shape.shape), is_truth)


def results(start: int, shape: tuple[int, ...]) -> Any:
    """Return the addresses of an operation's results."""
    return np.arange(start, start + math.prod(shape)).reshape(shape) if shape else start


def _listed(at: Indices) -> Any:
    return at.item() if at.size == 1 else at.flatten()


def _flat(at: Indices, shape: tuple[int, ...]) -> Any:
    if at.size == 1:
        return at.item()
    return (at if at.shape == shape else np.broadcast_to(at, shape)).flatten()


def _boxed(array: Traced) -> Any:
    box = np.empty((), dtype=object)
    box[()] = [array]
    return box


def _mapped(convert: Callable[[Traced], Any], given: Any) -> Any:
    if isinstance(given, dict):
        return {key: _mapped(convert, value) for key, value in given.items()}
    if type(given) in (list, tuple):
        return type(given)(_mapped(convert, each) for each in given)
    return convert(given) if isinstance(given, Traced) else given


def _plain_index(index: Any) -> Any:
    """Return an index with its traced masks as they are at x, and guarded."""
    if isinstance(index, tuple):
        return tuple(map(_plain_index, index))
    return current().truth(index.at) if isinstance(index, Traced) else index


def _kind_of(args: tuple[Any, ...]) -> type[Traced]:
    """Return the class of a result: a table's, if any argument is one."""
    for each in args:
        if (kind := getattr(type(each), "traced_kind", None)) is not None:
            return kind
    return Traced
