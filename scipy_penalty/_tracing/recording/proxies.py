"""Proxies for the user's objects and classes, whose methods run in the copied surroundings."""

import functools
import operator
import types
from collections.abc import Callable
from typing import Any

from .array import depends_on_x, on_constants

CACHED: Any = type(functools.cache(len))
FORWARDED = "call getitem setitem len iter contains bool float enter exit neg add radd sub rsub mul rmul truediv matmul rmatmul"  # noqa: E501
MISSING: Any = object()

Copier = Callable[[Any], Any]


class _Storage:
    """Has the plain ``__dict__`` of a proxy."""


_stored = vars(_Storage)["__dict__"].__get__


class ObjectProxy(_Storage):
    """Stands for a module, or for an instance of one of the user's classes."""

    __slots__ = "_copied_", "_original_"

    def __init__(self, original: Any, copied: Copier) -> None:
        object.__setattr__(self, "_original_", original)
        object.__setattr__(self, "_copied_", copied)

    __class__ = property(lambda self: type(self._original_))

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        stored: dict[str, Any] = _stored(self)
        for name, value in vars(self._original_).items():
            if name not in stored:
                stored[name] = self._copied_(value)
        return stored

    def __getattr__(self, name: str) -> Any:
        original, order = self._original_, type(self._original_).__mro__
        if name not in getattr(original, "__dict__", ()):
            if (member := _member(order, name)) is not MISSING:
                return _bound(member, self, self._copied_)
            if isinstance(fallback := _member(order, "__getattr__"), types.FunctionType):
                return self._copied_(fallback)(self, name)
        _stored(self)[name] = found = self._copied_(getattr(original, name))
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        setter = _member(type(self._original_).__mro__, "__setattr__")
        _bound(setter, self, self._copied_)(name, value)

    def __eq__(self, other: Any) -> Any:
        return self._original_ == original_of(other)

    def __hash__(self) -> int:
        return hash(self._original_)


def _forwarding(name: str) -> Callable[..., Any]:
    def method(self: ObjectProxy, *args: Any, **keywords: Any) -> Any:
        if name == "__bool__" and not hasattr(self._original_, name):
            return bool(self._original_)
        if not hasattr(self._original_, name) and hasattr(operator, name.replace("__r", "__")):
            return NotImplemented
        return self.__getattr__(name)(*args, **keywords)

    return method


for _name in FORWARDED.split():
    setattr(ObjectProxy, f"__{_name}__", _forwarding(f"__{_name}__"))


class ClassProxy:
    """Stands for one of the user's classes, so that the instances that it makes can trace."""

    def __init__(self, original: type, copied: Copier) -> None:
        self._original_, self._copied_ = original, copied

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        kind: Any = self._original_
        if kind is type and len(args) == 1:
            return self._copied_(type(original_of(args[0])))
        if kind.__new__ is not object.__new__ or not depends_on_x([args, keywords]):
            return self._copied_(on_constants(kind, f"`{kind.__name__}`", *args, **keywords))
        instance = self._copied_(object.__new__(kind))
        instance.__getattr__("__init__")(*args, **keywords)
        return instance

    def __instancecheck__(self, given: Any) -> bool:
        return isinstance(given, self._original_)

    def __getattr__(self, name: str) -> Any:
        return self._copied_(getattr(self._original_, name))


class SuperProxy:
    """Stands for ``super(kind, instance)``."""

    def __init__(self, kind: Any, instance: Any, copied: Copier) -> None:
        order = instance.__class__.__mro__
        self._given = order[order.index(original_of(kind)) + 1 :], instance, copied

    def __getattribute__(self, name: str) -> Any:
        order, instance, copied = object.__getattribute__(self, "_given")
        if (member := _member(order, name)) is MISSING:
            raise AttributeError(name)
        return _bound(member, instance, copied)


def original_of(thing: Any) -> Any:
    return thing._original_ if type(thing) in (ObjectProxy, ClassProxy) else thing


def _member(order: tuple[type, ...], name: str) -> Any:
    return next((vars(kind)[name] for kind in order if name in vars(kind)), MISSING)


def _bound(member: Any, instance: Any, copied: Copier) -> Any:
    """Return a class's member as the proxy of an instance would get it."""
    if isinstance(member, property):
        return copied(member.fget)(instance)
    if isinstance(member, functools.cached_property):
        _stored(instance)[member.attrname] = found = copied(member.func)(instance)
        return found
    if isinstance(member, staticmethod):
        return copied(member.__func__)
    if isinstance(member, classmethod):
        return types.MethodType(copied(member.__func__), copied(instance.__class__))
    if isinstance(member, types.FunctionType | CACHED):
        return types.MethodType(copied(member), instance)
    if isinstance(member, types.WrapperDescriptorType) and member.__name__ == "__setattr__":
        return functools.partial(_store, instance, copied)
    if (getter := getattr(type(member), "__get__", None)) is None:
        return copied(member)
    if type(copied(member)) is ObjectProxy:  # a descriptor of the user's
        return copied(member).__get__(instance, instance.__class__)
    return copied(getter(member, original_of(instance), instance.__class__))


def _store(instance: Any, copied: Copier, name: str, value: Any) -> None:
    """Do to a proxy what ``object.__setattr__`` would do to its original."""
    member = _member(instance.__class__.__mro__, name)
    if isinstance(member, property):
        copied(member.fset)(instance, value)
    elif isinstance(getattr(type(member), "__set__", None), types.FunctionType):
        copied(type(member).__set__)(copied(member), instance, value)
    else:
        object.__setattr__(instance, name, value)
