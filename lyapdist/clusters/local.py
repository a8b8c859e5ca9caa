"""One worker on this machine, on loopback, with a thread for each slot.

It is a plain `dask worker` process. Unlike those of Dask's LocalCluster, it needs no
`if __name__ == "__main__"` in the user's script, and it is replaced however often it dies.
"""

import itertools
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from lyapdist.clusters import child_environment, cluster
from lyapdist.clusters.cluster import LOOPBACK, OwnCluster, Workers
from lyapdist.errors import LyapdistError
from lyapdist.scratch import scratch_folder

_MAX_FAILED_STARTS = 3


class LocalCluster(OwnCluster):
    def __init__(self, stack: ExitStack, slots: int, dashboard: bool) -> None:
        self._scratch = stack.enter_context(scratch_folder(Path(tempfile.gettempdir())))
        self._security = cluster.new_security(self._scratch)
        super().__init__(stack, self._security, dashboard, host=LOOPBACK)
        self._slots = slots
        self._log = self._scratch / "worker.log"
        self._numbers = itertools.count()
        self._failed_starts = 0
        self._start()
        stack.callback(self._kill)

    def workers(self) -> Workers:
        if self._name in self.worker_names().values():
            self._failed_starts = 0
        if (code := self._process.poll()) is not None:
            self._failed_starts += code > 0  # a kill is not a failure to start
            if self._failed_starts >= _MAX_FAILED_STARTS:
                said = cluster.log_tail(self._log)
                raise LyapdistError(f"The local worker cannot start. It said:\n{said}")
            self._start()
        return super().workers()

    def replace(self, address: str) -> bool:
        if self.worker_names().get(address) == self._name:
            self._kill()
        return True

    def why_waiting(self) -> str:
        return "the local worker is starting. The machine or its disk may be overloaded."

    def _start(self) -> None:
        self._name = f"local-{next(self._numbers)}"
        command = [sys.executable, "-P"]
        command += cluster.worker_arguments(self.address, self._name, self._slots, self._security)
        command += ["--host", LOOPBACK, "--no-nanny", "--memory-limit", "0"]
        command += ["--death-timeout", "15", "--local-directory", str(self._scratch)]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=cluster.WORKER_ENVIRONMENT | child_environment(),
                start_new_session=True,  # Ctrl-C is for the driver, which then ends the worker
            )

    def _kill(self) -> None:
        """End the worker, with the processes of its slots."""
        if self._process.returncode is None:  # or else its id may be another's by now
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
