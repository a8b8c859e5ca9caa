"""From users' velocity snapshots to a model, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lyapdist.building.assembly import assemble, decompose
from lyapdist.building.checks import (
    Balance,
    balance,
    divergences,
    flow_warnings,
    forcing_warnings,
    viscosity_warnings,
)
from lyapdist.building.recipes import SnapshotOptions
from lyapdist.building.working_copy import WorkingCopy
from lyapdist.errors import LyapdistError, exceeds
from lyapdist.flows.recipe import decomposition_seconds
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.scales import energy_defect
from lyapdist.projection.disk_matrix import FILL_SIZE, DiskMatrix
from lyapdist.projection.dmd import even_pairs
from lyapdist.projection.homogeneous import homogeneity_warnings, lattice_of
from lyapdist.projection.options import MAX_SNAPSHOTS, MIN_SNAPSHOTS
from lyapdist.projection.pod import Modes, spread_rows
from lyapdist.projection.spaces.grid import GridSpace
from lyapdist.projection.spaces.space import Indices, Volumes
from lyapdist.projection.stages import Progress, silent
from lyapdist.projection.sums import Fields, project
from lyapdist.readers.source import BOUNDARY, PRESSURE, VELOCITY, SnapshotSource

_MAX_SPATIAL_BYTES = 2**30
_SNAPSHOTS_OF_A_LONG_RECORD = 2000
# Of the first mode's energy. A mesh does not resolve weaker modes, which are its solver's noise.
_WEAKEST_ON_A_MESH = 1e-5
_MISFIT_ADVICE = ", and check the viscosity, the units and the order of the components"
_WALL_ADVICE = (
    ". The files hold no values on the boundary, so the mesh must resolve the shear at its walls"
)


def build_snapshot_model(
    source: SnapshotSource, options: SnapshotOptions, scratch: Path, progress: Progress = silent
) -> FlowModel:
    """The model, by way of working files in the folder `scratch`, which the caller removes."""
    viscosity, viscosity_from = _viscosity(source, options)
    subset = _checked_subset(source, options)
    copy = WorkingCopy(source)
    advance = partial(progress, "Reading snapshots")
    # The pressure is not averaged over shifts, so it would spoil a homogeneous model's symmetry.
    parts = copy.read(subset, scratch / "snapshots", advance, whole=not options.homogeneous)
    snapshots = parts[VELOCITY]
    if snapshots.rows < MIN_SNAPSHOTS:
        marks = source.assumptions.get("valid vectors")
        check = f"the marks (valid: {marks})" if marks else "the file's fill value"
        raise LyapdistError(
            f"Only {snapshots.rows} of the snapshots hold a flow. In the others the velocity is "
            f"NaN everywhere, or uniform as in a steady stream. Check {check}."
        )
    space = source.space.around(copy.solid)
    is_mesh = not isinstance(space, GridSpace)
    lattice = lattice_of(space, options.homogeneous) if options.homogeneous else None

    def record() -> Iterator[DiskMatrix]:
        every = np.arange(len(source.times))
        pieces = np.array_split(every, -(-len(every) // max(len(subset), 100)))
        copy.is_written[:] = True
        for done, piece in enumerate(pieces, start=1):
            yield copy.read(piece, scratch / "piece", lambda share: None)[VELOCITY]
            progress("Projecting the whole record", done / len(pieces))

    weakest = _WEAKEST_ON_A_MESH if is_mesh else 0.0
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
    fields = _form_fields(modes, parts, progress)
    projection = project(fields, space, progress)

    times = source.times[copy.is_written]
    terms = balance(projection, viscosity, modes.coefficients, times)
    system = terms.system
    defect = energy_defect(FlowModel(system, modes.pod_eigenvalues))
    if system.energy_defect and not defect:  # Q is nothing but rounding
        system = replace(system, quadratic=0 * system.quadratic)
    variances = modes.coefficients.var(axis=0)
    divergence, mean_divergence = divergences(projection, variances)
    checks = {
        "divergence": divergence,
        "mean_divergence": mean_divergence,
        "energy_defect": defect,
        "masked_share": float(space.weights[copy.solid].sum() / space.weights.sum()),
        "filled_share": copy.filled_share,
        "best_viscosity": terms.best_viscosity,
    }
    warnings = [
        *source.warnings,
        *copy.warnings(),
        *uneven,
        *forcing_warnings(fields, source.imposed, variances),
        *flow_warnings(checks, terms.misfit, is_mesh),
        *viscosity_warnings(terms, viscosity),
    ]
    assumptions = source.assumptions | {
        "viscosity": f"{viscosity:g}, {viscosity_from}",
        "pressure": _use_of_pressure(source, fields, terms),
    }
    metadata: dict[str, object] = {"viscosity": viscosity, "assumptions": assumptions, **checks}
    if projection.upwinding is not None:
        metadata["upwinding"] = terms.upwinding
    mean_flow = spatial_modes = geometry = None
    if options.spatial_modes:
        velocity = fields.velocity
        values = velocity.read(slice(0, velocity.columns)).reshape(velocity.rows, *velocity.shape)
        mean_flow = values[0]
        spatial_modes = values[1:]
        geometry = space.geometry()
        if isinstance(geometry, dict):
            metadata["grid"] = {name: points.tolist() for name, points in geometry.items()}
    lacks_walls = isinstance(space, Volumes) and fields.boundary is None
    model = assemble(
        options,
        system,
        modes,
        times,
        spatial_modes,
        metadata,
        warnings,
        mean_flow,
        geometry if isinstance(geometry, Mesh) else None,
        _MISFIT_ADVICE + (_WALL_ADVICE if lacks_walls else ""),
    )
    if spatial_modes is None:
        return model
    return replace(model, spatial_weights=space.weights.reshape(spatial_modes.shape[2:]))


def estimate_snapshot_seconds(source: SnapshotSource, options: SnapshotOptions) -> float:
    """Core-seconds for a build. Raises for what is wrong with the options, reading no snapshot."""
    _viscosity(source, options)
    count = len(_checked_subset(source, options))
    values = math.prod(source.space.shape)
    reading = len(source.times) * values * (2e-7 if source.name_of(0) else 2e-8)
    return decomposition_seconds(count, values, values, min(options.modes, count)) + reading


def _viscosity(source: SnapshotSource, options: SnapshotOptions) -> tuple[float, str]:
    """Its value, and where that is from."""
    if options.viscosity:
        return options.viscosity, "from the option viscosity"
    if source.viscosity:
        return source.viscosity, source.assumptions["viscosity"]
    if options.reynolds is None:
        raise LyapdistError(
            "Give viscosity in the units of the snapshots, or reynolds if it is 1 / viscosity."
        )
    return 1 / options.reynolds, "as 1 / reynolds"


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


def _form_fields(modes: Modes, parts: dict[str, DiskMatrix], progress: Progress) -> Fields:
    """The mean and then the modes of each part. Their files replace those of the snapshots."""
    rows = 1 + len(modes.pod_eigenvalues)
    formed = {}
    for part, snapshots in parts.items():
        path = snapshots.path.with_name(f"modes-{part}")
        fields = DiskMatrix(path, rows, snapshots.shape, np.dtype(float)).create()
        is_whole = True
        for columns, block in modes.fields(snapshots):
            is_whole &= bool(np.abs(block[0]).max() < FILL_SIZE)
            fields.write(block, column=columns.start)
            if part == VELOCITY:
                progress("Forming the modes", columns.stop / fields.columns)
        snapshots.path.unlink()
        if is_whole:
            formed[part] = fields
        elif part == BOUNDARY:
            raise LyapdistError(
                "The velocity on the boundary is NaN or infinite at some times. Leave those out "
                "with start or stop, or save the snapshots without their boundary."
            )
    return Fields(formed[VELOCITY], formed.get(BOUNDARY), formed.get(PRESSURE))


def _use_of_pressure(source: SnapshotSource, fields: Fields, terms: Balance) -> str:
    if PRESSURE not in source.further_parts:
        return "none, so its term is dropped"
    name = source.assumptions["pressure"]
    if terms.has_pressure:
        return f"{name}, as the pressure over the density"
    if fields.pressure is None:
        return f"{name} is not used: it has gaps, or the model is homogeneous"
    return f"{name} is not used: as the pressure over the density, it does not lower the misfit"
