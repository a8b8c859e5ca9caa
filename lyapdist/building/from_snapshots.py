"""From users' velocity snapshots to a model, in bounded memory."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from lyapdist.building import checks
from lyapdist.building.assembly import assemble, decompose
from lyapdist.building.recipes import SnapshotOptions
from lyapdist.building.sources import Reader, write_force
from lyapdist.building.working_copy import WorkingCopy, copy_snapshots, copy_warnings
from lyapdist.errors import LyapdistError, exceeds
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.audit import LEADING_MODES
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel, energy_defect
from lyapdist.galerkin.system import DEFECT_WARNING
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.homogeneous import homogeneity_faults, lattice_of
from lyapdist.projection.options import MAX_SNAPSHOTS, MIN_SNAPSHOTS
from lyapdist.projection.pod import Modes, coefficients_of, even_pairs, form_fields, spread_rows
from lyapdist.projection.spaces.mesh import MeshSpace
from lyapdist.projection.spaces.space import Indices, Space
from lyapdist.projection.stages import Stages
from lyapdist.projection.sums import Fields, project, whole_terms
from lyapdist.readers.source import BOUNDARY, PRESSURE, VELOCITY, SnapshotSource
from lyapdist.times import time_derivative

_MAX_SPATIAL_BYTES = 2**30
_SNAPSHOTS_OF_A_LONG_RECORD = 2000
# Of the first mode's energy. A mesh does not resolve weaker modes, which are its solver's noise.
_WEAKEST_ON_A_MESH = 1e-5
_PIECE = 256  # snapshots of a long record that one task projects
_WHOLE_SNAPSHOTS = 24  # that check the equations
_CROSSING = 0.1  # of the fluctuations' rms, through one side of a grid


def build_snapshot_model(reader: Reader, stages: Stages) -> FlowModel:
    """Read, decompose, project and check. The model carries its faults, and is not refused."""
    source, options = reader.source, reader.options
    viscosity, viscosity_from = viscosity_of(source, options)
    subset = checked_subset(source, options)
    force = None
    if options.force is not None:
        force = write_force(reader, options.force, stages.matrix("force", 2, source.space.shape))
    # The pressure is not averaged over shifts, so it would spoil a homogeneous model's symmetry.
    read = partial(copy_snapshots, reader, subset, stages, whole=not options.homogeneous)
    copy = stages.here("Copying", read)
    snapshots = copy.parts[VELOCITY]
    if snapshots.rows < MIN_SNAPSHOTS:
        marks = source.assumptions.get("valid vectors")
        check = f"the marks (valid: {marks})" if marks else "the file's fill value"
        raise LyapdistError(
            f"Only {snapshots.rows} of the snapshots hold a flow. In the others the velocity is "
            f"NaN everywhere, or uniform as in a steady stream. Check {check}."
        )
    space = source.space.around(copy.solid)
    lattice = lattice_of(space, options.homogeneous) if options.homogeneous else None
    written, filled = copy.written, copy.filled

    def record(fields: DiskMatrix) -> tuple[Array, Array]:
        nonlocal written, filled
        every = np.arange(len(source.times))
        pieces = np.array_split(every, -(-len(every) // _PIECE))
        task = partial(_project_piece, reader, fields, space.weights, copy.solid)
        results = stages.map("Projecting the whole record", task, pieces)
        coefficients, tke, written, filled = map(np.concatenate, zip(*results, strict=True))
        return coefficients, tke

    is_mesh = isinstance(space, MeshSpace)
    weakest = _WEAKEST_ON_A_MESH if is_mesh else 0.0
    modes, velocity = decompose(
        snapshots,
        options,
        stages,
        space.weights,
        times=lambda: source.times[written],
        record=record if len(subset) < len(source.times) else None,
        weakest=None if options.has_modes else weakest,
        lattice=lattice,
    )
    boundary, pressure = (_formed(part, modes, copy, stages) for part in (BOUNDARY, PRESSURE))
    fields = Fields(velocity, boundary, pressure, force)
    times = source.times[written]
    projection = project(fields, space, stages)

    states, rates = time_derivative(modes.coefficients, times)
    rates = rates[:, :LEADING_MODES]
    terms = checks.model_terms(projection, states)
    fit = checks.balance(terms, rates, viscosity)
    system = checks.balanced_system(projection, fit, viscosity)
    defect = energy_defect(FlowModel(system, modes.pod_eigenvalues))
    if system.energy_defect and not defect:  # Q is nothing but rounding
        system = replace(system, quadratic=0 * system.quadratic)
    parts, facts = _spatial_parts(velocity, space) if options.spatial_modes else ({}, {})

    assumptions = source.assumptions | {
        "viscosity": f"{viscosity:g}, {viscosity_from}",
        "pressure": _use_of_pressure(source, fields, fit),
    }

    def of_whole() -> tuple[checks.Terms, Array]:
        places = time_derivative(written[:, None].astype(float), times)[0][:, 0]
        _, timed, rows = np.intersect1d(places, copy.written, return_indices=True)
        some = spread_rows(len(rows), _WHOLE_SNAPSHOTS)
        whole = Fields(snapshots, copy.parts.get(BOUNDARY), pressure and copy.parts[PRESSURE])
        return whole_terms(whole, rows[some], fields, projection, stages), rates[timed[some]]

    misfit, faults, warnings = math.inf, list[str](), dict[str, str]()
    bare = FlowModel(system, coefficients=modes.coefficients, times=times)
    if len(resolved := checks.resolved_modes(bare, fit)):
        misfit, faults, warnings = checks.judge_equations(
            terms, rates, of_whole, resolved, viscosity, is_mesh
        )
        facts["unexplained_misfit"] = misfit
    else:
        assumptions["equations"] = "not checked, since the snapshots give no time derivative"

    variances = modes.coefficients.var(axis=0)
    divergence, of_mean = checks.divergences(projection, variances)
    # A cause that is known explains the misfit.
    missing = [*source.faults, *checks.forcing_faults(fields, source.imposed, variances)]
    faults = missing or [*checks.divergence_faults(divergence, of_mean, misfit), *faults]
    if lattice is not None:
        faults += stages.call("Checking shifts", partial(homogeneity_faults, snapshots, lattice))
    masked = float(space.weights[copy.solid].sum() / space.weights.sum())
    if masked:
        assumptions["solid body"] = f"the {masked:.1%} of the domain that is NaN at all times"
    # On a mesh, only fluctuations that cross the boundary give Q a defect.
    crossing = variances @ projection.squares[2, 1:] * space.weights.sum() / variances.sum()
    facts |= {
        "viscosity": viscosity,
        "assumptions": assumptions,
        "divergence": divergence,
        "mean_divergence": of_mean,
        "energy_defect": defect,
        "outflow": defect > DEFECT_WARNING and (is_mesh or bool(crossing > _CROSSING**2)),
        "masked_share": masked,
        "filled_share": float(filled.mean()),
        "best_viscosity": fit.best_viscosity,
    }
    if "upwinding" in terms:
        facts["upwinding"] = fit.upwinding
    warnings = copy_warnings(reader, written, filled) | warnings
    return assemble(options, system, modes, times, facts, faults, warnings, **parts)


def _project_piece(
    reader: Reader, fields: DiskMatrix, weights: Array, solid: Indices, piece: Indices
) -> tuple[Array, Array, Indices, Array]:
    """Return the coefficients and the TKE of a `piece`, and its `written` and `filled`."""
    with TemporaryDirectory(dir=fields.path.parent) as folder:
        stages = Stages(Path(folder))
        copy = copy_snapshots(reader, piece, stages, False, solid)
        data = np.zeros((0, fields.rows - 1)), np.zeros(0)
        if len(copy.written):
            data = coefficients_of(copy.parts[VELOCITY], fields, weights, stages)
    return *data, copy.written, copy.filled


def _spatial_parts(velocity: DiskMatrix, space: Space) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what a model keeps to draw its fields: its parts, and its metadata."""
    values = velocity.read().reshape(velocity.rows, *velocity.shape)
    weights = space.weights.reshape(velocity.shape[1:])
    parts = {"mean_flow": values[0], "spatial_modes": values[1:], "spatial_weights": weights}
    if isinstance(geometry := space.geometry(), Mesh):
        return parts | {"mesh": geometry}, {}
    grid = {name: points.tolist() for name, points in (geometry or {}).items()}
    return parts, {"grid": grid} if grid else {}


def viscosity_of(source: SnapshotSource, options: SnapshotOptions) -> tuple[float, str]:
    """Return the viscosity, and where it is from."""
    if options.viscosity:
        return options.viscosity, "from the option viscosity"
    if source.viscosity:
        return source.viscosity, source.assumptions["viscosity"]
    if options.reynolds is None:
        raise LyapdistError(
            "Give viscosity in the units of the snapshots, or reynolds if it is 1 / viscosity."
        )
    return 1 / options.reynolds, "as 1 / reynolds"


def checked_subset(source: SnapshotSource, options: SnapshotOptions) -> Indices:
    """Choose the snapshots that the modes come from, and refuse options that cannot work."""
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


def _formed(part: str, modes: Modes, copy: WorkingCopy, stages: Stages) -> DiskMatrix | None:
    """Form the modes' values on the boundary or their pressure, if the snapshots have them."""
    if part not in copy.parts:
        return None
    fields, is_whole = form_fields(modes, copy.parts[part], stages, f"Forming the modes' {part}")
    if part == BOUNDARY and not is_whole:
        raise LyapdistError(
            "The velocity on the boundary is NaN or infinite at some times. Leave those out "
            "with start or stop, or save the snapshots without their boundary."
        )
    return fields if is_whole else None


def _use_of_pressure(source: SnapshotSource, fields: Fields, fit: checks.Balance) -> str:
    if PRESSURE not in source.further_parts:
        return "none, so its term is dropped"
    name = source.assumptions["pressure"]
    if fit.has_pressure:
        return f"{name}, as the pressure over the density"
    if fields.pressure is None:
        return f"{name} is not used: it has gaps, or the model is homogeneous"
    return f"{name} is not used: as the pressure over the density, it does not lower the misfit"
