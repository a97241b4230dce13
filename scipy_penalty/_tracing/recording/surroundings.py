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

from .array import TWINS, Traced, holds_traced, writable
from .laws import twin_of_law
from .proxies import CACHED, ClassProxy, ObjectProxy, SuperProxy
from .python_functions import REPLACEMENTS
from .scipy_functions import twins_of_imported
from .shapes import Joiner
from .tables import twin_of_table
from .tape import Untraceable

LIBRARIES = {"numpy", "scipy", "pandas", "scipy_penalty", *sys.stdlib_module_names}
CREATORS = (
    np.zeros, np.empty, np.ones, np.eye, np.identity, np.full, np.array, np.zeros_like,
    np.empty_like, np.ones_like, np.full_like, np.copy,
)  # fmt: skip
PLAIN = float, int, str, bool, type(None), np.float64, Traced
CONTAINERS = (
    collections.OrderedDict, collections.defaultdict, collections.deque, dict, list, set, tuple,
)  # fmt: skip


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
        self._reached: set[int] = set()
        for original, copy in (
            *REPLACEMENTS.items(),
            (np.r_, Joiner(np.r_)),
            (np.c_, Joiner(np.c_)),
            (super, self._super),
            (type, ClassProxy(type, self)),
        ):
            self._keep(original, copy)

    def __call__(self, original: Any) -> Any:
        """Return the stand-in for anything."""
        if type(original) in PLAIN:
            return original
        if (known := self._copies.get(id(original))) is not None:
            return known[1]
        self._reached.add(id(original))
        return self._keep(original, self._copied(original))

    def close(self) -> list[Any]:
        """Let go of the copies, and return all the originals that the function has reached."""
        pairs, self._copies = list(self._copies.values()), {}
        for _, copy in pairs:
            if type(copy) is _Names:  # which would otherwise wait for the garbage collector
                copy.clear()
        return [original for original, _ in pairs if id(original) in self._reached]

    def _keep(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = original, copy
        self._copies[id(copy)] = copy, copy
        return copy

    def _copied(self, original: Any) -> Any:
        kind = type(original)
        if kind is np.ndarray:
            return writable(original) if self._traces_buffers else original.copy()
        if issubclass(kind, CONTAINERS):
            return self._container(original)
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
            return self._cached(original.__wrapped__)
        if kind is types.BuiltinMethodType and type(original.__self__) in CONTAINERS:
            return getattr(self(original.__self__), original.__name__)
        if isinstance(original, type):
            is_plain = is_users(original) and not issubclass(
                original, BaseException | enum.Enum | tuple
            )
            return ClassProxy(original, self) if is_plain else original
        is_record = isinstance(original, enum.Enum | np.ndarray)
        if isinstance(original, types.ModuleType | types.SimpleNamespace) or (
            is_users(kind) and not is_record
        ):
            return ObjectProxy(original, self)
        if (table := twin_of_table(original)) is not None:
            return table
        return (kind.__module__.startswith("scipy.stats") and twin_of_law(original)) or original

    def _container(self, original: Any) -> Any:
        """Copy it as its built-in base would, since a subclass's own methods might do anything."""
        kind = type(original)
        base: Any = next(each for each in kind.__mro__ if each in CONTAINERS)
        if base is tuple:
            items = tuple(map(self, tuple.__iter__(original)))
            is_same = all(map(operator.is_, items, tuple.__iter__(original)))
            return (
                original
                if is_same or not (kind is tuple or hasattr(kind, "_fields"))
                else tuple.__new__(kind, items)
            )
        if any(vars(each).get("__slots__") for each in kind.__mro__):
            return original
        try:
            copy = self._keep(original, base.__new__(kind))  # first, in case it holds itself
        except TypeError:  # a compiled subclass
            return original
        if isinstance(original, dict):
            for key, value in base.items(original):
                base.__setitem__(copy, self(key), self(value))
        else:
            limit = [original.maxlen] if base is collections.deque else []
            base.__init__(copy, map(self, base.__iter__(original)), *limit)
        if base is collections.defaultdict:
            copy.default_factory = self(original.default_factory)
        if kind not in CONTAINERS and hasattr(original, "__dict__"):
            object.__setattr__(copy, "__dict__", self(vars(original)))
        return copy

    def _cached(self, function: Any) -> Any:
        """Return it with a cache of its own, in which a traced number is known by its address."""
        cache: dict[Any, Any] = {}

        def cached(*args: Any, **keywords: Any) -> Any:
            if (key := _cache_key((args, *keywords.items()))) not in cache:
                cache[key] = self(function)(*args, **keywords)
            return cache[key]

        cached.cache_clear = cache.clear  # type: ignore[attr-defined]
        return cached

    def _library_function(self, original: Any) -> Any:
        if isinstance(original, np.ufunc):  # which comes to a traced array by itself
            return _Ufunc(original, self._twins[id(original)])
        twin, creates = self._twins.get(id(original)), any(original is each for each in CREATORS)

        def either(*args: Any, **keywords: Any) -> Any:
            if args and isinstance(args[0], types.GeneratorType):
                args = (list(args[0]), *args[1:])
            if twin is not None and holds_traced([args, keywords]):
                try:
                    return twin(*args, **keywords)
                except TypeError as error:
                    if error.__traceback__ and error.__traceback__.tb_next:
                        raise
                    name = f"`{original.__name__}` with these arguments"
                    raise Untraceable(name, "Leave out the rarer ones, or give `jac`.") from None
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
        function.__dict__ = self(vars(original))
        for cell, copy in fresh:
            with contextlib.suppress(ValueError):  # the cell is still empty
                copy.cell_contents = self(cell.cell_contents)
        return function

    def _super(self, *args: Any) -> Any:
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return SuperProxy(args[0], args[1], self)


def _cache_key(given: Any) -> Any:
    if type(given) is tuple:
        return tuple(map(_cache_key, given))
    return (Traced, given.at.tobytes()) if isinstance(given, Traced) else given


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
