"""A study's unit of work, and the rows that it fills.

Cases that must have the same answer share it. Those of one solve form a `Group`, and each of its
scorings is one `Task`. So is a scoring that stored rows need again, since they lack a score.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from lyapdist.store.commit import Commit
from lyapdist.store.rows import Record
from lyapdist.store.schema import Case, Values


class Span(NamedTuple):
    """The cases of one grid that share one solve and one scoring: the product of three axes."""

    n_basis: Sequence[int]
    perturbation: Sequence[float]
    seed: Sequence[int]


class Group(NamedTuple):
    """One `solve`, and for each of its `scorings` the cases in each grid.

    `is_searched` if a search may ask for it.
    """

    solve: Case
    scorings: Mapping[Values, Sequence[Span]]
    is_searched: bool = False

    def cases(self, scoring: Values) -> Iterator[Case]:
        head = self.solve[:3]
        tail = (self.solve.options, scoring)
        spans = self.scorings[scoring]
        points = itertools.chain.from_iterable(itertools.product(*span) for span in spans)
        distinct = dict.fromkeys(points) if len(spans) > 1 else points
        return (Case._make(head + point + tail) for point in distinct)


class StoredRow(NamedTuple):
    """A row of the study's own store, or of one that it reuses."""

    commit: Commit
    number: int
    is_reused: bool = False


class Task(NamedTuple):
    """One scoring, with its solve unless that is known. A worker gets no `group` or `source`.

    Attributes:
        solved: the record of the solve, once it has been done or read.
        scores: the names of the scores to fill in, if not all.
        given_up: the user's scores that hung or crashed in an earlier attempt, with the reasons.
        group: the cases that get a new row, if the store lacks them.
        rows: the stored rows that get the `scores`, in place of a `group`.
        size: the number of rows that the task fills.
        source: a stored row that holds the solve, and with `is_copy` the whole scoring.
    """

    case: Case
    is_conservative: bool
    solved: Record | None = None
    scores: tuple[str, ...] | None = None
    given_up: tuple[tuple[str, str], ...] = ()
    group: Group | None = None
    rows: Sequence[int] = ()
    size: int = 1
    source: StoredRow | None = None
    is_copy: bool = False

    @property
    def is_reused(self) -> bool:
        return self.source is not None and self.source.is_reused
