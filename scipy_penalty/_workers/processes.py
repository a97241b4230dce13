"""Start processes for an integer `workers`, and leave none behind."""

import importlib.util
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from .._problem.evaluation.function import Mapper


@contextmanager
def own_processes(count: int | None, prepare: Callable[[], None] | None) -> Iterator[Mapper]:
    """Give the ``map`` of new processes, which call `prepare` first.

    Each watches a pipe that only this process holds open. The system closes it however we end,
    even by a signal that allows no clean-up. With loky a script needs no ``__main__`` guard.
    """
    watched, lifeline = multiprocessing.Pipe(duplex=False)
    start: Any = {"initializer": _start_process, "initargs": (watched, lifeline, prepare)}
    with watched, lifeline:
        if importlib.util.find_spec("loky") is None:
            pool = ProcessPoolExecutor(count, **start)
            abort = lifeline.close
        else:
            import loky

            pool = loky.ProcessPoolExecutor(count, **start)
            abort = partial(pool.shutdown, kill_workers=True)  # with their own children
        try:
            yield partial(_map, pool)
        except BaseException:
            abort()
            raise
        finally:
            pool.shutdown()


def _map(pool: Executor, fun: Callable[..., Any], items: Iterable[Any]) -> Iterator[Any]:
    """Map without cancelling on an error: a pool whose processes end trips on cancelled tasks."""
    futures = [pool.submit(fun, item) for item in items]
    return (future.result() for future in futures)


def _start_process(watched: Any, lifeline: Any, prepare: Callable[[], None] | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends us
    lifeline.close()  # a forked process would otherwise hold it open for itself
    threading.Thread(target=_end_with_parent, args=(watched,), daemon=True).start()
    if prepare is not None:
        prepare()


def _end_with_parent(watched: Any) -> None:
    with suppress(EOFError, OSError):
        watched.recv_bytes()  # nothing is ever sent
    os._exit(1)
