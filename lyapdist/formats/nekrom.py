"""NekROM's `ops` folder: one number a line, in Fortran order.

With a₀ = 1, i from 1 and j, k from 0: bu[i,j] da_j/dt = −ν au[i,j] a_j − cu[i−1,j,k] a_j a_k.
`nb` has the size. `uk` and `timek` give the coefficients, without leading columns that share one
time, which are averages. The Reynolds number is 1/ν unless the option `reynolds` is set.
"""

import math
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError, option, warn
from lyapdist.formats.interpret.draft import Draft, Reading
from lyapdist.formats.options import ReadOptions
from lyapdist.formats.tables import read_numbers
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.audit import WAY_OUT
from lyapdist.galerkin.model import check_mode_count
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.times import without_overlaps

MAX_FILE_BYTES = 2**30
_OPERATORS = ("nb", "au", "bu", "cu")
_OTHER_PHYSICS = {"rf": "forcing", "but": "buoyancy"}


def find_ops(folder: Path) -> Path | None:
    """Find the `ops` folder, given itself or the case's folder around it."""
    files = (place / name for place in (folder, folder / "ops") for name in _OPERATORS)
    return next((file.parent for file in files if file.is_file()), None)


def read_nekrom(folder: Path, options: ReadOptions) -> Draft:
    viscosity = options.viscosity
    if viscosity is None:
        raise LyapdistError(
            f"A NekROM folder does not store the viscosity. Set the option {option('viscosity')} "
            "(1/Re in NekROM's units)."
        )
    size = _read_count(folder / "nb")
    check_mode_count(size)
    stiffness = _read_array(folder / "au", (size + 1, size + 1))[1:]
    mass = _read_array(folder / "bu", (size + 1, size + 1))[1:, 1:]
    advection = _read_array(folder / "cu", (size, size + 1, size + 1))
    system = GalerkinSystem(
        -viscosity * stiffness[:, 0] - advection[:, 0, 0],
        -viscosity * stiffness[:, 1:] - advection[:, 1:, 0] - advection[:, 0, 1:],
        -advection[:, 1:, 1:],
    )
    draft = Draft(Reading("NekROM"), system, mass, {"reynolds": 1 / viscosity})
    for name, physics in _OTHER_PHYSICS.items():
        if (folder / name).exists():
            draft.reading.faults.append(f"The model lacks the {physics} in {name}. {WAY_OUT}")
    wanted = (options.coefficients_name or "").lower() != "none" and not options.coefficients_file
    if wanted and (folder / "uk").exists():
        _add_snapshots(draft, folder, options)
    return draft


def _read_count(path: Path) -> int:
    values = read_numbers(path, 1024)
    if len(values) != 1 or values[0] < 1 or values[0] % 1:
        raise LyapdistError(f"{path} must hold one whole number above zero. Copy it again.")
    return int(values[0])


def _read_array(path: Path, shape: tuple[int, ...]) -> Array:
    values = read_numbers(path, MAX_FILE_BYTES)
    if len(values) != math.prod(shape):
        raise LyapdistError(
            f"{path} has {len(values):,} numbers, but the folder's other files imply "
            f"{' × '.join(map(str, shape))} = {math.prod(shape):,}. It is truncated or comes "
            "from another run. Copy the whole folder again."
        )
    return values.reshape(shape, order="F")


def _add_snapshots(draft: Draft, folder: Path, options: ReadOptions) -> None:
    width = draft.system.n_modes + 1
    values = read_numbers(folder / "uk", MAX_FILE_BYTES)
    count = _read_count(folder / "ns") if (folder / "ns").exists() else -(-len(values) // width)
    if len(values) != count * width:
        raise LyapdistError(
            f"{folder / 'uk'} has {len(values):,} numbers, but {count:,} snapshots of nb + 1 = "
            f"{width} need {count * width:,}. Copy the folder again, or set "
            f"{option('coefficients_name', 'none')}."
        )
    draft.data["a"] = values.reshape(count, width)[:, 1:]
    if (options.times_name or "").lower() == "none" or not (folder / "timek").exists():
        return
    times = _read_array(folder / "timek", (count,))
    repeats = int(np.argmax(times != times[0]))  # 0 if all times are equal
    if repeats > 1:
        draft.data["a"] = draft.data["a"][repeats:]
        times = times[repeats:]
        draft.reading.notes.append(
            f"The first {repeats} columns of uk share one time, so they were left out as averages."
        )
    if without_overlaps(times) is not None:
        draft.data["t"] = times
    elif options.time_step is None and options.times_file is None:
        warn(
            "no times",
            f"The times in {folder / 'timek'} do not increase, so the snapshots have no times. "
            f"If they form one evenly spaced series, set the option {option('time_step')}.",
        )
