"""The steps that every build shares: choosing a basis, and making the model of its results."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lyapdist._version import __version__
from lyapdist.building.recipes import SnapshotOptions
from lyapdist.errors import LyapdistError
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.audit import LEADING_MODES
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.homogeneous import Lattice, homogeneous_pod
from lyapdist.projection.options import ModeOptions
from lyapdist.projection.pod import Modes, coefficients_of, dmd, form_fields, over_whole_record, pod
from lyapdist.projection.stages import Stages
from lyapdist.times import time_derivative

_DMD_RANK = 2  # the DMD works in this many POD modes for each mode that is kept


def decompose(
    snapshots: DiskMatrix,
    recipe: ModeOptions,
    stages: Stages,
    weights: Array | None = None,
    times: Callable[[], Array] | None = None,
    record: Callable[[DiskMatrix], tuple[Array, Array]] | None = None,
    weakest: float | None = None,
    lattice: Lattice | None = None,
) -> tuple[Modes, DiskMatrix]:
    """Find the modes that the recipe asks for, and write the fields of the mean and the modes.

    With `weakest`, the least energy of a mode over that of the first, there may be fewer. If
    `snapshots` are only some of a record, `record` gives its coefficients and TKE for such fields.
    `times` is called after it. Without `times`, the snapshots are evenly spaced. With a `lattice`,
    the statistics are averaged over the shifts along its axes.
    """

    def counted(eigenvalues: Array) -> int:
        found = len(eigenvalues)
        if found < recipe.modes and weakest is None:
            raise LyapdistError(
                f"The snapshots hold only {found} modes above their rounding error, not "
                f"{recipe.modes}. Set modes to {found} or fewer."
            )
        return min(found, recipe.modes)

    if lattice is not None:
        eigenvalues, angles, fields = homogeneous_pod(snapshots, recipe.modes, lattice, stages)
        counted(eigenvalues)
        data, tke = (
            record(fields) if record else coefficients_of(snapshots, fields, weights, stages)
        )
        return Modes(data, eigenvalues, tke, np.zeros(0), angles), fields
    is_dmd = recipe.basis == "dmd"
    wanted = recipe.modes * (_DMD_RANK if is_dmd else 1)
    modes = pod(snapshots, wanted, stages, weights, weakest or 0.0)
    count = counted(modes.pod_eigenvalues)
    if record is not None:
        fields, _ = form_fields(modes, snapshots, stages, "Forming the first modes")
        modes = over_whole_record(modes, *record(fields))
    if is_dmd:
        modes = dmd(modes, count, times() if times else None)
    return modes, form_fields(modes, snapshots, stages, "Forming the modes")[0]


def assemble(
    recipe: FlowRecipe | SnapshotOptions,
    system: GalerkinSystem,
    basis: Modes,
    times: Array,
    facts: dict[str, Any],
    faults: list[str],
    warnings: dict[str, str],
    **parts: Any,
) -> FlowModel:
    """Make the model, with its recipe, `facts`, `faults` and `warnings` (by kind) as metadata."""
    covariance = basis.coefficients.T @ basis.coefficients / len(times)
    states, rates = time_derivative(basis.coefficients, times)
    rates = rates[:, :LEADING_MODES]
    misfit = np.linalg.norm(system.rhs(states, LEADING_MODES) - rates) / np.linalg.norm(rates)
    return FlowModel(
        system,
        pod_eigenvalues=basis.pod_eigenvalues,
        coefficients=basis.coefficients,
        times=times,
        reynolds=recipe.reynolds,
        tke=basis.tke,
        covariance=covariance if recipe.basis == "dmd" else None,
        shift_angles=basis.shift_angles,
        metadata={
            "recipe": recipe.as_table(),
            "built_by": f"lyapdist {__version__}",
            "captured_energy": float(covariance.trace() / (2 * basis.tke.mean())),
            "rhs_misfit": float(misfit),
            **facts,
            "warnings": list(warnings.values()),
            "warning_kinds": list(warnings),
            **({"faults": faults} if faults else {}),
        },
        **parts,
    )
