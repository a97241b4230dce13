"""A copy of a function's surroundings, in which ``np.zeros``, ``math.exp`` and so on can trace.

Each name, attribute and argument that the function reaches is copied when it is first read. So no
module is patched, and what the function stores goes to the copies.
"""

import builtins
import collections
import contextlib
import enum
import functools
import operator
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .array import TWINS, Traced, depends_on_x, holds_traced, on_constants, writable
from .laws import twin_of_law
from .python_functions import REPLACEMENTS
from .scipy_functions import twins_of_imported
from .shapes import Joiner
from .tables import twin_of_table

LIBRARIES = {"numpy", "scipy", "pandas", "scipy_penalty", *sys.stdlib_module_names}
CREATORS = (
    np.zeros, np.empty, np.ones, np.eye, np.identity, np.full, np.array, np.zeros_like,
    np.empty_like, np.ones_like, np.full_like, np.copy,
)  # fmt: skip
PLAIN = float, int, str, bool, type(None), np.float64, Traced
CACHED: Any = type(functools.cache(len))
FORWARDED = "call getitem setitem len iter contains bool float enter exit neg add radd sub rsub mul rmul truediv matmul rmatmul"  # noqa: E501


def is_users(thing: Any) -> bool:
    """Return whether a function or a class comes from outside the libraries that we know."""
    return str(getattr(thing, "__module__", None)).partition(".")[0] not in LIBRARIES


class Surroundings:
    """The copies for one recording.

    Parameters
    ----------
    traces_buffers : bool
        Whether every array of floats becomes a traced one, which the function can write x into.
    """

    def __init__(self, traces_buffers: bool) -> None:
        self._traces_buffers = traces_buffers
        self._twins = {id(key): twin for key, twin in (TWINS | twins_of_imported()).items()}
        self._copies: dict[int, tuple[Any, Any]] = {}  # with each original, so its id stays its own
        for original, copy in (
            *REPLACEMENTS.items(),
            (np.r_, Joiner(np.r_)),
            (np.c_, Joiner(np.c_)),
            (super, self._super),
        ):
            self._keep(original, copy)

    def __call__(self, original: Any) -> Any:
        """Return the stand-in for anything."""
        if type(original) in PLAIN:
            return original
        if (known := self._copies.get(id(original))) is not None:
            return known[1]
        return self._keep(original, self._copied(original))

    def _keep(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = original, copy
        self._copies[id(copy)] = copy, copy
        return copy

    def _copied(self, original: Any) -> Any:
        kind = type(original)
        if kind is np.ndarray:
            return writable(original) if self._traces_buffers else original.copy()
        if kind in (list, dict, set, collections.deque, collections.defaultdict):
            return self._container(original)
        if kind is tuple:
            return tuple(map(self, original))
        if id(original) in self._twins or any(original is creator for creator in CREATORS):
            return self._library_function(original)
        if kind is types.FunctionType and is_users(original):
            return self._function(original)
        if kind is types.MethodType and is_users(original.__func__):
            return types.MethodType(self(original.__func__), self(original.__self__))
        if kind is functools.partial:
            return functools.partial(
                self(original.func), *self(original.args), **self(original.keywords)
            )
        if kind is CACHED:
            return self(original.__wrapped__)
        if isinstance(original, type):
            is_plain = is_users(original) and not issubclass(
                original, BaseException | enum.Enum | tuple
            )
            return _Class(original, self) if is_plain else original
        is_record = isinstance(original, tuple | enum.Enum | dict | list | np.ndarray)
        if isinstance(original, types.ModuleType | types.SimpleNamespace) or (
            is_users(kind) and not is_record
        ):
            return _Object(original, self)
        if (table := twin_of_table(original)) is not None:
            return table
        return (kind.__module__.startswith("scipy.stats") and twin_of_law(original)) or original

    def _container(self, original: Any) -> Any:
        copy = self._keep(original, original.copy())  # first, in case it holds itself
        if isinstance(copy, dict):
            copy.update({key: self(value) for key, value in original.items()})
        elif isinstance(copy, list):
            copy[:] = map(self, original)
        return copy

    def _library_function(self, original: Any) -> Any:
        if isinstance(original, np.ufunc):  # which comes to a traced array by itself
            return _Ufunc(original, self._twins[id(original)])
        twin, creates = self._twins.get(id(original)), any(original is each for each in CREATORS)

        def either(*args: Any, **keywords: Any) -> Any:
            if args and isinstance(args[0], types.GeneratorType):
                args = (list(args[0]), *args[1:])
            if twin is not None and holds_traced([args, keywords]):
                return twin(*args, **keywords)
            found = original(*args, **keywords)
            return writable(found) if creates else found

        return either

    def _function(self, original: Any) -> Any:
        cells = [self._copies.get(id(cell), (None, None))[1] for cell in original.__closure__ or ()]
        fresh = [
            (cell, types.CellType())
            for cell, copy in zip(original.__closure__ or (), cells, strict=True)
            if copy is None
        ]
        for cell, copy in fresh:
            self._keep(cell, copy)
        if id(original.__globals__) not in self._copies:
            self._keep(original.__globals__, _Names(original.__globals__, self))
        closure = tuple(map(self, original.__closure__ or ()))
        function = types.FunctionType(
            original.__code__, self(original.__globals__), original.__name__, None, closure
        )
        self._keep(original, function)  # first, in case it calls itself
        function.__defaults__, function.__kwdefaults__ = (
            self(original.__defaults__),
            self(original.__kwdefaults__),
        )
        vars(function).update(vars(original))
        for cell, copy in fresh:
            with contextlib.suppress(ValueError):  # the cell is still empty
                copy.cell_contents = self(cell.cell_contents)
        return function

    def _super(self, *args: Any) -> Any:
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        kind, instance = args
        order = instance.__class__.__mro__
        return _Parents(order[order.index(_original_of(kind)) + 1 :], instance, self)

    def bound(self, member: Any, instance: Any) -> Any:
        """Return a class's member as the stand-in of an instance would get it."""
        if isinstance(member, property | functools.cached_property):
            return self(member.fget if isinstance(member, property) else member.func)(instance)
        if isinstance(member, staticmethod):
            return self(member.__func__)
        if isinstance(member, classmethod):
            return types.MethodType(self(member.__func__), self(instance.__class__))
        if isinstance(member, types.FunctionType | CACHED):
            return types.MethodType(self(member), instance)
        getter = getattr(member, "__get__", None)
        return self(member if getter is None else getter(_original_of(instance)))


class _Ufunc:
    """A ufunc that also takes lists of traced numbers, and leaves constants to its original."""

    def __init__(self, original: Any, twin: Callable[..., Any]) -> None:
        self._original, self._twin = original, twin

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if any(isinstance(each, Traced) for each in args) or not holds_traced(args):
            return self._original(*args, **keywords)
        return self._twin(*args, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


class _Names(dict[str, Any]):
    """The globals of a function's copy."""

    def __init__(self, real: dict[str, Any], surroundings: Surroundings) -> None:
        self._real, self._surroundings = real, surroundings
        self["__builtins__"] = vars(builtins) | {"__import__": self._import}
        self.update({name: real[name] for name in ("__name__", "__package__") if name in real})

    def __missing__(self, name: str) -> Any:
        self[name] = found = self._surroundings(
            (self._real if name in self._real else vars(builtins))[name]
        )
        return found

    def _import(self, name: str, _: Any = None, *args: Any) -> Any:
        return self._surroundings(builtins.__import__(name, self._real, *args))


class _Object:
    """Stands for a module, or for an instance of one of the user's classes."""

    def __init__(self, original: Any, surroundings: Surroundings) -> None:
        vars(self).update(_original_=original, _surroundings_=surroundings)

    __class__ = property(lambda self: type(self._original_))

    def __getattr__(self, name: str) -> Any:
        original, surroundings = self._original_, self._surroundings_
        if name not in getattr(original, "__dict__", ()):
            for kind in type(original).__mro__:
                if name in vars(kind):
                    return surroundings.bound(vars(kind)[name], self)
        vars(self)[name] = found = surroundings(getattr(original, name))
        return found


def _forwarding(name: str) -> Callable[..., Any]:
    def method(self: _Object, *args: Any, **keywords: Any) -> Any:
        if name == "__bool__" and not hasattr(self._original_, name):
            return bool(self._original_)
        if not hasattr(self._original_, name) and hasattr(operator, name.replace("__r", "__")):
            return NotImplemented
        return self.__getattr__(name)(*args, **keywords)

    return method


for _name in FORWARDED.split():
    setattr(_Object, f"__{_name}__", _forwarding(f"__{_name}__"))


class _Class:
    """Stands for one of the user's classes, so that the instances that it makes can trace."""

    def __init__(self, original: type, surroundings: Surroundings) -> None:
        self._original_, self._surroundings_ = original, surroundings

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        kind: Any = self._original_
        if kind.__new__ is not object.__new__ or not depends_on_x([args, keywords]):
            return self._surroundings_(on_constants(kind, f"`{kind.__name__}`", *args, **keywords))
        instance = self._surroundings_(object.__new__(kind))
        instance.__getattr__("__init__")(*args, **keywords)
        return instance

    def __instancecheck__(self, given: Any) -> bool:
        return isinstance(given, self._original_)

    def __getattr__(self, name: str) -> Any:
        return self._surroundings_(getattr(self._original_, name))


class _Parents:
    """Stands for ``super()``."""

    def __init__(self, order: tuple[type, ...], instance: Any, surroundings: Surroundings) -> None:
        self._given = order, instance, surroundings

    def __getattribute__(self, name: str) -> Any:
        order, instance, surroundings = object.__getattribute__(self, "_given")
        return surroundings.bound(next(vars(k)[name] for k in order if name in vars(k)), instance)


def _original_of(stand_in: Any) -> Any:
    return vars(stand_in)["_original_"] if type(stand_in) in (_Object, _Class) else stand_in
