"""Writing a store so that it survives a kill at any moment.

Chunks are synced and renamed into place first. Renaming the consolidated metadata then commits
them. A chunk that is rewritten keeps its committed rows, so earlier commits stay readable.
Chunks that were never committed lie outside their array, until a later commit replaces them.
"""

import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.files import PARTIAL_SUFFIX, disk_advice, scratch_beside, sync
from lyapdist.galerkin.model import FlowModel
from lyapdist.lock import TOKENS_SUFFIX, Lock
from lyapdist.store.chunks import (
    ChunkFile,
    StoredArray,
    changed_chunks,
    model_array,
    new_blank_chunks,
    new_variable,
)
from lyapdist.store.commit import (
    BACKUP_FILE,
    COMMIT_FILE,
    ROOT_DOCUMENTS,
    Commit,
    model_group,
    read_commit,
)
from lyapdist.store.rows import Rows, count
from lyapdist.store.schema import SCHEMA_VERSION, Column

LOCK_FILE = ".lyapdist.lock"
_SYNC_THREADS = 8


def is_unwritten(path: Path) -> bool:
    """Tell whether `path` is absent, empty, or a store killed before its first commit."""
    try:
        names = set(os.listdir(path))
    except FileNotFoundError:
        return True
    except OSError as error:
        if os.path.isfile(path):
            return False
        raise LyapdistError(f"Cannot use {path}: {error.strerror}. {disk_advice(error)}.") from None
    whole = {name for name in names if not name.endswith(PARTIAL_SUFFIX)}
    ours = {LOCK_FILE, LOCK_FILE + TOKENS_SUFFIX, *ROOT_DOCUMENTS}
    return not names or (LOCK_FILE in names and whole <= ours)


class StoreWriter:
    """The only writer of the store at `path`. A new store begins with `declare`."""

    def __init__(self, path: Path, use_backup: bool = False) -> None:
        self.path = path
        self.commit = Commit(path, {"": {"schema_version": SCHEMA_VERSION}})
        self._loose_documents: dict[str, Any] = {}
        if not is_unwritten(path):
            read_commit(path, use_backup)  # refuses a foreign folder before anything is put in it
        with self._reporting_disk_errors():
            path.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(path / LOCK_FILE, self._refuse).__enter__()
        self._threads = ThreadPoolExecutor(_SYNC_THREADS)
        try:
            with self._reporting_disk_errors():
                self._remove_staged()  # before the commit is read
                if not is_unwritten(path):
                    self.commit = read_commit(path, use_backup)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._threads.shutdown()
        self._lock.__exit__()

    def _refuse(self, holder: str) -> None:
        raise LyapdistError(
            f"{self.path} is being written by {holder}. Wait for that run, stop it, or choose "
            "another store with --out."
        )

    @property
    def is_new(self) -> bool:
        return not self.commit.arrays

    def declare(
        self, variables: Mapping[str, Column], attributes: Mapping[str, Any], is_small: bool = False
    ) -> None:
        """Commit new variables, blank in the rows so far, and new root attributes."""
        n_cases = 0 if self.is_new else self.commit.n_cases
        widths = self._widths()
        arrays = {
            name: new_variable(self.path / name, variable, n_cases, widths, is_small)
            for name, variable in variables.items()
            if name not in self.commit.arrays
        }
        coordinates = set(self.commit.attributes.get("coordinates", "").split())
        coordinates |= {name for name, variable in variables.items() if variable.is_coordinate}
        root = {"coordinates": " ".join(sorted(coordinates - {"case"})), **attributes}
        self._write(file for array in arrays.values() for file in new_blank_chunks(None, array))
        self._publish(arrays, {"": self.commit.attributes | root})

    def drop_variables_but(self, kept: Collection[str]) -> None:
        """Remove the other variables from a store that has no cases yet."""
        assert not self.commit.n_cases
        dropped = self.commit.variables.keys() - set(kept)
        coordinates = set(self.commit.attributes["coordinates"].split()) - dropped
        arrays = {name: one for name, one in self.commit.arrays.items() if name not in dropped}
        self.commit = replace(self.commit, arrays=arrays)
        self.declare({}, {"coordinates": " ".join(sorted(coordinates))})
        with self._reporting_disk_errors():
            bin_folder = scratch_beside(self.path / "dropped")
            bin_folder.mkdir()
            present = [name for name in dropped if (self.path / name).exists()]
            self._put_in_place([(self.path / name, bin_folder / name) for name in present])
            self._remove_staged()

    def add_models(
        self, models: Iterable[FlowModel], attributes: Mapping[str, Any], damaged: Collection[str]
    ) -> None:
        """Commit the models' groups with the root attributes that name them, all at once."""
        arrays: dict[str, StoredArray] = {}
        groups = {"": {**self.commit.attributes, **attributes}, "models": {}}
        for model in models:
            group = model_group(model.fingerprint)
            parts = model.to_arrays()
            groups[group] = {"metadata": json.dumps(dict(model.metadata))}
            if parts.pop("reynolds", None) is not None:
                groups[group]["reynolds"] = model.reynolds
            files = []
            for name, values in parts.items():
                key = f"{group}/{name}"
                if key not in self.commit.arrays or group in damaged:
                    arrays[key] = model_array(self.path / key, values.shape)
                    files.append(arrays[key].encode(values))
            self._write(chain.from_iterable(files))
        self._publish(arrays, groups)

    def append(self, rows: Rows) -> None:
        """Commit `rows` as the next cases."""
        places = np.arange(count(rows)) + self.commit.n_cases
        arrays = self._grown(rows, self.commit.n_cases + count(rows))
        self._put(arrays, places, rows)
        self._publish(arrays)

    def overwrite(self, places: NDArray[np.int64], rows: Rows, last: Collection[str]) -> None:
        """Replace the failed rows at `places`. The variables in `last` change after the others.

        With the status last, a row stays failed until all of its values are in place.
        """
        arrays = self._grown(rows, self.commit.n_cases)
        self._put({name: arrays[name] for name in arrays if name not in last}, places, rows)
        self._put({name: arrays[name] for name in last}, places[:0], rows)
        self._publish(arrays)
        self._put({name: arrays[name] for name in last}, places, rows)

    def amend(self, places: NDArray[np.int64], rows: Rows, last: Sequence[str]) -> None:
        """Change some single values of the rows at `places`, and then those in `last` in turn."""
        for names in (rows.keys() - set(last), *([name] for name in last)):
            self._put({name: self.commit.arrays[name] for name in names}, places, rows)

    def _widths(self) -> dict[str, int]:
        return {
            dimension: width
            for array in self.commit.variables.values()
            for dimension, width in zip(array.dimensions, array.shape, strict=True)
        }

    def _grown(self, rows: Rows, n_cases: int) -> dict[str, StoredArray]:
        """Give the variables, with every dimension long enough for `rows`."""
        variables = self.commit.variables
        widths = self._widths()
        for name in rows.keys() & variables.keys():
            for dimension, width in zip(variables[name].dimensions, rows[name].shape, strict=True):
                widths[dimension] = max(widths[dimension], width)
        widths["case"] = n_cases
        return {
            name: replace(array, shape=tuple(widths[d] for d in array.dimensions))
            for name, array in variables.items()
        }

    def _put(self, arrays: dict[str, StoredArray], places: NDArray[np.int64], rows: Rows) -> None:
        rows = rows | {"case": places}
        old = self.commit.arrays
        self._write(file for name in arrays for file in new_blank_chunks(old[name], arrays[name]))
        self._write(
            file
            for name, array in arrays.items()
            for file in changed_chunks(old[name], array, places, rows.get(name))
        )

    def _write(self, files: Iterable[ChunkFile]) -> None:
        """Put files in place durably. Syncs overlap, since each mostly waits for the disk."""
        files = iter(files)
        folders: set[Path] = set()
        with self._reporting_disk_errors():
            while some := list(islice(files, 4 * _SYNC_THREADS)):
                for folder in {path.parent for path, _ in some} - folders:
                    if not folder.is_dir():
                        folder.mkdir(parents=True)
                        folders |= {up for up in folder.parents if up.is_relative_to(self.path)}
                    folders.add(folder)
                self._put_in_place(list(self._threads.map(_stage, some)))
            list(self._threads.map(sync, folders))

    def _publish(
        self, arrays: dict[str, StoredArray], groups: dict[str, Any] | None = None
    ) -> None:
        commit = Commit(self.path, self.commit.groups | (groups or {}), self.commit.arrays | arrays)
        documents = commit.documents()
        encoded = json.dumps({"zarr_consolidated_format": 1, "metadata": documents}).encode()
        if self.is_new:
            self._write_loose({key: documents[key] for key in ROOT_DOCUMENTS})
        self._write([(self.path / COMMIT_FILE, encoded)])
        self.commit = commit
        self._write([(self.path / BACKUP_FILE, encoded)])
        self._write_loose(documents)

    def _write_loose(self, documents: dict[str, Any]) -> None:
        """Write the copies of the metadata for readers that ignore the consolidated one."""
        staged = []
        with self._reporting_disk_errors():
            for key, document in documents.items():
                if self._loose_documents.get(key) != document:
                    path = self.path / key
                    path.parent.mkdir(parents=True, exist_ok=True)
                    contents = json.dumps(document).encode()
                    staged.append(_stage((path, contents), durable=key in ROOT_DOCUMENTS))
            self._put_in_place(staged)
        self._loose_documents = documents

    def _put_in_place(self, staged: list[tuple[Path, Path]]) -> None:
        """Rename staged files, unless another writer has taken over.

        Before the check, it fails the check. After it, its successor has removed the staged files.
        """
        self._lock.check()
        try:
            for partial, path in staged:
                os.replace(partial, path)
        except FileNotFoundError:
            self._lock.check()
            raise

    def _remove_staged(self) -> None:
        """Remove what writers have staged. No name is used twice, so none can be a successor's."""
        for path in list(self.path.rglob(f"*.{'[0-9a-f]' * 8}{PARTIAL_SUFFIX}")):
            self._lock.check()
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    @contextmanager
    def _reporting_disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise LyapdistError(
                f"Cannot write to {self.path}: {error.strerror or error}. What was committed is "
                f"safe. {disk_advice(error)}, then run the same command again."
            ) from error


def _stage(file: ChunkFile, durable: bool = True) -> tuple[Path, Path]:
    """Write a scratch file with the mode of the one that it will replace. Returns both paths."""
    path, contents = file
    partial = scratch_beside(path)
    with partial.open("wb") as stream:
        with suppress(OSError):
            shutil.copymode(path, partial)
        stream.write(contents)
        if durable:
            stream.flush()
            os.fsync(stream.fileno())
    return partial, path
