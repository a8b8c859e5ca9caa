"""The stores that a spec names under `reuse`, and what of them fits the study."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from lyapdist.errors import LyapdistError, warn
from lyapdist.methods import TRIAL_SETTINGS
from lyapdist.store.chunks import DamageError
from lyapdist.store.commit import Commit, read_commit
from lyapdist.store.records import StoredStabilizer, stored_stabilizers
from lyapdist.store.schema import MODEL_TERMS, stored_settings
from lyapdist.store.verify import find_damage
from lyapdist.study.recording import manifest
from lyapdist.study.spec.loading import Study


@dataclass(frozen=True)
class ReusedStore:
    """A store that is only read. Its `usable` stabilizers match those of the study."""

    commit: Commit
    stabilizers: dict[str, StoredStabilizer]
    usable: list[str]
    gives_rows: bool
    gives_solves: bool


def open_reused(study: Study, store: Path) -> list[ReusedStore]:
    stores = []
    for path in study.reuse:
        try:
            commit = read_commit(path)
            if os.path.exists(store) and path.samefile(store):
                raise LyapdistError(
                    f"{path} is the store that this run writes. Choose a new one with --out."
                )
            if damaged := find_damage(commit, read_chunks=True).files:
                raise DamageError(damaged[0])
        except LyapdistError as error:
            raise LyapdistError(f"{study.origin}: reuse: {error}") from None
        stores.append(_match(study, commit))
    return stores


def _match(study: Study, commit: Commit) -> ReusedStore:
    was, arrays = stored_settings(commit.attributes)
    now = manifest.shared_settings(study)
    # A study that skips the run still tunes, for the default duration.
    tunes_alike = all((getattr(was, k) or 0) == (getattr(now, k) or 0) for k in TRIAL_SETTINGS)
    stored = stored_stabilizers(commit.attributes)
    usable = []
    reasons = []
    for name, record in manifest.stabilizers(study, None).items():
        if name not in stored:
            continue
        if (was_version := stored[name].version) != record.version:
            reasons.append(f"{name} had version {was_version} and now has {record.version}")
        elif change := manifest.taken_option(stored[name], study.setup.stabilizers[name]):
            reasons.append(change)
        elif study.setup.stabilizers[name].tuned and not tunes_alike:
            reasons.append(f"{name} was tuned with other [simulation] settings")
        else:
            usable.append(name)
            columns = {option: stored[name].columns.get(option, "") for option in record.options}
            defaults = {k: stored[name].options.get(k, one) for k, one in record.options.items()}
            stored[name] = replace(record, options=defaults, columns=columns)
    wanted = study.setup.arrays
    for_solves = [*MODEL_TERMS, "history"] if "history" in wanted else MODEL_TERMS
    gives_rows = was == now and set(arrays) >= set(wanted)
    absent = [name for name in for_solves if name not in arrays]
    if absent and not gives_rows:
        reasons.append(f"it does not keep {', '.join(absent)}")
    if reasons:
        text = f"Some solves of {commit.path} cannot be reused, and are repeated: "
        warn("reuse", f"{text}{'; '.join(reasons)}.")
    return ReusedStore(commit, stored, usable, gives_rows, not absent)
