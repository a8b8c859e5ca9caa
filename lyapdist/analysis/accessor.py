"""`Dataset.lyapdist`: each analysis as a method, with its function's arguments and docstring."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from lyapdist.analysis import comparison, existence, origins, rows, selection, thresholds
from lyapdist.analysis.methods import method
from lyapdist.analysis.recommendation import recommend
from lyapdist.analysis.table import case_table, distinct_rows, plain_table, single_values, to_csv

if TYPE_CHECKING:
    from lyapdist.analysis.plots import Plots


class Results:
    """Analyses of a study's results, or of any selection of their rows, as `ds.lyapdist`.

    Cases that raised, crashed or timed out are left out, and cases that share a solve count once.
    Where an option was swept, the `stabilizer` dimension has one label for each of its values,
    such as "max_xi (mu=3)". A variable `x` comes with its 95% interval as `x_low` and `x_high`.
    """

    def __init__(self, results: xr.Dataset) -> None:
        self._results = results

    select = method(selection.select)
    grid = method(selection.grid)
    table = method(single_values)
    distinct = method(distinct_rows)
    to_csv = method(to_csv)

    convergence = method(existence.convergence, case_table)
    inertia_skill = method(existence.inertia_skill, case_table)
    required_basis = method(existence.required_basis)
    minimum_basis = method(thresholds.minimum_basis)
    fit_laws = method(thresholds.fit_laws)
    reynolds_trend = method(thresholds.reynolds_trend)
    solution_spread = method(existence.solution_spread)

    compare = method(comparison.compare, case_table)
    compare_along = method(comparison.compare_along)
    recommend = method(recommend)
    flow_model = method(origins.flow_model)
    reduced_model = method(rows.reduced_model)

    def cross_validate(self, n_modes: int, **options: Any) -> xr.Dataset:
        """Predict each inner Reynolds number from the others, as `lyapdist.cross_validate` does.

        It takes the datasets that have spatial modes. They must share one grid or mesh, and differ
        in their Reynolds numbers, so select those first. The `options` are those of `interpolate`.
        """
        from lyapdist.blending.family import only_family
        from lyapdist.blending.validation import cross_validate

        names = plain_table(self._results)["dataset"].unique()
        models = only_family((name, self.flow_model(name)) for name in names)
        return cross_validate(models, n_modes, **options)

    @property
    def plot(self) -> "Plots":
        """Figures, each of which takes and returns matplotlib axes."""
        from lyapdist.analysis.plots import Plots

        return Plots(self._results)
