"""One writer a store.

The kernel's file lock ends with its process, so a dead writer never blocks a resume. Some
cluster file systems keep that lock to one machine. The writer therefore also rewrites the lock
file every few seconds, and a writer on another machine watches it before it takes over.
"""

import contextlib
import errno
import fcntl
import json
import os
import socket
import threading
import time
from pathlib import Path
from typing import Any

import psutil

from lyapdist.errors import LyapdistError

LOCK_FILE = ".lyapdist.lock"
HEARTBEAT_SECONDS = 2.0
MISSED_BEATS = 5
_RECORD_BYTES = 256


def _holder(store: Path) -> dict[str, Any] | None:
    try:
        return json.loads((store / LOCK_FILE).read_bytes())
    except (OSError, ValueError):
        return None


def _is_running_here(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        is_same_process = abs(process.create_time() - holder["started"]) < 2
        return is_same_process and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _describe(holder: dict[str, Any] | None) -> str:
    return f"process {holder['pid']} on {holder['host']}" if holder else "another process"


def active_writer(store: Path) -> str | None:
    """Who seems to be writing the store, if anyone."""
    holder = _holder(store)
    if holder is None:
        return None
    if holder["host"] == socket.gethostname():
        return _describe(holder) if _is_running_here(holder) else None
    return _describe(holder) if time.time() - holder["beat"] < 60 else None


class WriterLock:
    """Held from construction until `release`."""

    def __init__(self, store: Path) -> None:
        self._descriptor = os.open(store / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if self._is_taken(store):
                raise LyapdistError(
                    f"{store} is being written by {_describe(_holder(store))}. Wait for that run, "
                    "stop it, or choose another store with --out."
                )
            self._beat()
        except BaseException:
            os.close(self._descriptor)
            raise
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()

    def _is_taken(self, store: Path) -> bool:
        has_kernel_lock = True
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return True
            has_kernel_lock = False
        holder = _holder(store)
        if holder is None:
            return False
        if holder["host"] == socket.gethostname():
            return not has_kernel_lock and _is_running_here(holder)
        for _ in range(MISSED_BEATS):
            time.sleep(HEARTBEAT_SECONDS)
            if _holder(store) != holder:
                return True
        return False

    def _beat(self) -> None:
        holder = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "beat": time.time(),
        }
        os.pwrite(self._descriptor, json.dumps(holder).encode().ljust(_RECORD_BYTES), 0)
        os.fsync(self._descriptor)

    def _keep_beating(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):  # the next commit reports a full disk
                self._beat()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError):
            os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)
