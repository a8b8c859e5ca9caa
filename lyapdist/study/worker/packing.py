"""Models on their way to the workers, and rows on their way back."""

import mmap
import pickle
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import cloudpickle
import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.rows import Record, Rows, concatenate, from_records, take
from lyapdist.study.case import CaseSetup

_ALIGNMENT = 64
_PIECE_BYTES = 2**24


def pack_setup(setup: CaseSetup) -> bytes:
    """Pickle the setup. The user's functions go by value if they come from a script."""
    try:
        return cloudpickle.dumps(setup)
    except (pickle.PicklingError, TypeError) as error:
        raise LyapdistError(
            f"A stabilizer or a score of yours cannot be sent to the workers ({error}). Open "
            "files, locks and connections inside the function, not outside it."
        ) from error


def pack_model(model: FlowModel, setup: CaseSetup) -> list[bytes]:
    """Pack a model in pieces. Its spatial modes go too only if code of the user's may need them.

    The arrays come first, each aligned. The rest is pickled after them, and then its length.
    """
    _ = model.system.energy_defect, model.system.quadratic_norm  # cached, so no slot repeats them
    has_own_code = setup.scores or setup.own_stabilizers
    sent = replace(model, spatial_modes=model.spatial_modes if has_own_code else None)
    arrays: list[pickle.PickleBuffer] = []
    frame = pickle.dumps(sent, protocol=5, buffer_callback=arrays.append)
    packed = bytearray()
    spans = []
    for array in arrays:
        spans.append(slice(len(packed), len(packed) + array.raw().nbytes))
        packed += array.raw()
        packed += bytes(-len(packed) % _ALIGNMENT)
    index = pickle.dumps((frame, spans))
    packed += index + len(index).to_bytes(8)
    starts = range(0, len(packed), _PIECE_BYTES)
    return [bytes(packed[start : start + _PIECE_BYTES]) for start in starts]


class ModelFile:
    """A packed model in a file without a name, which goes with the last process that holds it."""

    def __init__(self, pieces: Iterable[bytes], folder: str | None = None) -> None:
        try:
            file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, file.close)
            file.writelines(pieces)
            file.flush()
        except OSError as error:
            raise LyapdistError(
                f"A worker cannot keep a model in {folder or tempfile.gettempdir()} ({error}). "
                "Free some space there, or set TMPDIR or the profile's local_directory."
            ) from error
        self.descriptor = file.fileno()


def map_model(descriptor: int) -> FlowModel:
    """Open a ModelFile's model. Its arrays are read-only views, which all slots share."""
    packed = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ))
    length = int.from_bytes(packed[-8:])
    frame, spans = pickle.loads(packed[-8 - length : -8])
    return pickle.loads(frame, buffers=[packed[span] for span in spans])


class PackedRows(NamedTuple):
    """A batch's rows, in a form that the driver joins without opening each.

    `table` holds the numbers, a row after another, and `layout` names their types and shapes.
    """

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
