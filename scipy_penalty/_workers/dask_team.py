"""A `Team` on a Dask client, whose scheduler brings each task to its resident."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from .transport import Jobs, Portable, Task, Team, answers_of, pickled, work


@contextmanager
def dask_team(client: Any, residents: Sequence[Any]) -> Iterator[Team]:
    """Hold each resident as the result of a task: unlike scattered data, it survives a worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # it advises scattering
        held = [client.submit(Portable, None, pickled(each), pure=False) for each in residents]

    def team(task: Task, jobs: Jobs) -> list[Any]:
        # Dask would search a bare message for futures, and rebuild its containers.
        messages = [Portable(message) for _, message in jobs]
        run = partial(_work_on_dask, task)
        futures = client.map(run, [held[k] for k, _ in jobs], messages, pure=False)
        return answers_of(client.gather(futures))

    try:
        yield team
    finally:
        client.cancel(held)  # and with them any task that is still waiting


def _work_on_dask(task: Task, resident: Portable, message: Portable) -> Any:
    return work(task, resident, message.opened())
