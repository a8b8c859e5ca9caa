"""Users' scores that failed. A row's `message` names them, after what it says of the solve."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from lyapdist.store.commit import Commit
from lyapdist.store.rows import Places

Failures = Mapping[str, str]  # why each score failed, by its name
_MARK = "Scoring: "
_OPENING = re.compile(r"The score (\w+) failed \(")


def solve_message(message: str) -> str:
    return message.partition(_MARK)[0].rstrip()


def with_failures(message: str, failures: Failures) -> str:
    """A row's message, from that of its solve."""
    if not failures:
        return message
    sentences = [
        f"The score {name} failed ({reason.replace('The score', 'the score')})."
        for name, reason in sorted(failures.items())
    ]
    return f"{message} {_MARK}{' '.join(sentences)}".lstrip()


def failures_in(message: str) -> Failures:
    _, *parts = _OPENING.split(message.partition(_MARK)[2])
    reasons = [reason.rstrip().removesuffix(").") for reason in parts[1::2]]
    return dict(zip(parts[::2], reasons, strict=True))


def read_failures(commit: Commit, rows: Places) -> dict[int, Failures]:
    """By row, for those of the `rows` that have any."""
    if commit.attributes.get("scores", "{}") == "{}":
        return {}
    messages = commit.arrays["message"].read(rows)
    known = {message: failures_in(message) for message in set(messages)}
    numbered = zip(rows.tolist(), messages, strict=True)
    return {row: known[message] for row, message in numbered if known[message]}


def has_failed(commit: Commit, rows: Places, names: Collection[str]) -> np.ndarray:
    """In which of the `rows` one of these scores failed."""
    found = read_failures(commit, rows)
    return np.isin(rows, [row for row, failures in found.items() if failures.keys() & names])
