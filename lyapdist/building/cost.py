"""What a build will cost: its time on this processor, its memory and its disk."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat

import numpy as np
import psutil
from dask.system import cpu_count

from lyapdist.building.from_snapshots import checked_subset, viscosity_of
from lyapdist.building.sources import Reader
from lyapdist.building.working_copy import READING
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import FlowRecipe, schedule_for
from lyapdist.galerkin.arrays import Array
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.projection.disk_matrix import BLOCK_BYTES, DiskMatrix
from lyapdist.projection.spaces.grid import GridSpace, crowded_axes, refinement_for
from lyapdist.projection.spaces.mesh import MeshSpace
from lyapdist.projection.stages import OPERATIONS_A_VALUE, TASK_OPERATIONS
from lyapdist.projection.sums import DERIVATIVE_OPERATIONS
from lyapdist.readers.source import VELOCITY

_LARGE_SECONDS = 5.0  # of work that can be spread
_PROCESS_BYTES = 3e8
_WITH_SUMS = 1.4  # the disk with the tasks' partial sums, over that of the fields
_MESH_BYTES = 800  # for each value of a field
_SERIAL = ("Spinning up", "Recording", "Finding the modes", "Preparing the mesh", "Assembling")


@dataclass(frozen=True)
class Cost:
    """The core-seconds of a build's main `stages`, in order, and the bytes that it needs.

    `memory_bytes` is for one slot, and `disk_bytes` the most that the cache holds. `times` are
    those of the model's record.
    """

    stages: dict[str, float]
    memory_bytes: float
    disk_bytes: float
    model_bytes: float
    times: Array

    @property
    def seconds(self) -> float:
        return sum(self.stages.values())

    @property
    def serial_seconds(self) -> float:
        """The time that no more workers shorten."""
        return sum(seconds for stage, seconds in self.stages.items() if stage.startswith(_SERIAL))

    @property
    def is_large(self) -> bool:
        return self.seconds - self.serial_seconds > _LARGE_SECONDS

    def local_workers(self) -> int:
        """Choose the threads of a build that was given none."""
        room = int(psutil.virtual_memory().available / self.memory_bytes)
        return max(1, min(cpu_count(), room)) if self.is_large else 1


def cost_of_flow(recipe: FlowRecipe) -> Cost:
    """Estimate the build of a built-in flow. Its solver's cost is that on a recent x86 core."""
    schedule = schedule_for(recipe)
    flow = FLOWS[recipe.flow]
    main, count, modes = schedule.main, schedule.n_snapshots, recipe.modes
    samples = recipe.n_samples or count
    each = [one.steps_per_sample * flow.step_seconds(one.resolution) for one in schedule.stages]
    spin_up = sum(one.samples * cost for one, cost in zip(schedule.stages, each, strict=True))
    values, points = flow.values(main.resolution), flow.points(main.resolution)
    stages = {
        # Most spin-ups are extended once.
        "Spinning up": spin_up + schedule.window * each[-1] * (recipe.spin_up is None),
        "Recording": count * each[-1],
        **_pod_seconds(count, values, modes, bool(recipe.averaged_axes)),
        "Projecting": 1.5 * modes**3 * points / _operations_a_second(),
        "Recording coefficients": (samples - count) * each[-1],
        "Assembling": 1 + 1e-7 * modes**3,
    }
    memory = _slot_bytes(0 if recipe.averaged_axes else count, modes) + 40 * modes * values
    disk = 4 * count * values * (2 if recipe.averaged_axes else 1) + 8 * modes * (values + points)
    shown = len(flow.plotting_axes) * math.prod(axis[2] for axis in flow.plotting_axes)
    size = 8 * modes * (modes**2 + samples + shown * recipe.spatial_modes)
    times = schedule.spacing * np.arange(float(samples))
    return Cost(stages, memory, _WITH_SUMS * disk + size, size, times)


def cost_of_snapshots(reader: Reader) -> Cost:
    """Estimate the build of some snapshots, and refuse the options that cannot work."""
    source, options = reader.source, reader.options
    viscosity_of(source, options)
    count = len(checked_subset(source, options))
    modes = options.modes if options.homogeneous else min(options.modes, count)
    dimensions, values = source.space.shape[0], math.prod(source.space.shape)
    is_mesh = isinstance(source.space, MeshSpace)
    finer = _refinement_factor(reader, modes**3 * values)
    rate = _operations_a_second()
    further = len(source.times) * (count < len(source.times))
    reading = values * (2e-7 if is_mesh else 1e-7 if source.name_of(0) else 1e-8)
    stages = {
        READING: count * reading,
        **_pod_seconds(count, values, modes, bool(options.homogeneous)),
        "Projecting the whole record": further * (reading + 2 * values * modes / rate),
        "Preparing the mesh": 1.5e-5 * values * is_mesh,
        "Differentiating": modes * values * DERIVATIVE_OPERATIONS * (finer + 3 * is_mesh) / rate,
        "Projecting": modes * values * finer * (1.3 * modes**2 + 5 * OPERATIONS_A_VALUE) / rate,
        "Assembling": 1 + 1e-7 * modes**3,
    }
    size = 8 * modes * (modes**2 + len(source.times) + values * options.spatial_modes)
    memory = _slot_bytes(0 if options.homogeneous else count, modes) + 2 * size
    memory += values * (8 * (4 + finer) + _MESH_BYTES * is_mesh)
    stored = values + sum(map(math.prod, source.further_parts.values()))
    derived = 3 * dimensions + 3 if is_mesh else 2 + (dimensions + (finer > 1)) * finer
    copy = source.dtype.itemsize * count * stored * (2 if options.homogeneous else 1)
    disk = copy + 8 * (modes + 1) * (derived * values + stored - values)
    return Cost(stages, memory, _WITH_SUMS * disk + size, size, source.times)


def _refinement_factor(reader: Reader, operations: float) -> float:
    """Tell how many times more points the advection needs. A large build looks at one snapshot."""
    source = reader.source
    space = source.space
    if not isinstance(space, GridSpace) or not TASK_OPERATIONS < operations < 1e16:
        return 1.0
    crowded = set()
    if space.periods:
        with TemporaryDirectory() as folder:
            file = DiskMatrix(Path(folder, "snapshot"), 1, space.shape, source.dtype).create()
            reader.copy(np.array([len(source.times) // 2]), {VELOCITY: file})
            crowded = crowded_axes(space, file, 0)
    refinement = refinement_for(space, crowded)
    return len(refinement.weights) / len(space.weights) if refinement else 1.0


def _pod_seconds(count: int, values: float, modes: int, is_averaged: bool) -> dict[str, float]:
    moving = 2 * OPERATIONS_A_VALUE
    operations = {
        "Correlating the snapshots": count * values * (count * (not is_averaged) + moving),
        "Finding the modes": 4 * count * (100 * values if is_averaged else count**2),
        "Forming the modes": count * values * (2 * modes + moving),
    }
    return {stage: number / _operations_a_second() for stage, number in operations.items()}


def _slot_bytes(count: int, modes: int) -> float:
    """The libraries, the blocks that are read, and the correlations or the copies of Q."""
    return _PROCESS_BYTES + 4 * BLOCK_BYTES + max(24 * count**2, 32 * modes**3)


@cache
@one_blas_thread()
def _operations_a_second() -> float:
    """Time a matrix product on one core."""
    matrix, product = np.ones((2, 300, 300))
    return 2 * 300**3 / min(repeat(lambda: np.dot(matrix, matrix, product), number=1, repeat=20))
