"""A recording leaves no stand-in in the caller's data, and follows x through the user's objects."""

import collections
import functools
import itertools
import queue
import threading
import types
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import OptimizeWarning

from scipy_penalty import minimize

pytest.importorskip("casadi")


def solve(fun, x0=(0.0, 0.0)):
    return minimize(fun, x0, method="auto", options={"trace": True})


def in_container(kind):
    held = kind()
    if isinstance(held, collections.abc.Mapping):
        return lambda v: held.__setitem__(len(held), v), held.values
    return lambda v: held.append(v), lambda: held


def in_attribute(make):
    held, seen = make(), []

    def store(value):
        if hasattr(held, "last"):
            seen_by_real_calls(held.last)
        held.last = value

    seen_by_real_calls = functools.partial(list.append, seen)
    return store, lambda: [*seen, held.last]


def behind_a_library(make):
    """The real function runs, and not a copy, since a library's object holds it."""
    store, read = make()
    hidden = queue.SimpleQueue()
    hidden.put(store)

    def through(value):
        hidden.put(real := hidden.get())
        real(value)

    return through, read


def in_queue():
    held = queue.Queue()
    return lambda v: held.put((0, v)), lambda: [v for _, v in held.queue]


def in_bound_method():
    held = []
    return held.append, lambda: held


def in_closure():
    last, seen = 0.0, []

    def store(value):
        nonlocal last
        seen.append(last)
        last = value

    return store, lambda: [*seen, last]


def in_named_tuple():
    held = collections.namedtuple("Log", "values")([])
    return lambda v: held.values.append(v), lambda: held.values


def in_own_class():
    class Model:
        values = []  # noqa: RUF012

        def store(self, value):
            type(self).values.append(getattr(type(self), "last", 0.0))
            type(self).last = self.__class__.other = value

    return Model().store, lambda: [*Model.values, Model.last, Model.other]


def in_object_array():
    held, places = np.zeros(50, dtype=object) + 0.0, itertools.count()
    return lambda v: held.__setitem__(next(places), v), lambda: held


class Slotted:
    __slots__ = ("last",)


CONTAINERS = (
    list, dict, collections.OrderedDict, collections.Counter, collections.deque,
    collections.UserDict, collections.UserList, collections.ChainMap,
    type("OwnList", (list,), {}), type("OwnDict", (dict,), {}),
)  # fmt: skip
OWNERS = {
    "function": lambda: lambda: None,
    "class": lambda: type("Own", (), {}),
    "instance": type("Own", (), {}),
    "slots": Slotted,
    "namespace": types.SimpleNamespace,
    "thread's own": threading.local,
}
HOLDERS = (
    {kind.__name__: functools.partial(in_container, kind) for kind in CONTAINERS}
    | {name: functools.partial(in_attribute, make) for name, make in OWNERS.items()}
    | {
        make.__name__: make
        for make in (
            in_queue, in_bound_method, in_closure, in_named_tuple, in_own_class, in_object_array,
        )
    }
)  # fmt: skip


@pytest.mark.parametrize("is_hidden", [False, True], ids=["in reach", "behind a library"])
@pytest.mark.parametrize("make", HOLDERS.values(), ids=HOLDERS)
def test_no_stand_in_stays(make, is_hidden):
    store, read = behind_a_library(make) if is_hidden else make()

    def fun(x):
        store(value := np.sum((x - 1) ** 2))
        return value

    assert solve(fun).traced == ["fun"]
    assert {type(value) for value in read()} - {float} == {np.float64}


def test_none_stays_after_a_recording_that_fails():
    store, read = in_queue()

    def fun(x):
        store(x)
        return np.sum((x - 1) ** 2) + 0 * round(x[0])

    with pytest.warns(OptimizeWarning, match="round"):
        solve(fun)
    assert {type(x) for x in read()} == {np.ndarray}


class WithProperty:
    rate = property(lambda self: self._rate)

    @rate.setter
    def rate(self, value):
        self._rate = 2 * float(value)


class WithSetattr:
    def __setattr__(self, name, value):
        super().__setattr__(name, 2 * float(value))


class WithTable:
    def __init__(self):
        self.__dict__["table"] = {}

    def __setattr__(self, name, value):
        self.__dict__["table"][name] = 2 * float(value)

    def __getattr__(self, name):
        if name not in self.table:
            raise AttributeError(name)
        return self.table[name]


class Doubled:
    def __get__(self, owner, kind):
        return owner.doubled

    def __set__(self, owner, value):
        owner.doubled = 2 * float(value)


class WithDescriptor:
    rate = Doubled()


@pytest.mark.parametrize("kind", [WithProperty, WithSetattr, WithTable, WithDescriptor])
def test_float_in_a_setter(kind):
    models = type("Models", (dict,), {})(only=kind())

    def fun(x):
        models["only"].rate = x[0]
        return (models["only"].rate - 3) ** 2

    result = solve(fun, [0.0])
    assert result.traced == ["fun"]
    assert_allclose([result.x[0], models["only"].rate], [1.5, 3])


def test_frozen_objects_as_keys_and_as_values():
    @dataclass(frozen=True)
    class Point:
        at: float

    key = Point(1.0)
    centres = {key: 2.0}
    result = solve(lambda x: (Point(x[0]).at - centres[key]) ** 2, [0.0])
    assert result.traced == ["fun"]


def test_a_cached_recursion_stays_cheap():
    calls = itertools.count()

    @functools.cache
    def series(k, ratio):
        next(calls)
        return 1.0 if k < 2 else (series(k - 1, ratio) + ratio * series(k - 2, ratio)) / 2

    assert solve(lambda x: (series(22, x[0]) - series(22, 0.9)) ** 2, [1.0]).traced == ["fun"]
    assert next(calls) < 500


CALLS = {
    "eigh": lambda x: scipy.linalg.eigh(np.diag(1 + x**2), eigvals_only=True).sum(),
    "CubicSpline": lambda x: np.sum(CubicSpline([0, 1, 2], x)([0.3, 0.9, 1.7]) ** 2),
    "interp": lambda x: np.sum(np.interp(x, [-9, 9], [-9, 9], period=99) ** 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_warning_names_the_call(name):
    with pytest.warns(OptimizeWarning, match=f"uses `{name}`"):
        solve(CALLS[name], [1.0, 2.0, 3.0])
