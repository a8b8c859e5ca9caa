"""The files that an index lists, in each format that has one. Light to import."""

import glob
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from lyapdist.errors import LyapdistError
from lyapdist.text import read_text

VTK = (".pvd", ".series")
XDMF = (".xdmf", ".xmf", ".xmf2", ".xdmf3")
ENSIGHT = (".case", ".encas")
SUFFIXES = (*VTK, *XDMF, *ENSIGHT, ".nek5000")

_ENSIGHT_FILE = re.compile(r"\s*(model|(?:scalar|vector|tensor \w+) per (?:node|element))\s*:(.*)")


def listed_files(index: Path, suffix: str = "") -> list[Path]:
    """List the files that hold the data of a file, if its own or this `suffix` is an index's."""
    suffix = suffix or index.suffix.lower()
    if suffix in XDMF:
        return sorted({array.file for array in xdmf_arrays(index)})
    if suffix in ENSIGHT:
        return [file for entry in ensight_entries(index) for file in entry.files]
    if suffix == ".nek5000":
        return nek5000_files(index)
    return [file for *_, file in vtk_index(index)] if suffix in VTK else []


def vtk_index(index: Path) -> list[tuple[float, str, Path]]:
    """Read the times, parts and files that a .pvd or a .series file lists."""
    try:
        if index.suffix.lower() == ".pvd":
            listed = [
                (one.attrib["timestep"], _part(one), one.attrib["file"])
                for one in ElementTree.parse(index).iter("DataSet")
            ]
        else:
            files = json.loads(read_text(index))["files"]
            listed = [(one["time"], "", one["name"]) for one in files]
        entries = [(float(time), part, beside(index, name)) for time, part, name in listed]
        if not entries:
            raise ValueError("it lists none")
    except (ElementTree.ParseError, LookupError, TypeError, ValueError) as error:
        raise LyapdistError(
            f"{index} is no list of times and files ({error}). Write it again, or name the files "
            'with a pattern, such as "flow_*.vtu".'
        ) from error
    return entries


def _part(entry: ElementTree.Element) -> str:
    return f"{entry.get('group', '')} {entry.get('part') or 0}"


class HeavyArray(NamedTuple):
    """A `dataset` of HDF5 with `size` values, or without one, a raw file of `size` bytes."""

    file: Path
    dataset: str
    size: int


def xdmf_root(xdmf: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(xdmf).getroot()
    except (ElementTree.ParseError, LookupError, ValueError, OSError) as error:
        raise LyapdistError(
            f"{xdmf} is missing, truncated or no XDMF file ({error}). Write it again."
        ) from error


def xdmf_arrays(xdmf: Path) -> Iterator[HeavyArray]:
    """List the arrays of a file and of those that it includes, which count as raw files too."""
    seen = {xdmf}
    unread = [xdmf]
    while unread:
        current = unread.pop()
        root = xdmf_root(current)
        for link in root.iterfind(".//{*}include[@href]"):
            included = beside(current, link.attrib["href"])
            if included not in seen and included.resolve() != current.resolve():
                seen.add(included)
                unread += [] if link.get("parse") == "text" else [included]
                yield HeavyArray(included, "", 0)
        for item in root.iter("DataItem"):
            kind = item.get("Format", "").lower()
            if kind in ("hdf", "binary") and not len(item) and "Reference" not in item.attrib:
                yield _heavy_array(xdmf, item, kind)


def _heavy_array(xdmf: Path, item: ElementTree.Element, kind: str) -> HeavyArray:
    text = (item.text or "").strip()
    size = math.prod(map(int, re.findall(r"\d+", item.get("Dimensions", "0"))))
    if kind == "hdf":
        name, _, dataset = text.rpartition(":")
        return HeavyArray(beside(xdmf, name), dataset or "/", size)
    is_byte = "char" in item.get("NumberType", item.get("DataType", "")).lower()
    width = 1 if is_byte else _whole(item.get("Precision"), 4)
    length = 0 if item.get("Compression", "Raw") != "Raw" else size * width
    return HeavyArray(beside(xdmf, text), "", _whole(item.get("Seek"), 0) + length)


def _whole(text: str | None, default: int) -> int:
    return int(text) if text and text.strip().isdigit() else default


class EnsightEntry(NamedTuple):
    """The geometry or a variable of a case. Its `time_set` is "" if it names none."""

    kind: str
    name: str
    time_set: str
    files: list[Path]


def ensight_entries(case: Path) -> list[EnsightEntry]:
    """Read the lines of a case that name files. The geometry's comes first."""
    series = []
    for line in read_text(case).splitlines():
        if entry := _ENSIGHT_FILE.match(line):
            words = re.findall(r'"[^"]*"|\S+', entry[2].replace("\\", "/").partition(" #")[0])
            words = [word.strip('"') for word in words if not word.startswith("change_coords_only")]
            name = next((word for word in reversed(words) if not word.isdigit()), "")
            pattern = glob.escape(name).replace("[*]", "[0-9]")
            found = sorted(glob.glob(pattern, root_dir=case.parent))
            files = [case.parent / one for one in found or [name]]
            time_set = words[0] if len(words) > 2 and words[0].isdigit() else ""
            series.append(EnsightEntry(entry[1], "".join(words[-2:-1]), time_set, files))
    if not series:
        raise LyapdistError(f"{case} names no geometry, as an EnSight case must. Write it again.")
    return series


def nek5000_files(index: Path) -> list[Path]:
    """List the field files of every time and processor."""
    entries = dict(re.findall(r"(\w+)\s*:\s*(\S+)", read_text(index)))
    entries = {key.lower(): value for key, value in entries.items()}
    try:
        template = entries["filetemplate"]
        first = int(entries["firsttimestep"])
        steps = range(first, first + int(entries["numtimesteps"]))
        # Every number but the last is that of the processor.
        others = template.count("%") - 1

        def path(part: int, step: int, width: int) -> Path:
            padded = re.sub(r"(%01d|%d)(?=.*%)", f"%0{width}d", template)
            return beside(index, padded % (*[part] * others, step))

        # Nek5000 writes %01d, however many digits it gives its processors.
        width = next((width for width in range(1, 7) if path(0, first, width).is_file()), 1)
        parts = 1
        while others and path(parts, first, width).is_file():
            parts += 1
        files = []
        for step in steps:
            files += [path(part, step, width) for part in range(parts)]
            if not files[-1].exists():
                break  # its reader says so
        if not files:
            raise ValueError("it lists none")
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise LyapdistError(
            f"{index} is no index of Nek5000 files ({error}). Give it filetemplate, firsttimestep "
            'and numtimesteps, or name the files with a pattern, such as "case0.f*".'
        ) from error
    return files


def beside(index: Path, name: str) -> Path:
    return index.parent / name.replace("\\", "/")
