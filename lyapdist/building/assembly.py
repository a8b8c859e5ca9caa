"""The steps that every build shares: choosing a basis, and recording how good the model is."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lyapdist._version import __version__
from lyapdist.building.recipes import SnapshotOptions
from lyapdist.errors import LyapdistError
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.galerkin.audit import rhs_misfit
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.dmd import dmd
from lyapdist.projection.homogeneous import WaveModes, homogeneous_pod
from lyapdist.projection.lattice import Lattice
from lyapdist.projection.options import ModeOptions
from lyapdist.projection.pod import Modes, over_whole_record, pod
from lyapdist.projection.stages import Progress

_DMD_RANK = 2  # the DMD works in this many POD modes for each mode that is kept
_MISFIT_WARNING = 0.25


def decompose(
    snapshots: DiskMatrix,
    recipe: ModeOptions,
    progress: Progress,
    weights: np.ndarray | None = None,
    times: Callable[[], np.ndarray] | None = None,
    record: Iterable[DiskMatrix] | None = None,
    weakest: float | None = None,
    lattice: Lattice | None = None,
) -> Modes:
    """The modes that the recipe asks for, or with `weakest` at most as many.

    `weakest` is the least energy of a mode, over that of the first. If `snapshots` are only some
    of a `record`, that gives the coefficients, a part at a time. `times` is called once it has
    been read. Without `times`, the snapshots are evenly spaced. With a `lattice`, the statistics
    are averaged over the shifts along its axes.
    """

    def counted(modes: Modes) -> int:
        found = len(modes.pod_eigenvalues)
        if found < recipe.modes and weakest is None:
            raise LyapdistError(
                f"The snapshots hold only {found} modes above their rounding error, not "
                f"{recipe.modes}. Set modes to {found} or fewer."
            )
        return min(found, recipe.modes)

    if lattice is not None:
        waves = homogeneous_pod(snapshots, recipe.modes, lattice, progress)
        counted(waves)
        return waves.over(record or [snapshots])
    is_dmd = recipe.basis == "dmd"
    wanted = recipe.modes * (_DMD_RANK if is_dmd else 1)
    modes = pod(snapshots, wanted, weights, progress, weakest or 0.0)
    count = counted(modes)
    if record is not None:
        modes = over_whole_record(modes, snapshots, record, weights)
    return dmd(modes, count, times() if times else None) if is_dmd else modes


def assemble(
    recipe: FlowRecipe | SnapshotOptions,
    system: GalerkinSystem,
    basis: Modes,
    times: np.ndarray,
    spatial_modes: np.ndarray | None,
    metadata: dict[str, Any],
    warnings: list[str],
    mean_flow: np.ndarray | None = None,
    mesh: Mesh | None = None,
    misfit_advice: str = "",
) -> FlowModel:
    """The model, with its recipe, its checks and its warnings in the metadata."""
    covariance = basis.coefficients.T @ basis.coefficients / len(times)
    captured = float(covariance.trace() / (2 * basis.tke.mean()))
    misfit = rhs_misfit(system, basis.coefficients, times)
    if misfit > _MISFIT_WARNING:
        causes = f"Use more modes, or snapshots that are closer in time{misfit_advice}"
        warnings = [
            *warnings,
            f"The model's right-hand side misses the data's time derivative by {misfit:.0%}, with "
            f"{captured:.0%} of the fluctuation energy in its modes. {causes}.",
        ]
    return FlowModel(
        system,
        pod_eigenvalues=basis.pod_eigenvalues,
        coefficients=basis.coefficients,
        times=times,
        reynolds=recipe.reynolds,
        tke=basis.tke,
        covariance=covariance if recipe.basis == "dmd" else None,
        spatial_modes=spatial_modes,
        mean_flow=mean_flow,
        mesh=mesh,
        shift_angles=basis.shift_angles if isinstance(basis, WaveModes) else None,
        metadata={
            "recipe": recipe.as_table(),
            "built_by": f"lyapdist {__version__}",
            "captured_energy": captured,
            "rhs_misfit": misfit,
            **metadata,
            "warnings": warnings,
        },
    )
