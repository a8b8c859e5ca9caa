"""A batch's rows on their way to the driver, in a form that it joins without opening each."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lyapdist.store.rows import Record, Rows, concatenate, from_records, take


class PackedRows(NamedTuple):
    """`table` holds the numbers, a row after another, and `layout` names their types and shapes."""

    layout: str
    table: bytes
    texts: dict[str, list[str]]
    seconds: float

    @property
    def size(self) -> int:
        return len(self.texts["status"])

    def first(self, size: int) -> "PackedRows":
        table = self.table[: size * _dtype(self.layout).itemsize]
        return self._replace(table=table, texts={k: v[:size] for k, v in self.texts.items()})


def pack_rows(records: Sequence[Record]) -> PackedRows:
    rows = from_records(records)
    texts = {name: rows.pop(name).tolist() for name in list(rows) if rows[name].dtype == object}
    layout = ";".join(
        " ".join([name, rows[name].dtype.str, *map(str, rows[name].shape[1:])])
        for name in sorted(rows)
    )
    table = np.empty(len(records), _dtype(layout))
    for name, values in rows.items():
        table[name] = values
    return PackedRows(layout, table.tobytes(), texts, float(np.nansum(rows["seconds"])))


def unpack_rows(batches: Sequence[tuple[Sequence[int], PackedRows]]) -> tuple[list[int], Rows]:
    """Join batches that each come with their rows' places. Returns both, sorted by place."""
    alike = defaultdict(list)
    for some, packed in batches:
        alike[packed.layout].append((some, packed))
    places: list[int] = []
    blocks = []
    for layout, group in alike.items():
        table = np.frombuffer(b"".join(packed.table for _, packed in group), _dtype(layout))
        texts: dict[str, list[str]] = defaultdict(list)
        for some, packed in group:
            places += some
            for name, values in packed.texts.items():
                texts[name] += values
        numbers = {name: table[name] for name in table.dtype.names or ()}
        blocks.append(numbers | {name: np.array(one, object) for name, one in texts.items()})
    return sorted(places), take(concatenate(blocks), np.argsort(places))


@lru_cache(maxsize=256)
def _dtype(layout: str) -> np.dtype:
    fields = [field.split() for field in layout.split(";")]
    return np.dtype([(name, kind, tuple(map(int, shape))) for name, kind, *shape in fields])
