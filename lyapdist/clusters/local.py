"""One worker on this machine, on loopback, with a slot for each case that runs at once.

It is a plain `dask worker` process. Unlike those of a LocalCluster, it needs no
`if __name__ == "__main__"` in the user's script, and it is replaced however often it dies.
"""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from lyapdist.clusters.base import Census
from lyapdist.clusters.own import (
    LOOPBACK,
    NO_DASHBOARD,
    WORKER_ENVIRONMENT,
    OwnCluster,
    log_tail,
)
from lyapdist.errors import LyapdistError
from lyapdist.study.worker.process import child_environment

_MAX_FAILED_STARTS = 3


class LocalWorker(OwnCluster):
    def __init__(self, slots: int, dashboard: bool = False) -> None:
        super().__init__(dashboard, host=LOOPBACK)
        self._slots = slots
        scratch = tempfile.TemporaryDirectory(prefix="lyapdist-", ignore_cleanup_errors=True)
        self._scratch = Path(self._cleanup.enter_context(scratch))
        self._log = self._scratch / "worker.log"
        self._numbers = itertools.count()
        self._failed_starts = 0
        self._start()
        self._cleanup.callback(self._kill)

    def census(self) -> Census:
        if self._name in self.worker_names().values():
            self._failed_starts = 0
        if (code := self._process.poll()) is not None:
            if code > 0:  # a kill is not a failure to start
                self._failed_starts += 1
            if self._failed_starts >= _MAX_FAILED_STARTS:
                raise LyapdistError(
                    f"The local worker cannot start. It said:\n{log_tail(self._log)}"
                )
            self._start()
        return super().census()

    def replace(self, address: str) -> bool:
        if self.worker_names().get(address) == self._name:
            self._kill()
        return True

    def why_waiting(self) -> str:
        return "the local worker is starting. The machine or its disk may be overloaded."

    def _start(self) -> None:
        self._name = f"local-{next(self._numbers)}"
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", self.address]
        command += ["--name", self._name, "--host", LOOPBACK, "--nthreads", str(self._slots)]
        command += ["--no-nanny", "--memory-limit", "0", "--death-timeout", "15"]
        command += ["--local-directory", str(self._scratch), *NO_DASHBOARD]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=WORKER_ENVIRONMENT | child_environment(),
                start_new_session=True,  # Ctrl-C is for the driver, which then ends the worker
            )

    def _kill(self) -> None:
        """With the processes of its slots."""
        if self._process.returncode is None:  # or else its id may be another's by now
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
