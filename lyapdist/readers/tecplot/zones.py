"""The records of a Tecplot file in ASCII: its variables, and its zones with their numbers.

VTK's reader is not used. It gives no times, fails on variables that zones share, and shifts all
numbers by one, without an error, after a zone's AUXDATA as Tecplot itself writes it.
"""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.formats.tables import to_float
from lyapdist.galerkin.arrays import Array
from lyapdist.readers.units import labelled_units
from lyapdist.text import check_last_number, decode, read_bytes

_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_NUMBER_START = frozenset(b"0123456789+-.")
_NOT_A_NUMBER = re.compile(rb"(?:nan|inf)(?![a-z_]{2}|\s*=)|infinity", re.IGNORECASE)
_QUOTED = r""""(?:\\.|[^"\\])*"|'[^'"\r\n]*'"""
_RECORD = re.compile(
    rf"{_QUOTED}|= *\w+|\b(TITLE(?=\s*=)|VARIABLES(?=\s*=)|FILETYPE|ZONE|TEXT|GEOMETRY"
    r"|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)\b",
    re.IGNORECASE,
)
_VALUE = rf"{_QUOTED}|\([^()]*\)|\[[^][]*\]|(?:-?\d+,(?=\d))?[^\s,]+"
_SETTING = re.compile(rf"(?<![\w.])(AUXDATA\s+)?([\w.]+)\s*=\s*({_VALUE})", re.IGNORECASE)
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,\[(]+(?:\s*[\[(][^\])]*[\])])?)""")
_DECIMAL_COMMAS = re.compile(rb"\d,\d[\dEe+-]{0,30}[ \t]+-?\d{1,30},\d")
_REPEAT = re.compile(rb"(?<!\S)(\d{1,15})\*")
_OPEN_HEADER = re.compile(rb"(?:=\s*|\([^()]*|\[[^][]*)$")
_LONGEST_HEADER = 2**17  # bytes
# Repeats and passive variables take no room, but the positions of a zone always do.
_VALUES_A_BYTE = 50


@dataclass(eq=False)
class Zone:
    """Its numbers lie in the `file` from the byte `start` to `end`.

    An ordered zone has the `shape` (K, J, I), and any other an `element`. Variables go by their
    indices: those that are `centred` in the cells, `passive`, or `shared` with an earlier zone.
    """

    file: Path
    labels: list[str]
    title: str
    time: float | None = None
    strand: int | None = None
    shape: tuple[int, ...] = ()
    element: str = ""
    nodes: int = 0
    cells: int = 0
    is_block: bool = False
    centred: set[int] = field(default_factory=set)
    passive: set[int] = field(default_factory=set)
    shared: dict[int, "Zone"] = field(default_factory=dict)
    cells_from: "Zone | None" = None
    start: int = 0
    end: int = 0

    @property
    def dimension(self) -> int:
        if self.element:
            return {"LINESEG": 1, "TRIANGLE": 2, "QUADRILATERAL": 2}.get(self.element, 3)
        return sum(size > 1 for size in self.shape)

    @property
    def form(self) -> tuple[int, ...]:
        """What the zones of one block have in common at all times."""
        return self.nodes, self.cells, *sorted(self.passive)

    def read(self) -> tuple[list[Array], np.ndarray]:
        """Read each variable's values, and the corners (cell, corner) of any elements, from 0."""
        holders = {*self.shared.values(), self.cells_from or self, self}
        own = {zone: zone._read_own() for zone in holders}
        columns = [own[self.shared.get(i, self)][0][i] for i in range(len(self.labels))]
        corners = own[self.cells_from or self][1]
        nodal = {len(one) for index, one in enumerate(columns) if index not in self.centred}
        centred = {len(one) for index, one in enumerate(columns) if index in self.centred}
        fits = len(nodal) < 2 and centred <= {self.cells}
        if self.element:
            fits &= corners.shape == (self.cells, _CORNERS[self.element])
        if not fits or corners.max(initial=0) >= self.nodes:
            raise LyapdistError(f"{self.file}: {self.title} shares with a zone of another size.")
        return columns, corners

    def columns(self) -> dict[str, Array]:
        """Read each variable's values, under its name without the unit."""
        return dict(zip(labelled_units(self.labels), self.read()[0], strict=False))

    def _read_own(self) -> tuple[dict[int, Array], np.ndarray]:
        numbers = self._numbers()
        stored = sorted(set(range(len(self.labels))) - self.passive - self.shared.keys())
        nodes = self.nodes
        if not (self.is_block or self.element) and stored:
            # PIV programs and scripts often state too few points, or none, above a plain table.
            nodes = max(nodes, -(-len(numbers) // len(stored)))
        sizes = [self.cells if i in self.centred else nodes for i in range(len(self.labels))]
        count = sum(sizes[index] for index in stored)
        corners = _CORNERS[self.element] if self.element and not self.cells_from else 0
        if len(numbers) != count + corners * self.cells:
            raise LyapdistError(
                f"{self.file}: {self.title} has {len(numbers):,} numbers, but its header calls for "
                f"{count + corners * self.cells:,}. The file is truncated, or the header is wrong."
            )
        if self.is_block:
            parts = np.split(numbers[:count], np.cumsum([sizes[i] for i in stored])[:-1])
        else:
            parts = list(numbers[:count].reshape(nodes, len(stored)).T)
        columns = {index: np.zeros(sizes[index]) for index in self.passive}
        cells = numbers[count:].reshape(-1, corners or 1)
        if not ((cells >= 1) & (cells <= nodes) & (cells == np.rint(cells))).all():
            raise LyapdistError(
                f"{self.file}: the elements of {self.title} must count its nodes from 1."
            )
        return columns | dict(zip(stored, parts, strict=False)), cells.astype(np.int64) - 1

    def _numbers(self) -> Array:
        with self.file.open("rb") as file:
            file.seek(self.start)
            text = file.read(self.end - self.start)
        if not text[-1:].isspace():
            self._check_end(decode(text[-(2**14) :]))
        if b"#" in text:
            text = re.sub(rb"#(?<!\d\.#)[^\r\n]*", b"", text)  # but not Windows' 1.#QNAN
        has_decimal_commas = b"." not in text and _DECIMAL_COMMAS.search(text)
        text = text.replace(b",", b"." if has_decimal_commas else b" ").rstrip(b"\x1a \t\r\n")
        if b"*" not in text:
            return self._parsed(text)
        # 3*0.5 is 0.5 three times.
        counts = [int(run[1]) if (run := _REPEAT.match(word)) else 1 for word in text.split()]
        values = self._parsed(_REPEAT.sub(b"", text))
        most = len(self.labels) * max(self.nodes, self.cells) + 8 * self.cells
        if sum(counts) > max(most, len(text)) or len(counts) != len(values):
            raise LyapdistError(f"{self.file}: the repeats in {self.title} do not fit its header.")
        return np.repeat(values, counts)

    def _parsed(self, text: bytes) -> Array:
        try:
            with warnings.catch_warnings(action="error"):
                return np.fromstring(text, sep=" ") if text.strip() else np.zeros(0)
        except (ValueError, DeprecationWarning):  # Fortran's exponents, or no number at all
            words = decode(text).split()
        values = list(map(to_float, words))
        if None in values:
            raise LyapdistError(
                f"{self.file}: {words[values.index(None)][:40]!r} in {self.title} is no number. "
                "The file may be truncated: write it again."
            )
        return np.array(values, float)

    def _check_end(self, tail: str) -> None:
        """Refuse numbers that stop inside the last, if that is a value or an element's corner."""
        if not self.element or self.cells_from:
            return check_last_number(self.file, tail)
        lengths = list(map(len, tail.split()[-_CORNERS[self.element] :]))
        if len(lengths) > 1 and lengths[-1] < min(lengths[:-1]):
            raise LyapdistError(
                f"{self.file} may be truncated inside its last element. Write it again, or if it "
                "is whole, end its last line."
            )


def read_zones(path: Path) -> list[Zone]:
    """Read a file's zones, without their numbers."""
    read_bytes(path, 64)  # refuses a file that is missing or empty
    labels: list[str] = []
    zones: list[Zone] = []
    for header, start, end in _headers(path):
        header = re.sub(r"^#[^\r\n]*", "", header)
        records = list(_records(header))
        if not records and header.strip():
            raise LyapdistError(
                f"{path}: {header.strip()[:40]!r} is neither numbers nor a record of Tecplot. "
                "Remove it, or make it a comment with #."
            )
        for keyword, text in records:
            if keyword == "VARIABLES":
                labels = ["".join(parts) for parts in _NAME.findall(text.partition("=")[2])]
            elif keyword == "FILETYPE" and "FULL" not in text.upper():
                raise LyapdistError(
                    f"{path} holds only a grid or only a solution. Write both into each file."
                )
            elif keyword == "ZONE":
                zones.append(_checked_zone(path, labels, text, zones))
        if zones and any(keyword == "ZONE" for keyword, _ in records):
            zones[-1].start = start
            zones[-1].end = start if records[-1][0] == "GEOMETRY" else end
    if not zones or not labels:
        raise LyapdistError(f"{path} has no VARIABLES or no ZONE. Write it again.")
    return zones


def _headers(path: Path) -> Iterator[tuple[str, int, int]]:
    """Yield each run of lines with words, and the first and last byte of the numbers below it."""
    header = b""
    has_numbers = False
    start = place = 0
    with path.open("rb") as file:
        for line in (line for chunk in file for line in chunk.splitlines(keepends=True)):
            text = line.lstrip()
            if not text or text[0] in b"#\x1a":
                pass
            elif (text[0] in _NUMBER_START or _NOT_A_NUMBER.match(text)) and (
                has_numbers or not (b"=" in text or _OPEN_HEADER.search(header[-200:]))
            ):
                has_numbers = True
            else:
                if has_numbers:
                    yield decode(header), start, place
                    header = b""
                    has_numbers = False
                header += text
                start = place + len(line)
                if len(header) > _LONGEST_HEADER or b"\0" in text:
                    raise LyapdistError(
                        f"{path} has no numbers after a header, or is no plain text. Write it "
                        "again, in ASCII or UTF-8."
                    )
            place += len(line)
    yield decode(header), start, place


def _records(header: str) -> Iterator[tuple[str, str]]:
    """Yield each keyword, and the text up to the next."""
    keywords = [match for match in _RECORD.finditer(header) if match[1]]
    ends = [*(match.start() for match in keywords[1:]), len(header)]
    for match, end in zip(keywords, ends, strict=False):
        yield match[1].upper(), header[match.end() : end]


def _checked_zone(path: Path, labels: list[str], text: str, earlier: list[Zone]) -> Zone:
    zone = Zone(path, labels, f"zone {len(earlier) + 1}")
    found = _SETTING.findall(text)
    settings = {key.upper(): value.strip('" ').upper() for aux, key, value in found if not aux}
    try:
        _lay_out(zone, settings)
        _share(zone, settings, earlier)
        if min(zone.nodes, zone.cells, *zone.shape) < 1:
            raise ValueError("it has no points or no elements")
        if max(zone.nodes, zone.cells) * max(len(labels), 1) > _VALUES_A_BYTE * path.stat().st_size:
            raise ValueError("it calls for far more numbers than the file holds")
        if max([*zone.shared, *zone.passive], default=0) >= len(labels) or any(
            one.labels != labels for one in zone.shared.values()
        ):
            raise ValueError("it names a variable that VARIABLES lacks")
    except (ValueError, IndexError) as error:
        raise LyapdistError(
            f"{path}: cannot read the header of {zone.title} ({error}). Write the file again."
        ) from error
    if zone.element and zone.element not in _CORNERS:
        raise LyapdistError(
            f"{path}: {zone.title} has elements of the type {zone.element}, which is not "
            f"supported. Write it with {', '.join(_CORNERS)} elements, or as VTK or EnSight."
        )
    return zone


def _lay_out(zone: Zone, settings: dict[str, str]) -> None:
    """Fill in a zone from its settings, in the present keywords or in those of Tecplot 9."""

    def count(*keys: str, default: int = 0) -> int:
        return next((int(settings[key]) for key in keys if key in settings), default)

    zone.strand = count("STRANDID") if "STRANDID" in settings else None
    if "SOLUTIONTIME" in settings:
        zone.time = float(settings["SOLUTIONTIME"].replace("D", "E").replace(",", "."))
    location = settings.get("VARLOCATION", "")
    if "[" in location:
        for listed in re.findall(r"\[([^\]]*)\]\s*=\s*CELL", location):
            zone.centred |= _indices(listed)
    else:
        zone.centred = {i for i, one in enumerate(re.findall(r"\w+", location)) if one != "NODAL"}
    packing = settings.get("DATAPACKING") or settings.get("F", "")
    zone.is_block = "BLOCK" in packing or bool(zone.centred)
    kind = settings.get("ZONETYPE") or settings.get("ET", "")
    if kind in ("", "ORDERED") and not packing.startswith("FE"):
        zone.shape = tuple(count(key, default=1) for key in "KJI")
        zone.nodes = math.prod(zone.shape)
        zone.cells = math.prod(max(1, size - 1) for size in zone.shape)
    else:
        zone.element = kind.removeprefix("FE") or "QUADRILATERAL"
        zone.nodes = count("NODES", "N", "I")
        zone.cells = count("ELEMENTS", "E", "J")
    zone.passive = _indices(settings.get("PASSIVEVARLIST", ""))


def _share(zone: Zone, settings: dict[str, str], earlier: list[Zone]) -> None:
    """Point to the zones that hold what this one shares. By default that is the one before."""
    lists = re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\d+))?", settings.get("VARSHARELIST", ""))
    for listed, number in [*lists, (settings.get("D", ""), "")]:
        for index in _indices(listed):
            lender = earlier[int(number or 0) - 1]
            zone.shared[index] = lender.shared.get(index, lender)
            if index in lender.centred:
                zone.centred.add(index)
    number = settings.get("CONNECTIVITYSHAREZONE", "")
    if number or "FECONNECT" in settings.get("D", ""):
        lender = earlier[int(number or 0) - 1]
        zone.cells_from = lender.cells_from or lender


def _indices(listed: str) -> set[int]:
    """Count from 0 the variables that are listed from 1, as in 1-3,5."""
    ranges = re.findall(r"([1-9]\d{0,2})(?:\s*-\s*(\d{1,3}))?", listed)
    return {index for low, high in ranges for index in range(int(low) - 1, int(high or low))}
