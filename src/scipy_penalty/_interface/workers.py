"""Read the `workers` option."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from .._problem.function import Mapper


@contextmanager
def opened_mapper(workers: Any) -> Iterator[Mapper | None]:
    """Give a ``map``-like callable for `workers`, or None to run here. Close only what we open."""
    if workers is None or (isinstance(workers, Integral) and workers == 1):
        yield None
    elif isinstance(workers, Executor):
        yield workers.map
    elif callable(workers):
        yield workers
    elif isinstance(workers, Integral) and (int(workers) > 1 or workers == -1):
        with ProcessPoolExecutor(os.cpu_count() if workers == -1 else int(workers)) as pool:
            yield pool.map
    else:
        raise ValueError(
            "`workers` must be a positive integer, -1 for every core, a map-like callable or an "
            f"Executor; got {workers!r}."
        )
