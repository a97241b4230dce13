"""A `Team` on a Dask client, whose scheduler brings each task to its resident."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from .maps import dask_thread_released
from .transport import Jobs, Portable, Task, Team, answers_of, pickled, work
from .warning_log import recorded_warnings


@contextmanager
def dask_team(client: Any, residents: Sequence[Any]) -> Iterator[Team]:
    """Hold each resident as the result of a task: unlike scattered data, it survives a worker."""
    packed = list(map(pickled, residents))
    with recorded_warnings():  # Dask calls this a large graph, and advises scattering
        held = [client.submit(Portable, None, each, pure=False) for each in packed]

    def team(task: Task, jobs: Jobs) -> list[Any]:
        # Dask would search a bare message for futures, and rebuild its containers.
        messages = [Portable(message) for _, message in jobs]
        run = partial(_work_on_dask, task)
        futures = client.map(run, [held[k] for k, _ in jobs], messages, pure=False)
        return answers_of(client.gather(futures))

    try:
        with dask_thread_released():
            yield team
    finally:
        client.cancel(held)  # and with them any task that is still waiting


def _work_on_dask(task: Task, resident: Portable, message: Portable) -> Any:
    return work(task, resident, message.opened())
