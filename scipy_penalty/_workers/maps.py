"""Get a ``map`` from any form of `workers`, starting processes if it is a number."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from numbers import Integral
from typing import Any

from .._problem.evaluation.function import Mapper
from .processes import own_processes


def is_dask_client(workers: Any) -> bool:
    """Return whether `workers` is a Dask client, without importing Dask."""
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    return distributed is not None and isinstance(workers, distributed.Client)


def dask_thread_released() -> AbstractContextManager[Any]:
    """Inside a Dask task, give up its thread meanwhile: the tasks that we wait for may need it."""
    distributed = sys.modules["distributed"]
    try:
        distributed.get_worker()
    except ValueError:
        return nullcontext()
    return distributed.worker_client()


@contextmanager
def opened_map(workers: Any, prepare: Callable[[], None] | None = None) -> Iterator[Mapper]:
    """Give the ``map`` of `workers`. Processes that we start call `prepare` first."""
    try:
        if is_dask_client(workers):
            with dask_thread_released():
                yield workers.get_executor(pure=False).map
        elif isinstance(workers, Executor):
            yield workers.map
        elif callable(workers):
            yield workers
        elif isinstance(workers, Integral) and (int(workers) > 1 or workers == -1):
            with own_processes(None if workers == -1 else int(workers), prepare) as spread:
                yield spread
        else:
            raise ValueError(
                "`workers` must be a positive integer, -1 for every core, a map-like callable, an "
                f"Executor or a Dask Client; got {workers!r}."
            )
    except BrokenExecutor as error:
        raise RuntimeError(
            "A process of `workers` died: a function crashed it, called exit, or ran out of "
            "memory. Run with `workers=1` to find which."
        ) from error
