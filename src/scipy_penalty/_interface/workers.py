"""Read the `workers` option: processes, a map-like callable, an Executor or a Dask client.

Scheduling is left to those. What is added here is the same for all of them: closures travel,
large data travels once, and a failure comes back as an exception.
"""

import contextvars
import importlib.util
import pickle
import signal
import sys
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

from .._problem.function import Mapper

Task = Callable[[Any, Any], Any]  # task(resident, message); it must leave the resident unchanged
Jobs = Sequence[tuple[int, Any]]  # (the resident's number, message)
Team = Callable[[Task, Jobs], list[Any]]  # returns the answers in the order of the jobs

# A worker process keeps its residents here between tasks, by solve and number. The caller's own
# pool outlives a solve and cannot be told to forget, so older solves make way for newer ones.
_HELD: dict[str, dict[int, Any]] = {}
SOLVES_HELD = 2


@contextmanager
def opened_mapper(workers: Any) -> Iterator[Mapper | None]:
    """Give a ``map``-like callable for `workers`, or None to run here. Close only what we open."""
    if _is_serial(workers):
        yield None
        return
    with _opened_map(workers) as spread:
        yield lambda fun, points: _answers(spread(partial(_call, _Portable(fun)), list(points)))


@contextmanager
def opened_team(workers: Any, residents: Sequence[Any]) -> Iterator[Team]:
    """Give a function that runs tasks on `residents`: data that stays with the workers."""
    if _is_serial(workers):
        run = contextvars.copy_context().run  # the caller's floating-point settings
        yield lambda task, jobs: [run(task, residents[k], message) for k, message in jobs]
    elif _is_dask_client(workers):
        with _dask_team(workers, residents) as team:
            yield team
    else:
        solve, cargo = uuid.uuid4().hex, [_Portable(resident) for resident in residents]
        with _opened_map(workers, partial(_hold_all, solve, cargo)) as spread:
            yield _PoolTeam(spread, solve, cargo, is_stocked=isinstance(workers, Integral))


def _is_serial(workers: Any) -> bool:
    return workers is None or (isinstance(workers, Integral) and workers == 1)


def _is_dask_client(workers: Any) -> bool:
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    return distributed is not None and isinstance(workers, distributed.Client)


@contextmanager
def _opened_map(workers: Any, prepare: Callable[[], None] | None = None) -> Iterator[Mapper]:
    """Give the ``map`` of `workers`. Processes that we start call `prepare` first."""
    try:
        if _is_dask_client(workers):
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


def _pickled(contents: Any) -> bytes:
    """Pickle with cloudpickle if it is there, since that can send lambdas and closures."""
    has_cloudpickle = importlib.util.find_spec("cloudpickle") is not None
    try:
        return importlib.import_module("cloudpickle" if has_cloudpickle else "pickle").dumps(
            contents
        )
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        remedy = (
            "Open files, locks and connections inside the function, or use a ThreadPoolExecutor."
            if has_cloudpickle
            else 'Lambdas and closures need an extra: run `pip install ".[parallel]"` in a clone.'
        )
        raise TypeError(f"A function cannot be sent to `workers`: {error}. {remedy}") from error


class _Portable:
    """Holds anything. It is pickled only if it leaves the process, and unpickled only if used."""

    def __init__(self, contents: Any, packed: bytes | None = None) -> None:
        self._contents, self._packed = contents, packed

    def opened(self) -> Any:
        if self._contents is None and self._packed is not None:
            self._contents = pickle.loads(self._packed)
        return self._contents

    def packed(self) -> bytes:
        if self._packed is None:
            self._packed = _pickled(self._contents)
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _Portable, (None, self.packed())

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
            sent = pickle.loads(_pickled(error))
        except Exception:
            sent = RuntimeError(f"{type(error).__name__}: {error}")
        sent.__notes__ = [*getattr(error, "__notes__", ()), where]
        return _failure_from, (_pickled(sent),)


def _failure_from(packed: bytes) -> _Failure:
    return _Failure(pickle.loads(packed))


def _answers(returned: Iterable[Any]) -> list[Any]:
    """Return the answers, or raise the failure that a serial run would have met first."""
    answers = []
    for answer in returned:
        if isinstance(answer, _Failure):
            raise answer.error
        answers.append(answer)
    return answers


def _call(fun: _Portable, point: Any) -> Any:
    try:
        return fun.opened()(point)
    except Exception as error:
        return _Failure(error)


def _work(task: Task, resident: _Portable, message: Any) -> Any:
    try:
        return task(resident.opened(), message)
    except Exception as error:
        return _Failure(error)


def _hold(solve: str, number: int, resident: _Portable | None) -> _Portable | None:
    """Return this process's copy of a resident, keeping the given one if it has none."""
    held = _HELD.setdefault(solve, {})
    for older in list(_HELD)[:-SOLVES_HELD]:
        _HELD.pop(older, None)
    return held.get(number) if resident is None else held.setdefault(number, resident)


def _hold_all(solve: str, residents: Sequence[_Portable]) -> None:
    for number, resident in enumerate(residents):
        _hold(solve, number, resident)


@dataclass
class _Ticket:
    """Names a resident. In another process it stands for the copy that is held there."""

    solve: str
    number: int
    resident: _Portable | None
    delivers: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _redeemed, (self.solve, self.number, self.resident if self.delivers else None)


def _redeemed(solve: str, number: int, resident: _Portable | None) -> _Ticket:
    return _Ticket(solve, number, _hold(solve, number, resident), delivers=True)


class _Missing:
    """The answer of a process that does not hold the resident yet."""


def _work_on_ticket(task: Task, job: tuple[_Ticket, Any]) -> Any:
    ticket, message = job
    return _Missing() if ticket.resident is None else _work(task, ticket.resident, message)


class _PoolTeam:
    """A `Team` on any ``map``. A resident is sent only when a process says that it lacks it."""

    def __init__(
        self, spread: Mapper, solve: str, cargo: list[_Portable], is_stocked: bool
    ) -> None:
        self._spread, self._solve, self._cargo = spread, solve, cargo
        self._is_stocked = is_stocked

    def __call__(self, task: Task, jobs: Jobs) -> list[Any]:
        answers = self._run(task, jobs, delivers=not self._is_stocked)
        self._is_stocked = True
        missed = [place for place, answer in enumerate(answers) if isinstance(answer, _Missing)]
        if missed:
            again = self._run(task, [jobs[place] for place in missed], delivers=True)
            for place, answer in zip(missed, again, strict=True):
                answers[place] = answer
        return answers

    def _run(self, task: Task, jobs: Jobs, delivers: bool) -> list[Any]:
        tickets = [
            (_Ticket(self._solve, k, self._cargo[k], delivers), message) for k, message in jobs
        ]
        return _answers(self._spread(partial(_work_on_ticket, task), tickets))


@contextmanager
def _dask_team(client: Any, residents: Sequence[Any]) -> Iterator[Team]:
    """Hold each resident as the result of a task: unlike scattered data, it survives a worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # it advises scattering
        held = [client.submit(_Portable, None, _pickled(each), pure=False) for each in residents]

    def team(task: Task, jobs: Jobs) -> list[Any]:
        # Dask would search a bare message for futures, and rebuild its containers.
        messages = [_Portable(message) for _, message in jobs]
        work = partial(_work_on_dask, task)
        futures = client.map(work, [held[k] for k, _ in jobs], messages, pure=False)
        return _answers(client.gather(futures))

    try:
        yield team
    finally:
        client.cancel(held)  # and with them any task that is still waiting


def _work_on_dask(task: Task, resident: _Portable, message: _Portable) -> Any:
    return _work(task, resident, message.opened())
