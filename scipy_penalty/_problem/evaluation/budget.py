"""The limits on calls and on time that hold inside a step."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._types import BudgetSpent, OutOfEvaluations, OutOfTime


class Meter:
    """Stops a solve before a call that would overrun `maxfev` or `maxtime`."""

    def __init__(self, evaluations: float = np.inf, seconds: float = np.inf) -> None:
        self._evaluations = evaluations - 1  # one is kept for the last call, at the answer
        self.is_timed = seconds < np.inf
        self._end = time.perf_counter() + seconds

    @classmethod
    def until(cls, deadline: float) -> "Meter":
        """Return a meter for a worker, that ends at another's `deadline`."""
        return cls(seconds=deadline - time.time())

    @property
    def deadline(self) -> float:
        """When the time runs out by the wall clock, which other processes can read too."""
        return time.time() + self.seconds_left

    @property
    def seconds_left(self) -> float:
        return self._end - time.perf_counter() if self.is_timed else np.inf

    def allow(self, evaluations: int) -> None:
        """Raise unless there is time left, and the objective's count may reach this number."""
        if evaluations > self._evaluations:
            raise OutOfEvaluations
        if self.is_timed and self.seconds_left <= 0:
            raise OutOfTime


UNLIMITED = Meter()


@contextmanager
def tolerating_errors() -> Iterator[None]:
    """Leave the block if a function raises. A budget that runs out still ends the solve."""
    try:
        yield
    except BudgetSpent:
        raise
    except Exception:
        return
