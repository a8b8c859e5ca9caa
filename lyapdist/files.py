"""Writing files without losing any.

A path that a user names goes through `writing`, which replaces only an earlier output of the same
kind. A crash leaves either the old file or the new one.
"""

import errno
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from lyapdist.errors import LyapdistError

PARTIAL_SUFFIX = ".partial"
_MARK_WITHIN = 2**16  # bytes from either end of a file


class Kind(NamedTuple):
    """A kind of output, such as "a report": its suffixes, and how to know an earlier one."""

    name: str
    suffixes: tuple[str, ...]
    recognises: Callable[[Path], bool]


def has_mark(mark: str) -> Callable[[Path], bool]:
    """A test for files that hold the `mark` near their start or their end."""

    def recognises(path: Path) -> bool:
        with path.open("rb") as file:
            start = file.read(_MARK_WITHIN)
            file.seek(max(0, path.stat().st_size - _MARK_WITHIN))
            end = file.read()
        return mark.encode() in start or mark.encode() in end

    return recognises


def expanded(path: str | Path) -> Path:
    """Expand a leading ~. Unlike `Path.expanduser`, leave one that names no user."""
    return Path(os.path.expanduser(path))


def check_output(path: str | Path, kind: Kind, overwrite: bool = False) -> Path:
    """Refuse a path at which writing would lose something. Call it before any long work."""
    if not isinstance(path, str | os.PathLike):
        raise LyapdistError(f"The path is a {type(path).__name__}. Give the name of a file.")
    path = expanded(path)
    if path.suffix.lower() not in kind.suffixes:
        *others, last = kind.suffixes[:3]
        raise LyapdistError(
            f"The suffix of {path} names no format for {kind.name}. Give a name that ends in "
            f"{', '.join(others)}{' or ' if others else ''}{last}."
        )
    if not os.path.exists(path):
        return path
    if not path.is_file():
        raise LyapdistError(f"{path} is a folder or a device. Give the path of a file.")
    if overwrite:
        return path
    fix = "Choose another name, or set the option overwrite (on the command line, --overwrite)."
    if not path.stat().st_mode & stat.S_IWUSR:
        raise LyapdistError(f"{path} is read-only. {fix}")
    with suppress(OSError, ValueError, LyapdistError):  # what cannot be read may not be ours
        if not path.stat().st_size or kind.recognises(path):
            return path
    raise LyapdistError(
        f"That would overwrite {path}, which is not {kind.name} that lyapdist wrote. {fix}"
    )


@contextmanager
def writing(path: str | Path, kind: Kind, overwrite: bool = False) -> Iterator[Path]:
    """Check a path that the user named, and yield the scratch path to write. A link is followed."""
    path = check_output(path, kind, overwrite)
    with replacing(Path(os.path.realpath(path)) if os.path.islink(path) else path) as scratch:
        yield scratch


def sync(path: Path) -> None:
    """Force a file's contents, or a folder's entries, onto the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:  # some network file systems cannot sync a folder
        if error.errno not in (errno.EINVAL, errno.ENOTSUP) or not path.is_dir():
            raise
    finally:
        os.close(descriptor)


def disk_advice(error: OSError) -> str:
    if error.errno == errno.ENAMETOOLONG:
        return "Choose a shorter name"
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return "Free some space" if is_full else "Choose a path that you can write to"


def scratch_beside(path: Path) -> Path:
    """Name a file that is to become `path`. No other writer uses that name."""
    return path.with_name(f"{path.name[:50]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has finished.

    It takes over the permissions of the file that it replaces.
    """
    scratch = scratch_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            if replaces := path.is_file():
                scratch.touch(0o600)
            yield scratch
            sync(scratch)
            if replaces:
                _copy_permissions(path, scratch)
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise LyapdistError(
            f"Cannot write {path}: {error.strerror or error}. {disk_advice(error)}."
        ) from error


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the owner, the group, the mode and any access list, as far as the system allows."""
    with suppress(OSError):
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)
