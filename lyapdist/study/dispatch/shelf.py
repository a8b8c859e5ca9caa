"""What every node needs, kept on the scheduler, where each fetches it once.

As a task's result it would live on a worker, which may stall or die while the others wait for it.
"""

from collections.abc import Collection, Iterable

from distributed import Client, Scheduler, SchedulerPlugin


class Shelf:
    """The things of one `run`, by name. `worker.tasks` reads them."""

    def __init__(self, client: Client, run: str) -> None:
        self._client = client
        self._run = run
        self.names: set[str] = set()
        client.register_plugin(_Sweeper(client.id, run), name=run)

    def put(self, name: str, pieces: Iterable[bytes]) -> None:
        count = 0
        for count, piece in enumerate(pieces, 1):
            self._client.set_metadata([self._run, name, str(count - 1)], piece)
        self._client.set_metadata([self._run, name, "pieces"], count)
        self.names.add(name)

    def remove(self, names: Collection[str]) -> None:
        for name in names:
            self._client.set_metadata([self._run, name], None)
        self.names.difference_update(names)

    def clear(self) -> None:
        self._client.run_on_scheduler(_sweep, self._run)


class _Sweeper(SchedulerPlugin):
    """Clears the shelf of a driver that was killed."""

    def __init__(self, client: str, run: str) -> None:
        self._client = client
        self._run = run

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            _sweep(self._run, scheduler)


def _sweep(run: str, dask_scheduler: Scheduler) -> None:
    dask_scheduler.task_metadata.pop(run, None)
    dask_scheduler.remove_plugin(run)
