"""Get a ``map`` from any form of `workers`, starting processes if it is a number."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from numbers import Integral
from typing import Any

from .._problem.evaluation.function import Mapper
from .processes import own_processes
from .transport import answers_of


def is_process_count(workers: Any) -> bool:
    """Return whether `workers` asks us to start processes."""
    return isinstance(workers, Integral) and (int(workers) > 1 or workers == -1)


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
    """Give a ``map`` of `workers` that ends at a failure. Our processes call `prepare` first."""
    with _opened(workers, prepare) as spread:
        yield partial(_answers, spread)


@contextmanager
def _opened(workers: Any, prepare: Callable[[], None] | None) -> Iterator[Mapper]:
    if is_dask_client(workers):
        with dask_thread_released():
            yield workers.get_executor(pure=False).map
    elif isinstance(workers, Executor):
        yield workers.map
    elif callable(workers):
        yield workers
    elif is_process_count(workers):
        with own_processes(None if workers == -1 else int(workers), prepare) as spread:
            yield spread
    else:
        raise ValueError(
            "`workers` must be a positive integer, -1 for every core, a map-like callable, an "
            f"Executor or a Dask Client; got {workers!r}."
        )


def _answers(spread: Mapper, task: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
    try:
        return answers_of(spread(task, list(items)))
    except BrokenExecutor as error:
        raise RuntimeError(
            "A process of `workers` died: a function crashed it, called exit, or ran out of "
            "memory. Run with `workers=1` to find which."
        ) from error
