"""The entries of an OpenFOAM dictionary as they are written. Nothing is included or expanded."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lyapdist.text import read_text

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(
    r"""
    (?P<comment> //[^\n]* | /\*.*?\*/ )
    | \#\{.*?\#\}                       # code
    | \#(?:include|s?inc|if|el|end|remove|input)[^\n;{}]*  # a directive that needs no semicolon
    | "(?:\\.|[^"\\])*"
    | \$\{[^}]*\}
    | [{};]
    | (?:(?!//|/\*)[^\s{};"])+
    """,
    re.DOTALL | re.VERBOSE,
)


class Entry(NamedTuple):
    """A `key` with a `value` or with `entries` of its own. A directive is all key."""

    key: str
    value: str = ""
    entries: tuple["Entry", ...] = ()


def read_dictionary(path: Path) -> Entry:
    """Read a dictionary, which has no entries if there is no such file."""
    text = read_text(path) if path.is_file() and path.stat().st_size else ""
    tokens = (match[0] for match in _TOKEN.finditer(text) if not match["comment"])
    entries = tuple(entry for entry in _entries(tokens) if entry.key != "FoamFile")
    return Entry(path.name, entries=entries)


def lookup(dictionary: Entry, *keys: str) -> str:
    """Find the last value under these nested keys, or ""."""
    if not keys:
        return dictionary.value
    values = (lookup(entry, *keys[1:]) for entry in dictionary.entries if entry.key == keys[0])
    return next(filter(None, reversed(list(values))), "")


def _entries(tokens: Iterator[str]) -> Iterator[Entry]:
    for key in tokens:
        if key == "}":
            return
        if key.startswith("#"):
            yield Entry(key.strip())
        elif key != ";":
            yield _entry(key.strip('"'), tokens)


def _entry(key: str, tokens: Iterator[str]) -> Entry:
    words: list[str] = []
    depth = 0
    for token in tokens:
        if token == "{" and not words:
            return Entry(key, entries=tuple(_entries(tokens)))
        if token == ";" and depth <= 0:
            break
        depth += {"{": 1, "}": -1}.get(token, 0)
        words.append(token)
    return Entry(key, " ".join(words))
