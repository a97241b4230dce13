"""Get a ``map`` from any form of `workers`, starting processes if it is a number."""

import importlib.util
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any

from .._problem.evaluation.function import Mapper


def is_dask_client(workers: Any) -> bool:
    """Return whether `workers` is a Dask client, without importing Dask."""
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    return distributed is not None and isinstance(workers, distributed.Client)


@contextmanager
def opened_map(workers: Any, prepare: Callable[[], None] | None = None) -> Iterator[Mapper]:
    """Give the ``map`` of `workers`. Processes that we start call `prepare` first."""
    try:
        if is_dask_client(workers):
            yield workers.get_executor(pure=False).map
        elif isinstance(workers, Executor):
            yield workers.map
        elif callable(workers):
            yield workers
        elif isinstance(workers, Integral) and (int(workers) > 1 or workers == -1):
            with _own_processes(None if workers == -1 else int(workers), prepare) as pool:
                yield pool.map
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


@contextmanager
def _own_processes(count: int | None, prepare: Callable[[], None] | None) -> Iterator[Executor]:
    """Start processes, and leave none behind. With loky a script needs no ``__main__`` guard."""
    if importlib.util.find_spec("loky") is None:
        pool = ProcessPoolExecutor(count, initializer=prepare)
        abort = partial(pool.shutdown, cancel_futures=True)
    else:
        import loky

        pool = loky.ProcessPoolExecutor(count, initializer=_start_process, initargs=(prepare,))
        abort = partial(pool.shutdown, kill_workers=True)
    try:
        yield pool
    except BaseException:
        abort()
        raise
    pool.shutdown()


def _start_process(prepare: Callable[[], None] | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends us
    if prepare is not None:
        prepare()
