"""From users' velocity snapshots to a model, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError, exceeds
from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.mode_options import MAX_SNAPSHOTS, MIN_SNAPSHOTS
from lyapdist.flows.modes.assembly import assemble, decompose
from lyapdist.flows.modes.dmd import even_pairs
from lyapdist.flows.modes.homogeneity import homogeneity_warnings, lattice_of
from lyapdist.flows.modes.pod import Modes, spread_rows
from lyapdist.flows.progress import Progress, silent
from lyapdist.flows.readers.source import SnapshotSource
from lyapdist.flows.snapshots.options import SnapshotOptions
from lyapdist.flows.snapshots.projection import project
from lyapdist.flows.snapshots.working_copy import WorkingCopy
from lyapdist.flows.solvers.schedule import decomposition_seconds
from lyapdist.flows.spaces.rectilinear import GridSpace
from lyapdist.flows.spaces.space import Indices
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.scales import energy_defect
from lyapdist.galerkin.system import DEFECT_WARNING

DIVERGENCE_WARNING = 0.05
_MAX_SPATIAL_BYTES = 2**30
_SNAPSHOTS_OF_A_LONG_RECORD = 2000
# Of the first mode's energy. A mesh does not resolve weaker modes, which are its solver's noise.
_WEAKEST_ON_A_MESH = 1e-5
_MISFIT_ADVICE = ", and check the viscosity, the units and the order of the components"
_WALL_ADVICE = ". A mesh must also resolve the shear at its walls"


def build_snapshot_model(
    source: SnapshotSource, options: SnapshotOptions, scratch: Path, progress: Progress = silent
) -> FlowModel:
    """The model, by way of working files in the folder `scratch`, which the caller removes."""
    viscosity = _viscosity(source, options)
    subset = _checked_subset(source, options)
    copy = WorkingCopy(source)
    snapshots = copy.read(subset, scratch / "snapshots", partial(progress, "Reading snapshots"))
    if snapshots.rows < MIN_SNAPSHOTS:
        raise LyapdistError(
            f"Only {snapshots.rows} of the snapshots hold a flow. In the others the velocity is "
            "NaN everywhere, or uniform as in a steady stream. Check the file's fill value."
        )
    space = source.space.around(copy.solid)
    lattice = lattice_of(space, options.homogeneous) if options.homogeneous else None

    def record() -> Iterator[DiskMatrix]:
        every = np.arange(len(source.times))
        parts = np.array_split(every, -(-len(every) // max(len(subset), 100)))
        copy.is_written[:] = True
        for done, part in enumerate(parts, start=1):
            yield copy.read(part, scratch / "part", lambda share: None)
            progress("Projecting the whole record", done / len(parts))

    weakest = 0.0 if isinstance(space, GridSpace) else _WEAKEST_ON_A_MESH
    modes = decompose(
        snapshots,
        options,
        progress,
        space.weights,
        times=lambda: source.times[copy.is_written],
        record=record() if len(subset) < len(source.times) else None,
        weakest=None if options.has_modes else weakest,
        lattice=lattice,
    )
    uneven = homogeneity_warnings(snapshots, lattice) if lattice else []
    fields = _write_fields(modes, snapshots, scratch / "modes", progress)
    snapshots.path.unlink()
    projection = project(fields, space, viscosity, progress)

    times = source.times[copy.is_written]
    variances = modes.coefficients.var(axis=0)
    system, upwinding = projection.with_upwinding(modes.coefficients, times)
    defect = energy_defect(FlowModel(system, modes.pod_eigenvalues))
    if system.energy_defect and not defect:  # Q is nothing but rounding
        system = replace(system, quadratic=0 * system.quadratic)
    squares = projection.divergence_squared, projection.gradient_squared
    checks = {
        "divergence": _rms_ratio(variances @ squares[0][1:], variances @ squares[1][1:]),
        "mean_divergence": _rms_ratio(squares[0][0], squares[1][0] + variances @ squares[1][1:]),
        "energy_defect": defect,
        "masked_share": float(space.weights[copy.solid].sum() / space.weights.sum()),
    }
    metadata: dict[str, object] = {"viscosity": viscosity, **checks}
    if projection.upwinding is not None:
        metadata["upwinding"] = upwinding
    mean_flow = spatial_modes = geometry = None
    if options.spatial_modes:
        values = fields.read(slice(0, fields.columns)).reshape(fields.rows, *fields.shape)
        mean_flow = values[0]
        spatial_modes = values[1:]
        geometry = space.geometry()
        if isinstance(geometry, dict):
            metadata["grid"] = {name: points.tolist() for name, points in geometry.items()}
    return assemble(
        options,
        system,
        modes,
        times,
        spatial_modes,
        metadata,
        [*source.warnings, *copy.warnings(), *uneven, *_warnings(**checks)],
        mean_flow,
        geometry if isinstance(geometry, Mesh) else None,
        _MISFIT_ADVICE + ("" if isinstance(space, GridSpace) else _WALL_ADVICE),
    )


def estimate_snapshot_seconds(source: SnapshotSource, options: SnapshotOptions) -> float:
    """Core-seconds for a build. Raises for what is wrong with the options, reading no snapshot."""
    _viscosity(source, options)
    count = len(_checked_subset(source, options))
    values = math.prod(source.space.shape)
    reading = len(source.times) * values * (2e-7 if source.name_of(0) else 2e-8)
    return decomposition_seconds(count, values, values, min(options.modes, count)) + reading


def _viscosity(source: SnapshotSource, options: SnapshotOptions) -> float:
    if viscosity := options.viscosity or source.viscosity:
        return viscosity
    if options.reynolds is None:
        raise LyapdistError(
            "Give viscosity in the units of the snapshots, or reynolds if it is 1 / viscosity."
        )
    return 1 / options.reynolds


def _checked_subset(source: SnapshotSource, options: SnapshotOptions) -> Indices:
    """The snapshots that the modes come from."""
    count = len(source.times)
    usual = count if count <= MAX_SNAPSHOTS else _SNAPSHOTS_OF_A_LONG_RECORD
    subset = spread_rows(count, options.mode_snapshots or usual)
    # Each shift of a snapshot counts as one more.
    is_limited = options.has_modes and not options.homogeneous
    least = max(MIN_SNAPSHOTS, options.modes + 1 if is_limited else 0)
    if len(subset) < least:
        fix = "more snapshots or lower modes" if least > MIN_SNAPSHOTS else "more snapshots"
        raise LyapdistError(
            f"There are {len(subset)} snapshots for the modes, but {least} are needed. Give {fix}."
        )
    if options.homogeneous:
        lattice_of(source.space, options.homogeneous)
    if options.basis == "dmd":
        even_pairs(source.times)
    rows = 1 + options.modes if options.homogeneous else min(1 + options.modes, len(subset))
    size = 8 * rows * math.prod(source.space.shape)
    if options.spatial_modes and size > _MAX_SPATIAL_BYTES:
        taken, limit = exceeds(size / 2**30, _MAX_SPATIAL_BYTES / 2**30, 3)
        raise LyapdistError(
            f"The spatial modes would take {taken} GiB, over the limit of {limit} GiB. Lower "
            "modes, choose a box, or leave spatial_modes out."
        )
    return subset


def _write_fields(
    modes: Modes, snapshots: DiskMatrix, path: Path, progress: Progress
) -> DiskMatrix:
    """The mean flow, and then the modes."""
    rows = 1 + len(modes.pod_eigenvalues)
    fields = DiskMatrix(path, rows, snapshots.shape, np.dtype(float)).create()
    for columns, block in modes.fields(snapshots):
        fields.write(block, column=columns.start)
        progress("Forming the modes", columns.stop / fields.columns)
    return fields


def _rms_ratio(part: float, whole: float) -> float:
    return math.sqrt(part / whole) if whole > 0 else 0.0


def _warnings(
    divergence: float, mean_divergence: float, energy_defect: float, masked_share: float
) -> list[str]:
    warnings = []
    if (worst := max(divergence, mean_divergence)) > DIVERGENCE_WARNING:
        warnings.append(
            f"The divergence is {worst:.1%} of the velocity gradient, but dropping the pressure "
            "assumes none. Check that the components are in the order of the axes, that the grid "
            "resolves the flow, and that the flow is incompressible."
        )
    if energy_defect > DEFECT_WARNING:
        warnings.append(
            f"The energy defect of Q is {exceeds(energy_defect, DEFECT_WARNING)[0]}: fluctuations "
            "cross the boundary, as at an outflow, or the grid is too coarse. Declare any periodic "
            "axes. A larger domain or a finer grid may lower it."
        )
    if masked_share:
        warnings.append(
            f"{masked_share:.1%} of the domain is NaN at all times, and was taken as a solid body "
            "at rest. If it is fluid that was not measured, fill it in or crop it away."
        )
    return warnings
