"""`Dataset.lyapdist.plot`."""

from functools import cached_property

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from lyapdist.analysis.plots import dynamics, sweeps
from lyapdist.analysis.plots.style import axes_or_new
from lyapdist.analysis.table import case_table, choose


class Plots:
    """Each plot draws on `ax`, or on a new figure, and returns the axes.

    `dataset` and `stabilizer` may be left out where the results have only one.
    """

    def __init__(self, results: xr.Dataset) -> None:
        self._results = results
        self._runs: dict[int | None, dynamics.Runs] = {}

    @cached_property
    def _table(self) -> pd.DataFrame:
        return case_table(self._results)

    def _rows(self, dataset: str | None, stabilizer: str | None) -> pd.DataFrame:
        rows = self._table
        rows = rows[rows["dataset"] == choose("dataset", dataset, rows["dataset"].unique())]
        names = rows["stabilizer"] if stabilizer else rows.loc[rows["rotates"], "stabilizer"]
        return rows[rows["stabilizer"] == choose("stabilizer", stabilizer, names.unique())]

    def _runs_of(self, case: int | None) -> dynamics.Runs:
        if case not in self._runs:
            self._runs = {case: dynamics.run_models(self._results, case)}
        return self._runs[case]

    def success_map(
        self,
        dataset: str | None = None,
        stabilizer: str | None = None,
        ax: Axes | None = None,
        max_center_ratio: float | None = None,
    ) -> Axes:
        """The share of starts that converge over (n, N), with the line N = 10n."""
        rows = self._rows(dataset, stabilizer)
        return sweeps.success_map(rows, max_center_ratio, axes_or_new(ax))

    def xi_map(
        self, dataset: str | None = None, stabilizer: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The best ξ over (n, N), with the line N = 10n."""
        return sweeps.xi_map(self._rows(dataset, stabilizer), axes_or_new(ax))

    def minimum_basis(self, minimum: xr.DataArray | None = None, ax: Axes | None = None) -> Axes:
        """A `minimum_basis` against n. Open triangles are bounds, not measurements."""
        minimum = self._results.lyapdist.minimum_basis() if minimum is None else minimum
        return sweeps.minimum_basis(minimum, axes_or_new(ax))

    def xi_curves(
        self, dataset: str | None = None, stabilizer: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The best ξ against N/n, a curve for each n."""
        return sweeps.xi_curves(self._rows(dataset, stabilizer), axes_or_new(ax))

    def histories(self, ax: Axes | None = None, limit: int = 60) -> Axes:
        """The residual at each iteration, for at most `limit` evenly spread solves."""
        return sweeps.histories(self._results, self._table, limit, axes_or_new(ax))

    def tke(self, case: int | None = None, ax: Axes | None = None) -> Axes:
        """The TKE over time of a case's model, of the plain POD model and of the data."""
        return dynamics.tke(self._runs_of(case), axes_or_new(ax))

    def first_mode(self, case: int | None = None, ax: Axes | None = None) -> Axes:
        """The first coefficient a₁ over time, for the same three."""
        return dynamics.first_mode(self._runs_of(case), axes_or_new(ax))

    def spectrum(self, case: int | None = None, ax: Axes | None = None) -> Axes:
        """The power spectral density of a₁, for the same three."""
        return dynamics.spectrum(self._runs_of(case), axes_or_new(ax))
