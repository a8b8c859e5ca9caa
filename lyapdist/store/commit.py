"""A commit: the consolidated metadata, which says how much of each array is valid."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.chunks import COMPRESSOR, DamageError, StoredArray
from lyapdist.store.records import StoredDataset
from lyapdist.store.rows import Rows
from lyapdist.store.schema import SCHEMA_VERSION

COMMIT_FILE = ".zmetadata"
BACKUP_FILE = ".zmetadata.backup"
# zarr-python reads these two even from a consolidated store.
ROOT_DOCUMENTS = (".zgroup", ".zattrs")


def model_group(fingerprint: str) -> str:
    """Named by content, since a dataset's name may be any text."""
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
        arrays: dict[str, Any] = {
            array.folder.name: array.read() for array in self._by_group[group]
        }
        attributes = self.groups[group]
        if "reynolds" in attributes:
            arrays["reynolds"] = attributes["reynolds"]
        metadata = json.loads(attributes["metadata"])
        if faults := self.datasets[dataset].get("faults"):
            metadata["faults"] = faults
        return FlowModel.from_arrays(arrays, metadata)

    @cached_property
    def _by_group(self) -> dict[str, list[StoredArray]]:
        arrays: dict[str, list[StoredArray]] = {}
        for name, array in self.arrays.items():
            arrays.setdefault(name.rpartition("/")[0], []).append(array)
        return arrays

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
    """The last commit of the store at `path`; with `use_backup`, its copy if it is damaged."""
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
                if document["compressor"] not in (COMPRESSOR, COMPRESSOR | {"checksum": True}):
                    raise ForeignLayoutError(path)
                commit.arrays[name] = array
    except PermissionError as error:
        raise LyapdistError(f"Cannot read {path}: permission denied.") from error
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamageError(path / file_name) from error
    if "case" not in commit.arrays:
        raise ForeignLayoutError(path)
    return commit


class ForeignLayoutError(LyapdistError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} was written or changed by another program, so lyapdist cannot check or extend "
            "it. Open it with xarray.open_zarr, and run the study into a new folder."
        )
