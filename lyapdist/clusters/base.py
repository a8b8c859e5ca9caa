"""What the runner needs of any cluster."""

import logging
from contextlib import ExitStack
from typing import Any

from distributed import Client
from distributed.utils import silence_logging_cmgr

from lyapdist.errors import LyapdistError

Census = dict[str, dict[str, Any]]  # what the scheduler knows of each worker, by address


class Cluster:
    """A cluster that someone else keeps up. Subclasses start and replace their own workers."""

    is_borrowed = True

    def __init__(self, client: Client, owns_client: bool = False) -> None:
        self.client = client
        self._cleanup = ExitStack()
        if owns_client:
            # Dask would log a traceback for a lost scheduler, which `lost_scheduler` reports.
            self._cleanup.enter_context(silence_logging_cmgr(logging.CRITICAL))
            self._cleanup.callback(client.close)

    @property
    def dashboard_link(self) -> str:
        return self.client.dashboard_link

    def census(self) -> Census:
        try:
            return self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        except Exception as error:  # distributed raises several kinds, and plain Exception too
            raise self.lost_scheduler() from error

    def replace(self, address: str) -> bool:
        """End a worker by force, so that another takes its place. False if it is not ours."""
        return False

    def why_waiting(self) -> str:
        address = getattr(self.client.scheduler, "address", "ADDRESS")  # None once it is lost
        return f"the scheduler has none. Start some with `dask worker {address}`."

    def lost_scheduler(self) -> LyapdistError:
        return LyapdistError(
            "The Dask scheduler went away, or cancelled the work. Finished cases are stored; "
            "run the same command again to resume."
        )

    def close(self) -> None:
        self._cleanup.close()
