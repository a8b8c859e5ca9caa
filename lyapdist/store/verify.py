"""Finding missing and damaged chunks."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lyapdist.store.chunks import DamageError, Index, StoredArray
from lyapdist.store.commit import COMMIT_FILE, ROOT_DOCUMENTS, Commit


@dataclass
class Damage:
    """Bad chunk `files`, the `rows` that they hold by variable, and the model groups hit."""

    files: list[Path] = field(default_factory=list)
    rows: dict[str, list[slice]] = field(default_factory=dict)
    model_groups: set[str] = field(default_factory=set)

    def mask(self, n_cases: int, names: set[str] | None = None) -> NDArray[np.bool_]:
        """Which cases lost a value of any of the variables `names` (all, by default)."""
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
    """Zarr reads a missing chunk as NaN, so look for them before anything is read."""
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
