"""From a simulation of a built-in flow to its model."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lyapdist.building.assembly import assemble, decompose
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import FlowRecipe, schedule_for
from lyapdist.flows.simulation import Simulation, record_further
from lyapdist.flows.solver import Homogeneous, Patch, project_rotational
from lyapdist.galerkin.model import FlowModel
from lyapdist.projection.stages import Progress, silent


def build_flow_model(recipe: FlowRecipe, folder: Path, progress: Progress = silent) -> FlowModel:
    """Simulate in `folder`, or go on with what is there, then decompose and project."""
    simulation = Simulation(schedule_for(recipe), folder)
    simulation.run(progress)
    facts, warnings = simulation.report()
    solver = simulation.solver
    snapshots = simulation.snapshots
    lattice = None
    if recipe.averaged_axes and isinstance(solver, Homogeneous):
        lattice = solver.lattice().along(recipe.averaged_axes)
    basis = decompose(snapshots, recipe, progress, lattice=lattice)
    rows = np.hstack([block for _, block in basis.fields(snapshots)])

    def patches() -> Iterator[Patch]:
        covered = 0.0
        for patch in solver.patches(rows):
            yield patch
            covered += patch.weights.sum()
            progress("Projecting", min(1.0, round(float(covered / solver.volume), 9)))

    system = project_rotational(patches(), len(rows), solver.viscosity)
    metadata: dict[str, object] = {"simulation": facts}
    spatial_modes = mean_flow = None
    if recipe.spatial_modes:
        axes = [np.linspace(*axis) for axis in FLOWS[recipe.flow].plotting_axes]
        spatial_modes = solver.velocity(rows[1:], *axes) - solver.velocity(0 * rows[:1], *axes)
        mean_flow = solver.velocity(rows[:1], *axes)[0]
        metadata["grid"] = {name: axis.tolist() for name, axis in zip("xyz", axes, strict=False)}
    model = assemble(
        recipe,
        system,
        basis,
        simulation.times,
        spatial_modes,
        metadata,
        warnings,
        mean_flow,
        misfit_advice=FLOWS[recipe.flow].misfit_advice,
    )
    if further := (recipe.n_samples or snapshots.rows) - snapshots.rows:
        modes = f"{recipe.basis}{recipe.modes}{''.join(recipe.averaged_axes)}"
        path = folder / f"record-{modes}-{further}.f64"
        coefficients, tke, rewinds = record_further(simulation, rows, further, path, progress)
        facts = {**facts, "rewinds": facts["rewinds"] + rewinds}
        held_out = float(np.sum(coefficients**2) / (2 * tke.sum()))
        model = replace(
            model,
            coefficients=np.vstack([basis.coefficients, coefficients]),
            times=np.arange(snapshots.rows + further, dtype=float) * simulation.schedule.spacing,
            tke=np.concatenate([basis.tke, tke]),
            metadata={**model.metadata, "simulation": facts, "held_out_energy": held_out},
        )
    return model
