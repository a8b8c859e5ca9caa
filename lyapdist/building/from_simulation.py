"""From a simulation of a built-in flow to its model."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist.building.assembly import assemble, decompose
from lyapdist.building.checks import NO_FIT
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import FlowRecipe, Schedule, schedule_for
from lyapdist.flows.simulation import Simulation, make_solver, record_further
from lyapdist.flows.solver import rotational_sums, rotational_system
from lyapdist.galerkin.audit import measure_fit
from lyapdist.galerkin.model import FlowModel
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.stages import Progress, Stages, blocks

_NOISE = (
    "The model misses most of the data's time derivative, since it leaves out the random force at "
    "the inlet. Raise reynolds until vortices outgrow that noise."
)


def build_flow_model(
    recipe: FlowRecipe,
    folder: Path,
    progress: Progress,
    start_stages: Callable[[], AbstractContextManager[Stages]],
) -> FlowModel:
    """Simulate in `folder`, or go on with what is there. Then decompose and project in stages."""
    flow = FLOWS[recipe.flow]
    schedule = schedule_for(recipe)
    simulation = Simulation(schedule, folder)
    simulation.run(progress)
    facts, warnings = simulation.report()
    solver = simulation.solver
    snapshots = simulation.snapshots
    lattice = None
    if recipe.averaged_axes:
        lattice = solver.lattice()
        lattice = replace(lattice, axes={name: lattice.axes[name] for name in recipe.averaged_axes})
    with start_stages() as stages:
        basis, fields = decompose(snapshots, recipe, stages, lattice=lattice)
        resolution = schedule.main.resolution
        # Each task takes every so-manyth patch. With more tasks, most would find none.
        count = len(blocks(resolution, fields.rows**3 * flow.points(resolution) / resolution))
        shares = [slice(first, None, count) for first in range(count)]
        sums = stages.sum("Projecting", partial(_project, schedule, fields), shares)
    rows = fields.read()

    metadata: dict[str, Any] = {"simulation": facts}
    parts = {}
    if recipe.spatial_modes:
        axes = [np.linspace(*axis) for axis in flow.plotting_axes]
        at_rest = solver.velocity(0 * rows[:1], *axes)
        parts["spatial_modes"] = solver.velocity(rows[1:], *axes) - at_rest
        parts["mean_flow"] = solver.velocity(rows[:1], *axes)[0]
        metadata["grid"] = {name: axis.tolist() for name, axis in zip("xyz", axes, strict=False)}
    system = rotational_system(*sums)
    times = np.arange(recipe.n_samples or snapshots.rows, dtype=float) * schedule.spacing
    recorded = times[: snapshots.rows]
    model = assemble(recipe, system, basis, recorded, metadata, [], warnings, **parts)
    metadata = dict(model.metadata)
    # The equations are the solver's own, so only its random force can be missing from them.
    if flow.has_noise and metadata["rhs_misfit"] > NO_FIT and metadata["captured_energy"] > 0.95:
        fit = measure_fit(model)
        metadata["faults"] = [_NOISE] if fit and fit.resolved[0] else []
    if further := len(times) - snapshots.rows:
        modes = f"{recipe.basis}{recipe.modes}{''.join(recipe.averaged_axes)}"
        path = folder / f"record-{modes}-{further}.f64"
        coefficients, tke, rewinds = record_further(simulation, rows, further, path, progress)
        facts["rewinds"] += rewinds
        metadata["held_out_energy"] = float(np.sum(coefficients**2) / (2 * tke.sum()))
        coefficients = np.vstack([basis.coefficients, coefficients])
        model = replace(model, coefficients=coefficients, times=times, tke=np.r_[basis.tke, tke])
    return replace(model, metadata=metadata)


def _project(schedule: Schedule, fields: DiskMatrix, share: slice) -> list[np.ndarray]:
    solver = make_solver(schedule, schedule.main)
    patches = solver.patches(fields.read(), share)
    return rotational_sums(patches, fields.rows, solver.viscosity)
