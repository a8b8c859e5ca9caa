"""A commit, which is the consolidated metadata: its records, and any damage to its chunks."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.chunks import COMPRESSOR, DamageError, Index, StoredArray
from lyapdist.store.old_formats import with_columns
from lyapdist.store.rows import Rows
from lyapdist.store.schema import SCHEMA_VERSION

COMMIT_FILE = ".zmetadata"
BACKUP_FILE = ".zmetadata.backup"
# zarr-python reads these two even from a consolidated store.
ROOT_DOCUMENTS = (".zgroup", ".zattrs")
_COMPRESSORS = (COMPRESSOR, COMPRESSOR | {"checksum": True})


@dataclass(frozen=True)
class StoredStabilizer:
    """`options` has the default of each of its own options, and `columns` the variable.

    With `has_other_versions`, each of its rows records the version that made it.
    """

    version: int
    rotates: bool
    conservative: bool
    options: dict[str, float]
    columns: dict[str, str]
    rotates_if: str | None = None
    has_other_versions: bool = False

    def rotates_with(self, options: Mapping[str, float]) -> bool:
        switch = self.rotates_if
        return self.rotates and (not switch or bool(options.get(switch, self.options[switch])))


def stored_stabilizers(attributes: Mapping[str, Any]) -> dict[str, StoredStabilizer]:
    """Read them by name from a store's attributes, unless an xarray operation has dropped those."""
    return {
        name: StoredStabilizer(**(record if "columns" in record else with_columns(record)))
        for name, record in json.loads(attributes.get("stabilizers", "{}")).items()
    }


class BuildIdentity(TypedDict, total=False):
    """What decides a built model: its recipe and, for snapshots, the state of their files."""

    recipe: dict[str, Any]
    build: str


class StoredDataset(BuildIdentity):
    """`parts` has a short hash of each array, and `source` is the spec's entry.

    `faults` are there once the model has been checked: those that its user insisted on.
    `lower_bounds` lists each n, shift and N of `required_basis` at which a search began.
    """

    sha256: str
    parts: dict[str, str]
    group: str
    source: Any
    n_modes: int
    reynolds: float | None
    energy_defect: float
    has_energies: bool
    has_coefficients: bool
    flow: str | None
    arrays: NotRequired[list[str]]
    faults: NotRequired[list[str]]
    lower_bounds: NotRequired[list[tuple[int, float, int | None]]]


def model_group(fingerprint: str) -> str:
    """Name a model's group by its content, since a dataset's name may be any text."""
    return f"models/{fingerprint[:16]}"


@dataclass(eq=False)
class Commit:
    """`groups` maps each group's path to its attributes; the root's path is ""."""

    path: Path
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    arrays: dict[str, StoredArray] = field(default_factory=dict)
    is_from_backup: bool = False

    @property
    def attributes(self) -> dict[str, Any]:
        return self.groups[""]

    @cached_property
    def variables(self) -> dict[str, StoredArray]:
        """The arrays along `case`."""
        return {name: array for name, array in self.arrays.items() if "/" not in name}

    @cached_property
    def datasets(self) -> dict[str, StoredDataset]:
        return self.record("datasets")

    @property
    def n_cases(self) -> int:
        return self.arrays["case"].shape[0]

    @property
    def version(self) -> int:
        return self.attributes["schema_version"]

    def record(self, name: str, default: str = "{}") -> Any:
        """Decode an attribute that holds JSON."""
        return json.loads(self.attributes.get(name, default))

    def read(self, names: Any, rows: NDArray[np.int64] | None = None) -> Rows:
        return {name: self.arrays[name].read(rows) for name in names}

    def read_model(self, dataset: str) -> FlowModel:
        group = self.datasets[dataset]["group"]
        parts = [array for name, array in self.arrays.items() if name.startswith(f"{group}/")]
        arrays: dict[str, Any] = {array.folder.name: array.read() for array in parts}
        attributes = self.groups[group]
        if "reynolds" in attributes:
            arrays["reynolds"] = attributes["reynolds"]
        metadata = json.loads(attributes["metadata"])
        if faults := self.datasets[dataset].get("faults"):
            metadata["faults"] = faults
        return FlowModel.from_arrays(arrays, metadata)

    def documents(self) -> dict[str, Any]:
        """Zarr's metadata files, by their paths inside the store."""
        documents: dict[str, Any] = {}
        for group, attributes in self.groups.items():
            prefix = f"{group}/" if group else ""
            documents[f"{prefix}.zgroup"] = {"zarr_format": 2}
            documents[f"{prefix}.zattrs"] = dict(attributes)
        for name, array in self.arrays.items():
            documents[f"{name}/.zarray"] = array.metadata()
            documents[f"{name}/.zattrs"] = array.attributes
        return documents


def check_version(attributes: dict[str, Any], path: Path) -> None:
    version = attributes.get("schema_version")
    if not isinstance(version, int):
        raise LyapdistError(
            f"{path} is not a lyapdist store. Name a folder that `lyapdist run` wrote, or give "
            "`run` a new one."
        )
    if version > SCHEMA_VERSION:
        raise LyapdistError(
            f"{path} has store format {version}, and this lyapdist reads formats up to "
            f"{SCHEMA_VERSION}. Upgrade lyapdist."
        )


def read_commit(path: Path, use_backup: bool = False) -> Commit:
    """Read the last commit of a store; with `use_backup`, its copy if it is damaged."""
    if not os.path.exists(path):
        raise LyapdistError(f"There is no store at {path}. Check the path, or run the study first.")
    try:
        return _parse(path, COMMIT_FILE)
    except DamageError:
        if not (path / BACKUP_FILE).exists():
            check_version({}, path)
        if not use_backup:
            raise
    return _parse(path, BACKUP_FILE)


def _parse(path: Path, file_name: str) -> Commit:
    commit = Commit(path, is_from_backup=file_name == BACKUP_FILE)
    is_foreign = False
    try:
        documents = json.loads((path / file_name).read_bytes())["metadata"]
        check_version(documents.get(".zattrs", {}), path)
        for key, document in documents.items():
            name, _, kind = key.rpartition("/")
            if ".." in Path(name).parts or Path(name).is_absolute():
                raise ValueError(f"{name} lies outside the store")
            attributes = documents.get(f"{name}/.zattrs".lstrip("/"), {})
            if kind == ".zgroup":
                commit.groups[name] = attributes
            elif kind == ".zarray":
                shape = tuple(document["shape"])
                chunks = tuple(document["chunks"])
                array = StoredArray(path / name, shape, chunks, document["dtype"], attributes)
                is_foreign |= document["compressor"] not in _COMPRESSORS
                commit.arrays[name] = array
    except PermissionError as error:
        raise LyapdistError(f"Cannot read {path}: permission denied.") from error
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamageError(path / file_name) from error
    if is_foreign or "case" not in commit.arrays:
        raise LyapdistError(
            f"{path} was written or changed by another program, so lyapdist cannot check or extend "
            "it. Open it with xarray.open_zarr, and run the study into a new folder."
        )
    return commit


@dataclass
class Damage:
    """Bad chunk `files`, the `rows` that they hold by variable, and the model groups hit."""

    files: list[Path] = field(default_factory=list)
    rows: dict[str, list[slice]] = field(default_factory=dict)
    model_groups: set[str] = field(default_factory=set)

    def mask(self, n_cases: int, names: set[str] | None = None) -> NDArray[np.bool_]:
        """Tell which cases lost a value of any of the variables `names` (all, by default)."""
        mask = np.zeros(n_cases, dtype=bool)
        for name in self.rows.keys() if names is None else self.rows.keys() & names:
            for rows in self.rows[name]:
                mask[rows] = True
        return mask


def find_damage(commit: Commit, read_chunks: bool) -> Damage:
    """List the chunks that are missing and, with `read_chunks`, those that fail their checksum."""
    damage = Damage([commit.path / COMMIT_FILE] if commit.is_from_backup else [])
    if read_chunks:
        damage.files += [
            commit.path / name for name in ROOT_DOCUMENTS if not _is_json(commit.path / name)
        ]
    for name, array in commit.arrays.items():
        present = set(os.listdir(array.folder)) if array.folder.is_dir() else set()
        for index in array.indices():
            if array.file_name(index) in present and (not read_chunks or _is_sound(array, index)):
                continue
            damage.files.append(array.path(index))
            if "/" in name:
                damage.model_groups.add(name.rpartition("/")[0])
            else:
                damage.rows.setdefault(name, []).append(array.region(index)[0])
    return damage


def require_all_chunks(commit: Commit) -> None:
    """Refuse a store with a missing chunk, which Zarr would read as NaN."""
    missing = find_damage(commit, read_chunks=False).files
    if missing:
        raise DamageError(missing[0])


def _is_sound(array: StoredArray, index: Index) -> bool:
    try:
        array.read_chunk(index)
    except DamageError:
        return False
    return True


def _is_json(path: Path) -> bool:
    try:
        json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return True
