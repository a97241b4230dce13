"""Carry functions and data to a worker, and its answers and exceptions back."""

import functools
import importlib.util
import io
import pickle
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

Task = Callable[[Any, Any], Any]  # task(resident, message); it must leave the resident unchanged
Jobs = Sequence[tuple[int, Any]]  # (the resident's number, message)
Team = Callable[[Task, Jobs], list[Any]]  # returns the answers in the order of the jobs
CACHED: Any = type(functools.cache(len))


def pickled(contents: Any) -> bytes:
    """Pickle with cloudpickle if it is there, since that can send lambdas and closures."""
    has_cloudpickle = importlib.util.find_spec("cloudpickle") is not None
    try:
        return _by_value(contents) if has_cloudpickle else pickle.dumps(contents)
    except Exception as error:  # each kind of object refuses in its own way
        remedy = (
            "Open files, locks and connections inside the function, or use a ThreadPoolExecutor."
            if has_cloudpickle
            else 'Lambdas and closures need an extra: run `pip install ".[parallel]"` in a clone.'
        )
        raise TypeError(f"A function cannot be sent to `workers`: {error}. {remedy}") from error


def _by_value(contents: Any) -> bytes:
    """Pickle a script's cached functions by value too; a worker could not import them."""
    base = importlib.import_module("cloudpickle").Pickler

    def reduce(pickler: Any, item: Any) -> Any:
        if isinstance(item, CACHED) and (item.__module__ == "__main__" or "<" in item.__qualname__):
            return _cached, (item.__wrapped__, item.cache_parameters())
        return base.reducer_override(pickler, item)

    with io.BytesIO() as stream:
        type("Pickler", (base,), {"reducer_override": reduce})(stream).dump(contents)
        return stream.getvalue()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class Portable:
    """Holds anything. It is pickled only if it leaves the process, and unpickled only if used."""

    def __init__(self, contents: Any, packed: bytes | None = None) -> None:
        self._contents, self._packed = contents, packed

    def opened(self) -> Any:
        if self._contents is None and self._packed is not None:
            self._contents = pickle.loads(self._packed)
        return self._contents

    def packed(self) -> bytes:
        if self._packed is None:
            self._packed = pickled(self._contents)
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return Portable, (None, self.packed())

    def __sizeof__(self) -> int:
        """Tell Dask what a move would cost, so that it brings the tasks to the data."""
        return len(self._packed or b"")


@dataclass
class _Failure:
    """An exception as an answer, since one that does not unpickle would break or hang a pool."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        where = "In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip()
        try:
            sent = pickle.loads(pickled(error))
        except Exception:
            sent = RuntimeError(f"{type(error).__name__}: {error}")
        sent.__notes__ = [*getattr(error, "__notes__", ()), where]
        return _failure_from, (pickled(sent),)


def _failure_from(packed: bytes) -> _Failure:
    return _Failure(pickle.loads(packed))


def answers_of(returned: Iterable[Any]) -> list[Any]:
    """Return the answers, or raise the failure that a serial run would have met first."""
    answers = []
    for answer in returned:
        if isinstance(answer, _Failure):
            raise answer.error
        answers.append(answer)
    return answers


def work(task: Task, resident: Portable, message: Any) -> Any:
    """Run a task on a worker, and return its answer or its failure."""
    try:
        return task(resident.opened(), message)
    except Exception as error:
        return _Failure(error)
