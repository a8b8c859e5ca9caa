"""Reading users' files. This is the one place that turns bytes into text."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import chardet

from lyapdist.errors import LyapdistError

MAX_TEXT_BYTES = 2**28

_ENCODINGS = ["utf-8", "utf-8-sig", "cp1252"]
_ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
_NOT_TEXT = re.compile("[\x00-\x08\x0e-\x1f\ufffd]")
_WHOLE_PART = re.compile(r"^(?:.*,(?=[-+]?\d+\.))?[-+]?\d*")
_LFS_POINTER = b"version https://git-lfs."


def read_bytes(path: Path, count: int) -> bytes:
    """Read the first `count` bytes of a file that is neither empty nor a Git LFS pointer."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise LyapdistError(f"{path} is a folder. Give the path of a file.")
        if not stat.S_ISREG(status.st_mode):
            raise LyapdistError(f"{path} is a pipe or a device. Save its contents to a file.")
        with path.open("rb") as file:
            data = file.read(min(count, status.st_size))
    except (FileNotFoundError, NotADirectoryError) as error:
        raise LyapdistError(f"{path} does not exist. Check the path.") from error
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise LyapdistError(
            f"Cannot read {path}: {reason}. Check the path and its permissions."
        ) from error
    if not data:
        raise LyapdistError(f"{path} is empty. Save or copy it again.")
    if data.startswith(_LFS_POINTER):
        raise LyapdistError(
            f"{path} is a Git LFS pointer, not the data. Run `git lfs pull` in its repository."
        )
    return data


def decode(value: object) -> str:
    """Turn bytes into text, in Unicode or Windows-1252. Any other value is written as it is."""
    if not isinstance(value, bytes):
        return str(value)
    found = chardet.detect(value, include_encodings=_ENCODINGS, max_bytes=len(value) + 1)
    return value.decode(found["encoding"] or "ascii", "replace")  # None stands for binary data


def check_last_number(path: Path, tail: str) -> None:
    """Refuse a file whose `tail` stops inside a number, where all before it have more digits."""
    rows = [line.replace(";", " ").replace(", ", " ").split() for line in tail.split("\n")[1:]]
    if not rows or not rows[-1] or tail[-1].isspace():
        return
    words = [row[-1] for row in rows if row] if len(rows) > 20 else rows[-1]
    *others, last = (re.sub(r"\d", "0", _WHOLE_PART.sub("", word)) for word in words[-100:])
    forms = {form.replace("-", "+") for form in others}
    if len(others) >= 20 and len(forms) == 1 and len(last) < len(forms.pop()):
        raise LyapdistError(
            f"{path} is truncated inside its last number, {words[-1][-30:]}. Write it again, or "
            "if it is whole, end its last line."
        )


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read a text file, however it was saved, with "\\n" for every line ending."""
    path = Path(os.path.expanduser(path))
    read_bytes(path, 64)
    size = path.stat().st_size
    if size > max_bytes:
        raise LyapdistError(
            f"{path} has {size:,} bytes, and the limit for this kind of text file is "
            f"{max_bytes:,}. Check that it is the right file."
        )
    data = read_bytes(path, size)
    text = decode(data).removesuffix("\x1a")  # old Windows programs end a file with Ctrl-Z
    if _NOT_TEXT.search(text):
        raise LyapdistError(f"{path} is binary or damaged. Save it as UTF-8 text or CSV.")
    if not text.strip():
        raise LyapdistError(f"{path} is empty. Save or copy it again.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name in front of an error that lacks it."""
    try:
        yield
    except LyapdistError as error:
        if str(file) in str(error):
            raise
        raise type(error)(f"{file}: {error}") from error.__cause__
