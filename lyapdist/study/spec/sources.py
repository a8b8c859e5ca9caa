"""The [datasets] table of a spec: where each model comes from."""

import glob
import os
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from lyapdist.building.recipes import Recipe, parse_recipe
from lyapdist.errors import LyapdistError
from lyapdist.flows.definitions import FLOWS
from lyapdist.formats.loading import PREFIX, bundled_path
from lyapdist.formats.options import PATH_OPTIONS, ReadOptions
from lyapdist.store.commit import StoredDataset
from lyapdist.study.spec.grid import Axis, range_values
from lyapdist.toml_input import AS_WHOLE, Section
from lyapdist.validation import MAX_WHOLE, Positive, Text, checked, table_of, within

MAX_DATASETS = 1000
_WHERE_FILES_ARE = (
    f'Paths are relative to the spec\'s folder, and the bundled models are named "{PREFIX}NAME".'
)
_Count = Annotated[int, within(0, MAX_WHOLE, whole=True), AS_WHOLE]
# A list under one of these keys makes a dataset for each value: its kind, and the name's suffix.
_SWEEPS: dict[str, tuple[Any, str]] = {
    "reynolds": (Axis[Positive], "_re{:.12g}"),
    "viscosity": (Axis[Positive], "_nu{:.12g}"),
    "seed": (Axis[_Count], "_seed{:d}"),
    "n_snapshots": (Axis[_Count], "_snapshots{:d}"),
}


@dataclass(frozen=True)
class Source:
    """A model to read from `location` with `options`, or to build from `recipe`.

    If its files are gone, `absence` says so, and a store has to give the model.
    """

    written: Any
    location: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    recipe: Recipe | None = None
    absence: str = ""
    entry: str = ""  # its key under [datasets], which the values of a list share

    @property
    def insist(self) -> bool:
        return isinstance(self.written, dict) and self.written.get("insist") is True

    def gave(self, stored: StoredDataset) -> bool:
        """Tell whether a store got its dataset from this entry, whether or not either insists."""
        insisting = {"insist": True}
        return _table(self.written) | insisting == _table(stored["source"]) | insisting


def _table(entry: Any) -> dict[str, Any]:
    return {"path": entry} if isinstance(entry, str) else dict(entry)


class _Absent(LyapdistError):
    """An entry's file does not exist."""


def by_word(sources: Mapping[str, Source]) -> dict[str, list[str]]:
    """List the datasets that a grid means by a word: a name, or a key under [datasets]."""
    names = defaultdict(list)
    for name, source in sources.items():
        for word in dict.fromkeys([name, source.entry]):
            names[word].append(name)
    return names


def parse_sources(table: Section, is_stored: Callable[[Source], bool]) -> dict[str, Source]:
    """Check [datasets]. An entry that `is_stored` needs no files."""
    if not table.values:
        raise table.error(
            "", 'is missing or empty. Add a line such as cavity = "bundled:cavity_re30000".'
        )
    sources: dict[str, Source] = {}
    for key, written in table.values.items():
        with table.blaming(key):
            for name, entry in _expand(checked("The name", key, Text), written).items():
                if name in sources:
                    raise LyapdistError(f"two datasets would be named {name!r}. Rename one.")
                _check_number(len(sources) + 1)
                try:
                    source = _source(entry, table)
                except _Absent as error:
                    source = Source(entry, absence=str(error))
                    if not is_stored(source):
                        raise LyapdistError(f"{error} {_WHERE_FILES_ARE}") from None
                sources[name] = replace(source, entry=key)
    return sources


def _expand(name: str, written: Any) -> dict[str, Any]:
    if isinstance(written, str):
        return {name: written}
    if not isinstance(written, dict):
        raise LyapdistError(
            f'{written!r} is no dataset. Give a "path", or a table in {{ braces }}.'
        )
    swept = {key: written[key] for key in _SWEEPS if isinstance(written.get(key), list | dict)}
    for key, other in [("reynolds", "viscosity"), ("viscosity", "reynolds")]:
        if key in swept and other in written:
            raise LyapdistError(
                f"{key} is a list, so leave out the other of reynolds and viscosity."
            )
    if "reynolds" in swept and "path" in written:
        raise LyapdistError(
            "reynolds only labels a file's model, so it cannot be a list. For a NekROM folder, "
            "give a list as viscosity."
        )
    _check_number(max(map(range_values, swept.values()), default=0))
    entries = {name: written}
    axes = table_of(tuple((key, _SWEEPS[key][0]) for key in swept))
    for key, values in axes.parse(swept).given().items():
        _check_number(len(entries) * len(values))
        entries = {
            stem + _SWEEPS[key][1].format(value): entry | {key: value}
            for stem, entry in entries.items()
            for value in values
        }
    return entries


def _check_number(datasets: int) -> None:
    if datasets > MAX_DATASETS:
        raise LyapdistError(f"the limit is {MAX_DATASETS:,} datasets. Split the study.")


def _source(written: Any, table: Section) -> Source:
    entry = _table(written)
    if "path" not in entry:
        if not entry.keys() & {"flow", "snapshots"}:
            raise LyapdistError(
                f'give path = "FILE" for a model, flow = "NAME" for one of {", ".join(FLOWS)}, or '
                'snapshots = "FILE" for velocity fields. A name with a dot needs "quotes".'
            )
        if "snapshots" in entry and "flow" not in entry:
            runs = entry["snapshots"]
            runs = runs if isinstance(runs, list) else [runs]
            entry["snapshots"] = [_existing("snapshots", run, table) for run in runs]
        return Source(written, recipe=parse_recipe(entry))
    location = checked("path", entry.pop("path"), Text).strip()
    ReadOptions.parse(entry)
    for key in entry.keys() & set(PATH_OPTIONS):
        entry[key] = str(_existing(key, entry[key], table))
    if location.lower().startswith(PREFIX):
        bundled_path(location)
        return Source(written, location, entry)
    return Source(written, str(_existing("path", location, table)), entry)


def _existing(key: str, written: Any, table: Section) -> Path:
    path = table.resolve(checked(key, written, Text))
    if os.path.exists(path):
        return path
    pattern = os.path.expanduser(written)
    if key == "snapshots" and any(glob.iglob(pattern, root_dir=table.path.absolute().parent)):
        return path
    raise _Absent(f"{path} does not exist.")
