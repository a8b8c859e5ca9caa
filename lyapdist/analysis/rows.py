"""From one row back to its models."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lyapdist.analysis.origins import flow_model, record
from lyapdist.analysis.table import along_case
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.audit import audit_once
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import TERMS, ReducedModel, rebuild_reduced_model
from lyapdist.methods import get_stabilizer, stabilizer_names
from lyapdist.methods.stabilization import solve_faults
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.store.commit import stored_stabilizers
from lyapdist.store.schema import FAULTS, MODEL_TERMS, stored_settings

NO_CASE = -1  # where `recommend` has no model to offer


def require_arrays(results: xr.Dataset, *names: str) -> None:
    for name in names:
        if name not in results:
            raise LyapdistError(
                f"These results have no {name!r}. Keep it under [output] arrays in the spec, or "
                "repeat the case with lyapdist.stabilize."
            )


def select_row(results: xr.Dataset, case: int | None) -> xr.Dataset:
    """The row of a case number, or the only row."""
    if case == NO_CASE:
        raise LyapdistError("Case -1 means that no model is recommended. Its `reason` says why.")
    results = along_case(results)
    if case is None and results.sizes["case"] == 1:
        return results.isel(case=0)
    places = np.flatnonzero(results["case"].values == case)
    if not len(places):
        problem = "Say which case." if case is None else f"There is no case {case} here."
        raise LyapdistError(f"{problem} Give one of the numbers in the `case` coordinate.")
    if len(places) > 1:
        raise LyapdistError(
            f"Several rows have the number {case}. Select one, or join the stores with "
            "open_results([first, second]), which numbers them apart."
        )
    return results.isel(case=places[0])


def value(row: xr.Dataset, name: str) -> Any:
    return np.asarray(row[name].values).item()


def reduced_model(
    results: xr.Dataset, case: int | xr.DataArray | None = None, store: str | Path | None = None
) -> ReducedModel:
    """Rebuild the model of a case, with its flow, as `stabilize` gave it.

    Parameters
    ----------
    case
        The case's number, such as `recommend` gives. It may be left out if there is one row.
    store
        Where the store is now, if it has moved since it was opened.
    """
    if isinstance(case, xr.DataArray):
        if case.size != 1:
            raise LyapdistError(f"There are {case.size} cases. Select one, as with .sel().")
        case = int(case.item())
    row = select_row(results, case)
    require_arrays(row, *MODEL_TERMS)
    model = flow_model(row, value(row, "dataset"), store)
    status = value(row, "status")
    if status in FAULTS or not isinstance(status, str):
        raise LyapdistError(f"Case {value(row, 'case')} has no model: its status is {status}.")
    n, size = int(value(row, "n_modes")), int(value(row, "n_basis"))
    stored = row[[name for name in TERMS if name in row]].compute(scheduler="synchronous")
    lengths = {"basis_mode": size, "lead": None}
    corner = {dim: slice(lengths.get(str(dim), n)) for dim in stored.dims}
    terms = {str(name): term.values for name, term in stored.isel(corner).data_vars.items()}
    reduced = rebuild_reduced_model(model, terms, bool(value(row, "has_quadratic")))
    name = value(row, "stabilizer")
    tuned = [value(row, str(key)) for key in row.data_vars if str(key).startswith("tuned_")]
    fitted = get_stabilizer(name).tuned if name in stabilizer_names() else np.isfinite(tuned).any()
    return replace(reduced, faults=case_faults(row, model), is_fitted=bool(fitted))


def case_faults(row: xr.Dataset, model: FlowModel) -> tuple[str, ...]:
    """Say why a row is known to be bad. Stores before format 3 took any flow `model` unchecked."""
    about = record(row, "datasets").get(value(row, "dataset"), {})
    of_flow = [] if "faults" in about or model.faults else audit_once(model).faults
    name, n, status = (value(row, key) for key in ("stabilizer", "n_modes", "status"))
    return (*of_flow, *solve_faults(model, name, int(n), status, value(row, "center_ratio")))


def simulation_of(row: xr.Dataset) -> SimulationSettings:
    """The settings that the row was integrated with; the defaults if the study skipped that."""
    own = record(row, "stores").get("store" in row.variables and value(row, "store"), row.attrs)
    settings = stored_settings(own)[0] if "settings" in own else SimulationSettings()
    about = stored_stabilizers(row.attrs).get(value(row, "stabilizer"))
    alpha = float(value(row, "alpha")) if "alpha" in row.variables else math.nan
    if math.isnan(alpha):
        alpha = settings.alpha if about and about.conservative else 0.0  # type: ignore[assignment]
    scale = float(value(row, "energy_scale"))
    return replace(settings, duration=settings.duration or None, alpha=alpha, energy_scale=scale)
