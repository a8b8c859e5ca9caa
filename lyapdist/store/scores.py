"""Which scores each row has, and which of the user's failed in it.

NaN cannot say either, since it is also a value that a score can take.
"""

import json
import zlib
from collections.abc import Collection, Mapping

import numpy as np

from lyapdist.store.commit import Commit
from lyapdist.store.old_formats import FORMAT_1_SCORES, split_message
from lyapdist.store.rows import Places, Rows, blank
from lyapdist.store.schema import SKIPPED, TEXT, failure_column

ScoreSet = Mapping[str, int]  # each score's version


def number_of(scores: ScoreSet) -> int:
    """Give the value of `score_set` in rows that have these scores. Those of format 1 have 0."""
    return 1 + zlib.crc32(json.dumps(scores, sort_keys=True).encode())


def stored_sets(commit: Commit) -> dict[int, ScoreSet]:
    listed = commit.record("score_sets")
    return {0: dict.fromkeys(FORMAT_1_SCORES, 1)} | {int(key): one for key, one in listed.items()}


def lacking(has: ScoreSet, wanted: ScoreSet) -> list[str]:
    return [name for name, version in wanted.items() if has.get(name) != version]


def read_numbers(commit: Commit, rows: Places) -> Places:
    is_listed = "score_set" in commit.variables
    return commit.arrays["score_set"].read(rows) if is_listed else np.zeros(len(rows), np.int64)


def lacks_scores(commit: Commit, rows: Places, wanted: ScoreSet) -> np.ndarray:
    """Tell which `rows` were run, and lack one of the `wanted` scores or have another version."""
    complete = [number for number, has in stored_sets(commit).items() if not lacking(has, wanted)]
    lacks = ~np.isin(read_numbers(commit, rows), complete)
    if lacks.any():
        lacks &= commit.arrays["simulation_status"].read(rows) != SKIPPED
    return lacks


def read_messages(commit: Commit, rows: Places) -> np.ndarray:
    """Read what the `rows` say of their solves."""
    messages = commit.arrays["message"].read(rows)
    if commit.version < 3:
        messages[:] = [split_message(message)[0] for message in messages]
    return messages


def read_failures(commit: Commit, rows: Places) -> Rows:
    """Read why each of the user's scores failed in the `rows`: "" where it did not."""
    failures = {}
    for name in commit.record("scores"):
        array = commit.variables.get(failure_column(name))
        failures[name] = array.read(rows) if array else blank((len(rows),), TEXT)
    if failures and commit.version < 3:  # its upgrade may have been stopped halfway
        for place, message in enumerate(commit.arrays["message"].read(rows)):
            for name, reason in split_message(message)[1].items():
                if name in failures:
                    failures[name][place] = reason
    return failures


def has_failed(commit: Commit, rows: Places, names: Collection[str]) -> np.ndarray:
    """Tell in which of the `rows` one of these scores failed."""
    failed = [why != "" for name, why in read_failures(commit, rows).items() if name in names]
    return np.any([np.zeros(len(rows), bool), *failed], axis=0)
