"""The stores that a spec involves. What they keep stands in for files that are gone."""

import json
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from lyapdist.errors import LyapdistError
from lyapdist.store.commit import Commit, read_commit
from lyapdist.toml_input import Section


def store_beside(spec: Path, out: str | Path | None) -> Path:
    """`out`, or else STUDY.zarr beside STUDY.toml."""
    if out is None:
        return spec.with_suffix(".zarr")
    if "://" in str(out):
        raise LyapdistError(f"{out} is a URL. Write the store to a folder, and upload it later.")
    return Path(out).expanduser()


class Stores:
    """The study's `own` store, and those under `reuse`. They are read only if a file is missing."""

    def __init__(self, own: Path, reuse: Sequence[Path]) -> None:
        self._own = own
        self._reuse = list(dict.fromkeys(reuse))

    def keep_model_of(self, entry: Any) -> bool:
        """Whether one of them has a dataset that was made from this entry of [datasets]."""
        return entry in self._entries

    def donors(self, root: Section) -> list[Path]:
        """The stores under `reuse`, but for those that have served this one and are gone."""
        gone = [path for path in self._reuse if not os.path.exists(path)]
        if not gone or (own := _commit(self._own)) is None:
            return self._reuse
        has_run = any(run["spec"] == root.text for run in own.record("runs"))
        reused = json.loads(own.attributes.get("reused", "[]"))
        spent = [path for path in gone if has_run or str(path) in reused]
        for path in spent:
            root.warn("reuse", f"{path} is gone. What {self._own} lacks is computed anew.")
        return [path for path in self._reuse if path not in spent]

    @cached_property
    def _entries(self) -> list[Any]:
        commits = filter(None, map(_commit, [self._own, *self._reuse]))
        return [about["source"] for commit in commits for about in commit.datasets.values()]


def _commit(store: Path) -> Commit | None:
    """None if there is no store. The run says what is wrong with one that cannot be read."""
    try:
        return read_commit(store, use_backup=True)
    except LyapdistError:
        return None
