"""Keep a time limit between the factorisations of one step."""

import time
from collections.abc import Callable
from typing import Any

from .._types import Array, OutOfTime


class Punctual:
    """A Newton matrix, dense or sparse, that begins no factorisation that it cannot finish."""

    def __init__(self, kkt: Any, seconds_left: Callable[[], float]) -> None:
        self._kkt, self._seconds_left = kkt, seconds_left
        self._duration = 0.0
        self._is_first = True

    def __getattr__(self, name: str) -> Any:
        return getattr(self._kkt, name)

    def factorise(self, primal: Array, dual: Array) -> bool:
        if (left := self._seconds_left()) <= 0:
            raise OutOfTime
        if self._duration > left:
            raise OutOfTime(f"A factorisation took {self._duration:.2g} s, with {left:.2g} s left.")
        started = time.perf_counter()
        has_inertia = self._kkt.factorise(primal, dual)
        if not self._is_first:  # which includes finding the order
            self._duration = max(self._duration, time.perf_counter() - started)
        self._is_first = False
        return has_inertia
