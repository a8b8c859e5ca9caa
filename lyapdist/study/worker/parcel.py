"""A model on its way to the cases: cut to what they need, and held once on each node."""

import copy
import mmap
import pickle
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import IO

import cloudpickle

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import frozen_array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.study.case import CaseSetup

_ALIGNMENT = 64
_PIECE_BYTES = 2**24


class Parcel:
    """A packed model. Its `file` has no name, so it goes with the last process that holds it."""

    def __init__(self, pieces: Iterable[bytes], folder: str | None = None) -> None:
        self.pieces = pieces
        self._folder = folder

    @cached_property
    def file(self) -> IO[bytes]:
        try:
            file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            file.writelines(self.pieces)
            file.flush()
        except OSError as error:
            raise LyapdistError(
                f"A worker cannot keep a model in {self._folder or tempfile.gettempdir()} "
                f"({error}). Free some space there, or set TMPDIR or the profile's local_directory."
            ) from error
        return file

    def __del__(self) -> None:
        if "file" in vars(self):
            self.file.close()


def pack_setup(setup: CaseSetup) -> bytes:
    """With the user's own functions, by value if they come from a script or a notebook."""
    try:
        return cloudpickle.dumps(setup)
    except (pickle.PicklingError, TypeError) as error:
        raise LyapdistError(
            f"A stabilizer or a score of yours cannot be sent to the workers ({error}). Open "
            "files, locks and connections inside the function, not outside it."
        ) from error


def pack_model(model: FlowModel, n_basis: int | None = None) -> Parcel:
    """What a case needs of a model. With `n_basis`, what built-in code needs up to that N.

    The arrays come first, each aligned. The rest is pickled after them, and then its length.
    """
    system = _with_corner_of_q(model.system, n_basis or model.n_modes)
    bare = replace(model, system=system, spatial_modes=None, metadata={})
    arrays: list[pickle.PickleBuffer] = []
    frame = pickle.dumps(bare, protocol=5, buffer_callback=arrays.append)
    packed = bytearray()
    spans = []
    for array in arrays:
        spans.append(slice(len(packed), len(packed) + array.raw().nbytes))
        packed += array.raw()
        packed += bytes(-len(packed) % _ALIGNMENT)
    index = pickle.dumps((frame, spans))
    packed += index + len(index).to_bytes(8)
    starts = range(0, len(packed), _PIECE_BYTES)
    return Parcel([bytes(packed[start : start + _PIECE_BYTES]) for start in starts])


def map_model(descriptor: int) -> FlowModel:
    """The model in a parcel's file. Its arrays are read-only views, which all slots share."""
    packed = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ))
    length = int.from_bytes(packed[-8:])
    frame, spans = pickle.loads(packed[-8 - length : -8])
    return pickle.loads(frame, buffers=[packed[span] for span in spans])


def _with_corner_of_q(system: GalerkinSystem, size: int) -> GalerkinSystem:
    """The system with Q (size, size, size). Whatever reads Q further fails on its shape.

    C, L and the two measures of Q stay whole, since results depend on them, and must not depend on
    how far a study goes.
    """
    _ = system.energy_defect, system.quadratic_norm  # cached, and so kept by the copy
    if size >= system.n_modes or not system.linear.any():  # without L, Q sets the unit of time
        return system
    cut = copy.copy(system)
    corner = frozen_array("Q", system.quadratic[:size, :size, :size], (size, size, size))
    object.__setattr__(cut, "quadratic", corner)
    return cut
