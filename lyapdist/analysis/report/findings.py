"""The analyses that a report shows, each computed once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from lyapdist.analysis import existence, origins, recommendation, thresholds
from lyapdist.analysis.comparison import read_with
from lyapdist.analysis.table import CURVE, case_table, method_of, plain_table
from lyapdist.blending.family import can_blend
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.audit import audit_once
from lyapdist.galerkin.inertia import QUICK_DATASETS, BasisBound, quick_bounds, required_basis
from lyapdist.simulation.scores import BUILT_IN_SCORES
from lyapdist.store.commit import stored_stabilizers

SCORE_TITLES = {
    "xi": "ξ",
    "tke_error": "Error of the mean TKE",
    "tke_fluctuation_error": "Error of the TKE's fluctuation",
    "covariance_error": "Covariance error",
    "spectrum_error": "Spectrum error",
    "third_moment_error": "Third-moment error",
    "forecast_time": "Forecast time",
    "forecast_horizon": "Forecast horizon",
    "forecast_skill": "Forecast skill",
}
# What a report never looks at, and so need not hold in memory.
UNUSED = (
    *("energy_ratio", "residual", "iterations", "optimality", "seconds", "history", "bounded"),
    *("tke_std", "tke_min", "tke_max", "tke_mean_ci", "tke_reference", "tke_pod", "energy_drift"),
    *("tke_distribution_error", "tke_distribution_error_floor", "blowup_time"),
    "forecast_coverage",
    *("tke_series", "series_interval", "spectrum", "frequency_step"),
    *("reynolds", "basis_ratio", "score_set", "solve_seconds", "reused_store", "reused_case"),
)


@dataclass
class DatasetFacts:
    """What a dataset's model says of itself, with its `required` and its `least` N by n."""

    warnings: list[str]
    required: Mapping[int, int | None] = field(default_factory=dict)
    lacks_coefficients: bool = False
    least: Mapping[int, BasisBound] = field(default_factory=dict)
    can_blend: bool = False


class Findings:
    """`table` has the rows that gave a result, and `datasets` keeps those of a flow together."""

    def __init__(self, results: xr.Dataset) -> None:
        self.results = results
        self.all_rows = plain_table(results)
        sizes = self.all_rows.groupby("dataset", sort=False)["n_modes"].unique()
        # Rows come in the order in which builds ended, which mixes the flows.
        flows = pd.factorize(sizes.index.map(lambda name: origins.flow_of(results, name)))[0]
        sizes = sizes.iloc[flows.argsort(kind="stable")]
        self.datasets = {
            name: _facts(results, name, list(n), with_bounds=index < QUICK_DATASETS)
            for index, (name, n) in enumerate(sizes.items())
        }
        self.predicted = existence.predicted_basis(
            {name: facts.required for name, facts in self.datasets.items()}
        )
        own = [name for name in origins.record(results, "scores") if name not in BUILT_IN_SCORES]
        self.scores = [
            name
            for name in [*SCORE_TITLES, *own]
            if name in self.all_rows and self.all_rows[name].notna().any()
        ]
        if "forecast_horizon" in self.scores and "forecast_time" in self.scores:
            self.scores.remove("forecast_time")  # it measures the same, less precisely
        used = ["xi", "center_ratio", "inertia_margin", *read_with(self.scores)]
        self.table = table = case_table(results, used=used)
        by_case = table.groupby("stabilizer")["case"].min().sort_values()
        rotates = table.groupby("stabilizer")["_rotates"].any()
        self.stabilizers: list[str] = list(by_case.index)
        self.rotating = [name for name in self.stabilizers if rotates[name]]
        # Only a stabilizer that was tried with several N for one n can tell what N it needs.
        most = table.groupby(CURVE)["n_basis"].nunique().groupby("stabilizer").max()
        self.varied = [name for name in self.rotating if most[name] > 1]
        stored = stored_stabilizers(results.attrs)
        about = {name: stored.get(method_of(name)) for name in self.rotating}
        # One whose rotation is an option is stable without it, and so needs no particular N.
        optional = [name for name, one in about.items() if one and one.rotates_if]
        self.needing = [name for name in self.varied if name not in optional]
        # The inertia predicts the N of models that conserve V, and of no others.
        self.foretold = [name for name, one in about.items() if one is None or one.conservative]
        self.minima = {
            criterion: thresholds.minimum_basis(results, criterion).sel(stabilizer=self.varied)
            for criterion in thresholds.CRITERIA
            if criterion != "statistics" or set(thresholds.TOLERANCES) <= set(self.all_rows)
        }
        self.errors = [name for name in self.scores if name != "xi"]
        self.choices = recommendation.recommend(results).sel(dataset=list(self.datasets))


def _facts(results: xr.Dataset, dataset: str, sizes: list[int], with_bounds: bool) -> DatasetFacts:
    try:
        model = origins.flow_model(results, dataset)
    except LyapdistError as error:
        return DatasetFacts([f"Its model could not be read, so it is not checked here. {error}"])
    found = [*model.faults, *model.metadata.get("warnings", []), *audit_once(model).warnings]
    if model.second_moments is None:
        found.append(
            "It has neither POD eigenvalues nor coefficients, so nothing says how large the flow's "
            'fluctuations are. "Near the mean" is then a weak condition.'
        )
    required = required_basis(model, sizes) if model.has_equations else {}
    return DatasetFacts(
        warnings=list(dict.fromkeys(found)),
        required=required,
        lacks_coefficients=model.coefficients is None,
        least=quick_bounds(model, sizes) if with_bounds and required else {},
        can_blend=can_blend(model),
    )


def entries(found: xr.Dataset) -> list[dict[str, Any]]:
    """Each point of a small Dataset as a dict of its coordinates and values."""
    return found.to_dataframe().reset_index().to_dict("records")
