"""Scratch folders that only their owner can read, and that no process leaves behind for long.

Each has a lock inside it. A folder whose lock can be taken belongs to a process that was killed.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from lyapdist.errors import LyapdistError
from lyapdist.lock import Lock, read_holder

_PREFIX = "lyapdist-scratch-"


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Make an empty folder of our own below `parent`, and remove the abandoned ones there."""
    remove_abandoned(parent)
    parent.mkdir(parents=True, exist_ok=True)
    with (
        TemporaryDirectory(prefix=_PREFIX, dir=parent, ignore_cleanup_errors=True) as folder,
        Lock(Path(folder, "lock"), _give_up),
    ):
        # It appears only once the lock is held, so no other process takes it for abandoned.
        files = Path(folder, "files")
        files.mkdir()
        yield files


def remove_abandoned(parent: Path) -> None:
    """Remove this user's scratch folders whose processes no longer run."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(LyapdistError, OSError):
            if folder.lstat().st_uid != os.getuid() or not (folder / "files").exists():
                continue
            if (holder := read_holder(folder / "lock")) and holder.seems_alive():
                continue
            with Lock(folder / "lock", _give_up):
                shutil.rmtree(folder / "files")
            shutil.rmtree(folder)


def _give_up(holder: str) -> None:
    raise LyapdistError(f"The scratch folder belongs to {holder}. Run the same command again.")
