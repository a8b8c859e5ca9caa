"""Folders for the working copies of snapshots, which no build leaves behind for long.

Each has a lock inside it. A folder whose lock can be taken belongs to a build that was killed.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from lyapdist.errors import LyapdistError
from lyapdist.lock import Lock, read_holder

_PREFIX = "working-copy-"


@contextmanager
def scratch_folder(work: Path) -> Iterator[Path]:
    """An empty folder below `work`. Each build has its own, so that none can mix its files."""
    remove_abandoned(work)
    work.mkdir(parents=True, exist_ok=True)
    with (
        TemporaryDirectory(prefix=_PREFIX, dir=work, ignore_cleanup_errors=True) as folder,
        Lock(Path(folder, "lock"), _give_up),
    ):
        # It appears only once the lock is held, so no other build takes it for abandoned.
        files = Path(folder, "files")
        files.mkdir()
        yield files


def remove_abandoned(work: Path) -> None:
    """Remove the working copies of builds that no longer run."""
    for files in work.glob(f"{_PREFIX}*/files"):
        if _remove_unless_held(files, files.with_name("lock")):
            shutil.rmtree(files.parent, ignore_errors=True)
    for lock in work.glob("snapshots-*.lock"):  # up to version 0.2, a copy lay beside this lock
        if lock.with_suffix("").is_dir():
            _remove_unless_held(lock.with_suffix(""), lock)


def _remove_unless_held(folder: Path, lock: Path) -> bool:
    holder = read_holder(lock)
    if holder and holder.seems_alive():
        return False
    with suppress(LyapdistError, OSError), Lock(lock, _give_up):
        shutil.rmtree(folder)
        return True
    return False


def _give_up(holder: str) -> None:
    raise LyapdistError(f"The working copy belongs to {holder}. Run the build again.")
