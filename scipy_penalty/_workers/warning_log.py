"""Record the warnings of one thread, which `warnings.catch_warnings` cannot do.

That swaps the process's filters and puts them back, so two uses that overlap leave the wrong ones.
Here all recordings share one filter and one hook, which do nothing in a thread that has none.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_LOG: ContextVar[list[Warning] | None] = ContextVar("log", default=None)


class _WhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _LOG.get() is not None


class _Recorded(Warning, metaclass=_WhileRecording):
    """As a filter's category, this matches every warning of a thread that is recording."""


class _Hook:
    """Stands in for `warnings.showwarning`."""

    def __init__(self) -> None:
        self.replaced = warnings.showwarning

    def __call__(self, message: Any, *details: Any, **named: Any) -> None:
        if (log := _LOG.get()) is None:
            self.replaced(message, *details, **named)
        else:
            log.append(message)


class _Recordings:
    """Keeps the filter and the hook in place from the first recording until the last."""

    def __init__(self) -> None:
        self._lock, self._count = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._count += 1
            warnings.simplefilter("always", _Recorded)
            if not isinstance(warnings.showwarning, _Hook):
                warnings.showwarning = _Hook()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._count -= 1
            if self._count:
                return
            if isinstance(hook := warnings.showwarning, _Hook):
                warnings.showwarning = hook.replaced
            with suppress(ValueError):  # the filters may have been reset meanwhile
                warnings.filters.remove(("always", None, _Recorded, None, 0))  # type: ignore[attr-defined]


_RECORDINGS = _Recordings()


@contextmanager
def recorded_warnings() -> Iterator[list[Warning]]:
    """Give a list that receives this thread's warnings, whatever the filters say."""
    log: list[Warning] = []
    with _RECORDINGS:
        token = _LOG.set(log)
        try:
            yield log
        finally:
            _LOG.reset(token)
