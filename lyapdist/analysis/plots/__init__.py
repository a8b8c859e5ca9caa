"""`Dataset.lyapdist.plot`."""

from functools import cached_property

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from lyapdist.analysis.plots import dynamics, sweeps
from lyapdist.analysis.plots.style import axes_or_new
from lyapdist.analysis.table import case_table, choose
from lyapdist.validation import whole_number


class Plots:
    """Figures of a study's results, as `ds.lyapdist.plot`.

    Each method draws on the matplotlib axes `ax`, or on a new figure, and returns the axes. A
    stabilizer has the same colour in every figure. Legends stand below the axes, so give your own
    figures `layout="constrained"`. All maps of one set of results share their axes and colour
    scale. `dataset`, `stabilizer` and `case` may be left out where the results have only one.
    """

    def __init__(self, results: xr.Dataset) -> None:
        self._results = results
        self._reruns: dict[int | None, dynamics.Rerun] = {}

    @cached_property
    def _table(self) -> pd.DataFrame:
        return case_table(self._results)

    def _rows(self, dataset: str | None, stabilizer: str | None) -> pd.DataFrame:
        rows = self._table
        rows = rows[rows["dataset"] == choose("dataset", dataset, rows["dataset"].unique())]
        names = rows["stabilizer"] if stabilizer else rows.loc[rows["_rotates"], "stabilizer"]
        return rows[rows["stabilizer"] == choose("stabilizer", stabilizer, names.unique())]

    def _scales(self, rows: pd.DataFrame) -> sweeps.MapScales:
        """From the rows whose maps may stand beside those of `rows`."""
        return sweeps.MapScales(
            self._table[self._table["_rotates"].isin(rows["_rotates"].unique())]
        )

    def _rerun(self, case: int | None) -> dynamics.Rerun:
        if case not in self._reruns:
            self._reruns = {case: dynamics.rerun(self._results, case)}
        return self._reruns[case]

    def success_map(
        self,
        dataset: str | None = None,
        stabilizer: str | None = None,
        ax: Axes | None = None,
        max_center_ratio: float | None = None,
    ) -> Axes:
        """Map the share of starts that converge over n and N, with the line N = 10n.

        Parameters
        ----------
        dataset, stabilizer
            Whose cases to draw.
        ax
            Where to draw.
        max_center_ratio
            If given, a solution counts only if its `center_ratio` is at most this.
        """
        rows = self._rows(dataset, stabilizer)
        return sweeps.success_map(rows, self._scales(rows), max_center_ratio, axes_or_new(ax))

    def xi_map(
        self, dataset: str | None = None, stabilizer: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Map the best ξ of any start over n and N, with the line N = 10n.

        Parameters
        ----------
        dataset, stabilizer
            Whose cases to draw.
        ax
            Where to draw.
        """
        rows = self._rows(dataset, stabilizer)
        return sweeps.xi_map(rows, self._scales(rows), axes_or_new(ax))

    def minimum_basis(
        self, minimum: xr.DataArray | None = None, ax: Axes | None = None, predicted: bool = False
    ) -> Axes:
        """Plot the smallest sufficient N against n. Open triangles are bounds, not measurements.

        Parameters
        ----------
        minimum
            A result of `ds.lyapdist.minimum_basis`, or a selection from one. By default, the N at
            which a solution exists.
        ax
            Where to draw.
        predicted
            Add the N that each flow's inertia predicts, as a grey line.
        """
        accessor = self._results.lyapdist
        minimum = accessor.minimum_basis() if minimum is None else minimum
        required = accessor.required_basis() if predicted else None
        return sweeps.minimum_basis(minimum, required, axes_or_new(ax))

    def xi_curves(
        self, dataset: str | None = None, stabilizer: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the best ξ against N/n, with a curve for each n.

        Parameters
        ----------
        dataset, stabilizer
            Whose cases to draw.
        ax
            Where to draw.
        """
        return sweeps.xi_curves(self._rows(dataset, stabilizer), axes_or_new(ax))

    def histories(self, ax: Axes | None = None, limit: int = 60) -> Axes:
        """Plot the solvers' residual at each iteration.

        Parameters
        ----------
        ax
            Where to draw.
        limit
            The most solves to draw. They are spread evenly over the results.
        """
        return sweeps.histories(self._results, self._table, limit, axes_or_new(ax))

    def tke(self, case: int | None = None, ax: Axes | None = None) -> Axes:
        """Plot a case's TKE over time, beside the plain POD model and the data.

        The line is the mean over the runs of the case's ensemble, whose average is the row's
        `tke_mean`. The band around it is the range of those runs.

        Parameters
        ----------
        case
            The number of the case, whose model is run again.
        ax
            Where to draw.
        """
        return dynamics.tke(self._rerun(case), axes_or_new(ax))

    def first_mode(self, case: int | None = None, ax: Axes | None = None) -> Axes:
        """Plot the coefficient a₁ of a typical run, beside POD and the data from the same start.

        Parameters
        ----------
        case
            The number of the case, whose model is run again.
        ax
            Where to draw.
        """
        return dynamics.first_mode(self._rerun(case), axes_or_new(ax))

    def spectrum(
        self, case: int | None = None, ax: Axes | None = None, mode: int | None = None
    ) -> Axes:
        """Plot a case's power spectrum, beside those of the plain POD model and the data.

        Parameters
        ----------
        case
            The number of the case, whose model is run again.
        ax
            Where to draw.
        mode
            One mode, counted from 1. By default the sum over all, as in `spectrum_error`.
        """
        again = self._rerun(case)
        if mode is not None:
            mode = whole_number("mode", mode, 1, again.ensemble.states.shape[-1])
        return dynamics.spectrum(again, mode, axes_or_new(ax))
