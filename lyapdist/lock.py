"""One process at a time for a store or a build, also across machines that share no `flock`.

To hold the lock is to have a *token* in the folder `held`: an empty file, whose name says who the
holder is and is never used twice. Each step is one call that NFS and Lustre do atomically:

- Take: rename a folder of our own, with our token in it, to `held`. That fails unless `held` is
  absent or empty, so `held` never has two tokens.
- Beat: rename our token to a new name. That fails once the token is gone.
- Release: unlink our token.
- Evict: unlink the token of a holder that has missed several beats.

Each step names one token. However late it comes, it cannot touch a later holder, nor one that has
beaten since. So what a process reads decides only what it tries, and a stale view does no harm.

We also take the kernel's lock. Where that works, a holder that is only suspended is not evicted.
"""

import errno
import fcntl
import os
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import quote, unquote

import psutil

from lyapdist.errors import LyapdistError

HEARTBEAT_SECONDS = 1.0
MISSED_BEATS = 10
_MISSED_BEATS_HERE = 3  # by a holder of our host name, whose process is not to be found
TOKENS_SUFFIX = ".tokens"


class Holder(NamedTuple):
    host: str
    pid: int
    started: float
    beat: float

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    @property
    def is_here(self) -> bool:
        return self.host == socket.gethostname()

    def seems_alive(self) -> bool:
        if not self.is_here:
            return time.time() - self.beat < 60
        try:
            process = psutil.Process(self.pid)
            is_same_process = abs(process.create_time() - self.started) < 2
            return is_same_process and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False


def read_holder(path: Path) -> Holder | None:
    """Tell who last took the lock at `path`, unless they have released it."""
    return next(map(_owner, _tokens(path)), None)


class Lock:
    """The lock at `path`, as a context manager. Its tokens lie in a folder beside that file.

    While another process holds it, `on_taken` is called again and again with words for that
    process. It returns to go on waiting, or raises to give up.
    """

    def __init__(self, path: Path, on_taken: Callable[[str], None]) -> None:
        self._path = path
        self._on_taken = on_taken
        self._held = _held_folder(path)
        self._released = threading.Event()
        self._renaming = threading.Lock()

    def __enter__(self) -> Self:
        started = psutil.Process().create_time()
        self._identity = f"{quote(socket.gethostname(), safe='')},{os.getpid()},{started}"
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            while not (self._take_flock() and self._evict_the_dead() and self._take()):
                self._on_taken(str(read_holder(self._path) or "another process"))
                time.sleep(HEARTBEAT_SECONDS / 5)
        except BaseException:
            os.close(self._descriptor)
            raise
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            self._token.unlink()
            self._held.rmdir()  # fails if the next holder is already in
        os.close(self._descriptor)

    def check(self) -> None:
        """Raise if another machine took over, as it may while this process is suspended."""
        if not self._beat():
            raise LyapdistError(
                f"Another process took over {self._path} while this one was stalled. "
                "Wait for it to end, then run the same command again."
            )

    def _take_flock(self) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # any other error says that the file system has no such locks
            return error.errno not in (errno.EAGAIN, errno.EACCES)
        return True

    def _evict_the_dead(self) -> bool:
        """Remove the tokens of dead holders. False if a holder lives."""
        for token in _tokens(self._path):
            if not self._is_dead(_owner(token)):
                return False
            token.unlink(missing_ok=True)
        return True

    def _is_dead(self, holder: Holder | None) -> bool:
        """Watch a holder's beats. Its clock may differ from ours, and so may its machine, even if
        the host name is the same. So a process id can show that it lives, but not that it died.
        """
        beats = MISSED_BEATS
        if holder and holder.is_here:
            if holder.seems_alive():
                return False
            beats = min(beats, _MISSED_BEATS_HERE)
        for _ in range(5 * beats):
            time.sleep(HEARTBEAT_SECONDS / 5)
            if read_holder(self._path) != holder:
                return False
        return True

    def _take(self) -> bool:
        self._token = self._new_token()
        own = self._held.with_name(secrets.token_hex(8))
        own.mkdir(parents=True)
        try:
            (own / self._token.name).touch()
            own.rename(self._held)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT):
                raise
        finally:
            shutil.rmtree(own, ignore_errors=True)
        return self._beat()  # NFS can report a rename as failed when only its reply was lost

    def _new_token(self) -> Path:
        return self._held / f"{self._identity},{time.time()},{secrets.token_hex(8)}"

    def _beat(self) -> bool:
        """Rename our token. False if it is gone."""
        with self._renaming:
            renewed = self._new_token()
            try:
                self._token.rename(renewed)
            except FileNotFoundError:
                if not renewed.exists():
                    return False
            self._token = renewed
            return True

    def _keep_beating(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):  # the holder's next write reports a full disk
                self._beat()


def _held_folder(path: Path) -> Path:
    return path.with_name(path.name + TOKENS_SUFFIX) / "held"


def _tokens(path: Path) -> list[Path]:
    try:
        return list(_held_folder(path).iterdir())
    except OSError:
        return []


def _owner(token: Path) -> Holder | None:
    try:
        host, pid, started, beat, _ = token.name.split(",")
        return Holder(unquote(host), int(pid), float(started), float(beat))
    except ValueError:
        return None
