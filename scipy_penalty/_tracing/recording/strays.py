"""Replace each stand-in that has outlived its recording by the numbers that it stood for.

Copies cannot cover every way to the caller's data: a queue or a library's wrapper leads to the real
thing. So the references from there are followed, for as long as any stand-in is left.
"""

import collections
import contextlib
import gc
import types
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .array import Traced
from .tape import Tape

# A class's namespace must be changed through the class, and never through its mapping proxy.
NOT_FOLLOWED = Traced, float, int, str, types.MappingProxyType


def replace_strays(tape: Tape, roots: list[Any]) -> None:
    """End the recording, and search breadth first from the roots if any stand-in is still held."""
    lifeline, tape.lifeline = weakref.ref(tape.lifeline), None
    if lifeline() is not None:
        gc.collect()  # most often only discarded copies hold them

    def plain(held: Any) -> Any:
        if _is(held, Traced) and held.lifeline is lifeline():
            return np.asarray(tape.value(held.at)).astype(held.dtype)[()]
        if _is(held, tuple):
            items = list(tuple.__iter__(held))
            if any(plain(each) is not each for each in items):
                return tuple.__new__(type(held), map(plain, items))
        return held

    seen = {id(root): root for root in roots}
    waiting = collections.deque(seen.values())
    while waiting and lifeline() is not None:
        holder = waiting.popleft()
        if _is(holder, type) or any(plain(each) is not each for each in _contents(holder)):
            _replace_in(holder, plain)
        fresh = {
            id(each): each
            for each in _contents(holder)
            if id(each) not in seen and not _is(each, NOT_FOLLOWED)
        }
        seen.update(fresh)
        waiting.extend(fresh.values())


def _is(thing: Any, kinds: Any) -> bool:
    """Unlike `isinstance`, this runs none of the user's code."""
    return issubclass(type(thing), kinds)


def _contents(holder: Any) -> list[Any]:
    if _is(holder, np.ndarray) and holder.dtype == object:  # which the collector does not look into
        return list(np.asarray(holder).flat)
    return gc.get_referents(holder)


def _replace_in(holder: Any, plain: Callable[[Any], Any]) -> None:
    for held, put in list(_entries(holder)):
        if (found := plain(held)) is not held:
            with contextlib.suppress(AttributeError):  # a read-only member
                put(found)


def _entries(holder: Any) -> Iterator[tuple[Any, Callable[[Any], None]]]:
    """Yield what it holds, each with the way to put something else there."""
    if _is(holder, type):
        for name, held in list(vars(holder).items()):
            yield held, partial(type.__setattr__, holder, name)
        return
    with contextlib.suppress(AttributeError):
        if (attributes := object.__getattribute__(holder, "__dict__")) is not holder:
            yield from _entries(attributes)
    for base in type(holder).__mro__:
        if base is dict:
            yield from ((v, partial(dict.__setitem__, holder, k)) for k, v in dict.items(holder))
        elif base in (list, collections.deque, np.ndarray):
            places: Any = (
                np.ndenumerate(holder) if base is np.ndarray else enumerate(base.__iter__(holder))
            )
            yield from ((v, partial(base.__setitem__, holder, k)) for k, v in places)
        for name, member in vars(base).items():
            if _is(member, types.MemberDescriptorType) or name == "cell_contents":
                with contextlib.suppress(AttributeError):  # an empty slot
                    yield member.__get__(holder), partial(member.__set__, holder)
