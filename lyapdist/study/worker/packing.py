"""A study's setup and models, on their way to the slots."""

import mmap
import pickle
import tempfile
import weakref
from collections.abc import Iterable
from dataclasses import replace

import cloudpickle

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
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

    def __init__(self, name: str, pieces: Iterable[bytes], folder: str | None = None) -> None:
        self.name = name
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
