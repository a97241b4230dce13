"""The two uses of workers: to map one function over points, and to run tasks on resident data."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from .._compat import callers_context
from .._problem.evaluation.function import Mapper
from .dask_team import dask_team
from .maps import is_dask_client, is_process_count, opened_map
from .pool_team import pool_team
from .transport import Portable, Team, work


def opened_mapper(workers: Any) -> AbstractContextManager[Mapper | None]:
    """Give a ``map``-like callable for `workers`, or None to run here. Close only what we open."""
    return nullcontext() if _is_serial(workers) else _parallel_mapper(workers)


@contextmanager
def _parallel_mapper(workers: Any) -> Iterator[Mapper]:
    call = partial(_call, np.geterr())
    with opened_map(workers) as spread:

        def mapper(fun: Callable[..., Any], points: Iterable[Any]) -> list[Any]:
            return list(spread(partial(work, call, Portable(fun)), points))

        yield mapper


@contextmanager
def opened_team(workers: Any, residents: Sequence[Any]) -> Iterator[Team]:
    """Give a function that runs tasks on `residents`: data that stays with the workers."""
    if _is_serial(workers):
        run = callers_context()  # the caller's floating-point settings
        yield lambda task, jobs: [run(task, residents[k], message) for k, message in jobs]
    elif is_dask_client(workers):
        with dask_team(workers, residents) as team:
            yield team
    else:
        with pool_team(workers, residents) as team:
            yield team


def _call(floating_point: Any, fun: Callable[..., Any], point: Any) -> Any:
    """Call as a serial run does: under the caller's settings, and copying the value at once.

    A function may return one buffer every time, and a ``map`` may hold back several answers.
    """
    with np.errstate(**floating_point):
        return copy(fun(point))


def _is_serial(workers: Any) -> bool:
    if is_process_count(workers):  # a pool's worker is a daemon, which may start no process
        return multiprocessing.current_process().daemon
    return workers is None or (isinstance(workers, Integral) and workers == 1)
