"""Reading TOML that people wrote, with errors that name the place."""

import math
import os
import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli_w
from pydantic import BeforeValidator, ValidationInfo

from lyapdist.errors import LyapdistError, suggest, warn
from lyapdist.text import read_text
from lyapdist.validation import BadValues, Options, Text, checked, table_of

MAX_TOML_BYTES = 2**22
MAX_AXIS_VALUES = 1_000_000
_DEEPEST = 16  # tables and lists inside each other
# The parser's memory grows with the square of the parts of a dotted key.
_LONG_KEY = re.compile(
    rf"""(?m)(?:^|[{{,[])(?:[ \t]*(?:[\w-]+|"(?:\\.|[^"\\\n])*"|'[^'\n]*')[ \t]*\.){{{_DEEPEST}}}"""
)
_SYNTAX_HINTS = [
    ("[“”‘’]", 'Replace the curly quotes with straight ones (").'),
    (
        "[\u00a0\u2000-\u200b\u202f]",
        "Replace the non-breaking or invisible spaces with plain ones.",
    ),
    ("[−–—]", "Replace the dash with a plain minus sign (-)."),
    (r'"[^"]*\\', "Write paths with / or in 'single quotes'."),
    (r"=\s*\d+,\d", "Write decimals with a point, and put several values in [brackets]."),
    (r"\d\s*(\.\.|:|-)\s*\d", "Write a range as { from = 2, to = 12, step = 2 }."),
    (r"(?<!\d)\.\d|\d\.(?!\d)", "Write digits on both sides of a decimal point, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (r"=\s*\[?\s*[A-Za-z~/.]", 'Put text in "quotes".'),
]
_HEADER = re.compile(r"\s*\[\[?\s*([^\],]+?)\s*\]\]?\s*(#|$)")


class Rounded(float):
    """A value of a geometric range, which is rounded where a whole number is wanted."""


def as_whole(value: Any) -> Any:
    """Turn 10.0 and 1e3 into whole numbers, and leave anything else unchanged."""
    if isinstance(value, Rounded):
        return math.floor(value + 0.5)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _resolved(written: Any, info: ValidationInfo) -> Path:
    assert info.context is not None
    return info.context["section"].resolve(checked(str(info.field_name), written, Text))


AS_WHOLE = BeforeValidator(as_whole)
# A path that is relative to the file in which it is written.
WrittenPath = Annotated[Path, BeforeValidator(_resolved)]
T = TypeVar("T", bound=Options)


@dataclass(frozen=True)
class Section:
    """Where some unchecked `values` stand: in the file at `path`, in the table called `name`.

    `number` tells several [[tables]] of one name apart. `origin` stands in for a file's name.
    """

    values: dict[str, Any]
    path: Path
    text: str
    name: str = ""
    number: int = 0
    origin: str = ""

    def parse(self, table: type[T], homes: Mapping[str, str] | None = None, **context: Any) -> T:
        """Give the checked values. `homes` says where keys that are misplaced here belong."""
        try:
            return table.parse(self.values, {"section": self, **context})
        except BadValues as refusal:
            # A mistyped key is also a missing one, and the first says more.
            key, kind, problem = min(refusal.faults, key=lambda fault: fault.kind != "unknown")
        if kind == "unknown":
            home = (homes or {}).get(key)
            hint = f"It belongs {home}." if home else suggest(key, table.known_keys())
            problem = f"unknown key. {hint}"
        elif kind == "missing":
            (example,) = table.model_fields[key].examples or ["..."]
            problem = f"is missing. Add a line such as {key} = {example}."
        raise self.error(key, problem)

    def allow_only(self, keys: Collection[str], homes: Mapping[str, str]) -> None:
        self.parse(table_of(tuple((key, Any) for key in keys)), homes)

    def error(self, key: str, problem: str) -> LyapdistError:
        file = self.origin or str(self.path)
        line = None if self.origin else _lines(self.text).get((self.name, self.number, key))
        if line:
            file += f", line {line}"
        place = f"[{self.name}] {key}".strip() if self.name else key
        return LyapdistError(f"{file}: {place}: {problem}")

    def warn(self, key: str, problem: str) -> None:
        warn(f"spec: {key}", str(self.error(key, problem)))

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Give the place of `key` to any LyapdistError raised inside."""
        try:
            yield
        except LyapdistError as error:
            raise self.error(key, str(error)) from None

    def only(self, keys: Collection[str]) -> "Section":
        return replace(self, values={key: self.values[key] for key in self.values if key in keys})

    def table(self, key: str) -> "Section":
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(key, f"must be a table. Write [{key}] on a line of its own.")
        return replace(self, values=values, name=key)

    def tables(self, key: str) -> list["Section"]:
        """Give one [key], or several [[key]]."""
        listed = self.values.get(key)
        if not isinstance(listed, list) or {type(one) for one in listed} != {dict}:
            return [self.table(key)]
        return [replace(self, values=one, name=key, number=at) for at, one in enumerate(listed)]

    def resolve(self, path: str) -> Path:
        """Resolve a path relative to the file, with ~ and Windows separators."""
        spellings = [path, path.replace("\\", "/")]
        spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
        candidates = [self.path.absolute().parent / os.path.expanduser(one) for one in spellings]
        return next((one for one in candidates if os.path.exists(one)), candidates[0])


@lru_cache(maxsize=1)
def _lines(text: str) -> dict[tuple[str, int, str], int]:
    """Give the line of each (table, its number, key). A table's header is a key of its parent."""
    lines: dict[tuple[str, int, str], int] = {}
    table = ""
    earlier = Counter({table: 1})
    for line_number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            table = header[1]
            earlier[table] += 1
            parent, _, key = table.rpartition(".")
            lines.setdefault((parent, max(earlier[parent] - 1, 0), key), line_number)
        elif "=" in line:
            key = line.partition("=")[0].strip().strip("\"'")
            lines.setdefault((table, earlier[table] - 1, key), line_number)
    return lines


def from_mapping(values: Mapping[str, Any], origin: str) -> Section:
    """Treat a mapping as if it had been written to a file in the current folder."""
    plain = _plain(values, origin, ())
    return Section(plain, Path.cwd() / "study.toml", tomli_w.dumps(plain), origin=origin)


def _plain(value: Any, origin: str, keys: tuple[str, ...], depth: int = 0) -> Any:
    if depth > _DEEPEST:
        raise LyapdistError(
            f"{origin}: {'.'.join(keys)} is nested over {_DEEPEST} deep. Flatten it."
        )
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's and pandas'
    if isinstance(value, Mapping):
        given = {str(key): one for key, one in value.items() if one is not None}
        return {key: _plain(one, origin, (*keys, key), depth + 1) for key, one in given.items()}
    if isinstance(value, range) and value and value.step > 0:
        return {"from": value[0], "to": value[-1], "step": value.step}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Sequence | Set | Iterator) and not isinstance(value, bytes):
        items = list(islice(value, MAX_AXIS_VALUES + 1))
        if len(items) > MAX_AXIS_VALUES:
            raise LyapdistError(
                f"{origin}: {'.'.join(keys)} has over {MAX_AXIS_VALUES:,} values. Give fewer."
            )
        return [_plain(one, origin, keys, depth + 1) for one in items]
    raise LyapdistError(
        f"{origin}: {'.'.join(keys)} is a {type(value).__name__}, which a store could not record. "
        "Give a model as the path that save_model wrote, and a stabilizer or a score by the name "
        "that it is registered under."
    )


def read_toml(file: str | Path) -> Section:
    path = Path(os.path.expanduser(file))
    text = read_text(path, MAX_TOML_BYTES)
    if key := _LONG_KEY.search(text):
        line_number = text.count("\n", 0, key.start()) + 1
        raise LyapdistError(
            f"{path}, line {line_number}: a key has over {_DEEPEST} parts. Shorten it."
        )
    try:
        return Section(tomllib.loads(text), path, text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
        hint = next(hints, "Check its quotes, brackets and commas.")
        if re.search("overwrite|twice|[Dd]uplicate", str(error)):
            hint = "Give each key and table once."
        shown = f" The line is: {line[:120]}\n" if line else " "
        raise LyapdistError(f"{path} is not valid TOML: {error}.{shown}{hint}") from None
