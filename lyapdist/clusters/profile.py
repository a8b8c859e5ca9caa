"""Cluster profiles: a machine's details, kept apart from a study's science."""

import os
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from dask.utils import parse_bytes
from distributed import Security
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from lyapdist.clusters.cluster import read_security
from lyapdist.clusters.queues import QUEUE_SYSTEMS
from lyapdist.errors import LyapdistError
from lyapdist.toml_input import AS_WHOLE, WrittenPath, read_toml
from lyapdist.validation import ONE_OR_MORE, Table, Text, one_of, within

MAX_JOBS = 2000
_MIN_WALLTIME = 60
_MIN_MEMORY_A_CORE = 2**28
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def _word(value: str) -> str:
    """Check text that goes into a directive, where no quoting works for every scheduler."""
    if not re.fullmatch(r"\w[\w.,:@/+-]*", value, re.ASCII):
        raise LyapdistError(
            f"{value!r} is not a plain name. Use letters, digits and _ . , : @ / + -"
        )
    return value


def _memory(value: Any) -> int:
    if not re.fullmatch(r"\d+(\.\d+)? ?[MGT](i?B)?", str(value).strip(), re.IGNORECASE):
        raise LyapdistError(f'{value!r} is no amount of memory. Write it like "16GB".')
    return parse_bytes(value)


def _walltime(value: Any) -> int:
    """Read a walltime as seconds. "2:00" and "120" are refused: schedulers disagree on them."""
    text = str(value).strip().lower()
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        parts = zip(clock.groups(0), (86400, 3600, 60, 1), strict=True)
        seconds = sum(int(number) * unit for number, unit in parts)
    elif amount := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text):
        seconds = int(float(amount[1]) * _UNITS[amount[2]])
    else:
        raise LyapdistError(f'{value!r} is unclear. Write "HH:MM:SS", or "90min", "2h" or "1d".')
    if seconds < _MIN_WALLTIME:
        raise LyapdistError(f"{value!r} leaves no time for work. Give at least a minute.")
    return seconds


_Word = Annotated[Text, AfterValidator(_word)]
_Lines = Annotated[tuple[Text, ...], ONE_OR_MORE]


class _Tls(Table):
    ca_file: WrittenPath | None = None
    cert: WrittenPath | None = None
    key: WrittenPath | None = None


class Profile(Table):
    """`cores`, `memory` (bytes) and `walltime` (seconds) are those of one job."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    scheduler: Annotated[Text, one_of("scheduler", QUEUE_SYSTEMS)] = Field(examples=['"slurm"'])
    jobs: Annotated[int, within(1, MAX_JOBS, whole=True), AS_WHOLE] = 1
    cores: Annotated[int, within(1, 4096, whole=True), AS_WHOLE] = Field(examples=["16"])
    memory: Annotated[int, BeforeValidator(_memory)] = Field(examples=['"16GB"'])
    walltime: Annotated[int, BeforeValidator(_walltime)] = Field(examples=['"02:00:00"'])
    queue: _Word | None = None
    account: _Word | None = None
    resources: _Lines | None = None
    directives: _Lines = ()
    prologue: _Lines = ()
    python: Annotated[Text, AfterValidator(os.path.expanduser)] = sys.executable
    local_directory: Text | None = None
    log_directory: WrittenPath | None = None
    interface: _Word | None = None
    host: _Word | None = None
    port: Annotated[int, within(0, 65535, whole=True), AS_WHOLE] = 0
    security: Security | None = Field(None, alias="tls")

    def log_folder(self, default: Path) -> Path:
        return (self.log_directory or default).absolute()


def load_profile(path: str | Path) -> Profile:
    root = read_toml(path)
    if "tls" in root.values:
        files = root.table("tls").parse(_Tls)
        with root.blaming("tls"):
            security = read_security(files.ca_file, files.cert, files.key)
        root = replace(root, values=root.values | {"tls": security})
    profile = root.parse(Profile, dict.fromkeys(("datasets", "grid"), "in the study's spec"))
    if profile.interface and profile.host:
        raise root.error("host", "interface is given too. Keep one of the two.")
    if profile.memory < profile.cores * _MIN_MEMORY_A_CORE:
        problem = f"{root.values['memory']} is for the whole job of {profile.cores} cores."
        raise root.error("memory", f"{problem} Give 1GB a core.")
    return profile
