"""`Dataset.lyapdist`. Each method imports its analysis when it is first used."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from lyapdist.analysis import origins, rows, selection
from lyapdist.analysis.table import CELL, along_case, case_table, distinct, plain_table
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.store.sufficiency import MAX_CENTER_RATIO

if TYPE_CHECKING:
    from lyapdist.analysis.plots import Plots

Names = str | Sequence[str]


@xr.register_dataset_accessor("lyapdist")
class Results:
    """Analyses of a study's results, or of any selection of their rows, as `ds.lyapdist`.

    Cases that raised, crashed or timed out are left out, and cases that share a solve count once.
    Where an option was swept, the `stabilizer` dimension has one label for each of its values,
    such as "max_xi (mu=3)". A variable `x` comes with its 95% interval as `x_low` and `x_high`.
    """

    def __init__(self, results: xr.Dataset) -> None:
        self._results = results

    def _table(self) -> pd.DataFrame:
        return case_table(self._results)

    def select(self, where: xr.DataArray | None = None, /, **values: Any) -> xr.Dataset:
        """Choose rows by their values, as in `select(stabilizer="paper", n_modes=[4, 6])`.

        Parameters
        ----------
        where : (case,) DataArray of bool, optional
            A further condition, such as `ds.xi > 0.9`.
        **values
            For any variable along `case`: one value, a list, or a slice with both ends included.
            A `basis_ratio` selects the N that it stands for in a spec, rounding included.

        Returns
        -------
        xarray.Dataset
            The rows, still along `case`. Their arrays are trimmed to the largest that they need.
        """
        return selection.select(self._results, where, values)

    def grid(self) -> xr.Dataset:
        """Rearrange the results with the study's axes as dimensions.

        Returns
        -------
        xarray.Dataset
            Over dataset, stabilizer, n_modes, N, perturbation, seed and each swept option. N is
            `basis_ratio` if the spec stated ratios, and else `n_basis`. Gaps are NaN, "" or false.
        """
        from lyapdist.analysis.unstacking import as_grid

        return as_grid(self._results)

    def table(self) -> pd.DataFrame:
        """Give the single values to pandas.

        Returns
        -------
        pandas.DataFrame
            One row a case, without the arrays.
        """
        return plain_table(self._results).drop(columns="_row").set_index("case").copy()

    def distinct(self) -> xr.Dataset:
        """Drop the rows that only repeat another's answer, such as a null model at each N.

        Returns
        -------
        xarray.Dataset
            One row for each solve, along `case`.
        """
        return along_case(self._results).isel(case=sorted(distinct(self._table())["_row"]))

    def convergence(
        self, by: Names = tuple(CELL), max_center_ratio: float | None = None
    ) -> xr.Dataset:
        """Count how many of the distinct starts converge.

        Parameters
        ----------
        by
            The variables that become dimensions. The others are pooled.
        max_center_ratio
            If given, a solution counts only if its `center_ratio` is at most this.

        Returns
        -------
        xarray.Dataset
            `converged`, `starts`, and their `share` with its Clopper–Pearson interval.
        """
        from lyapdist.analysis.existence import convergence

        return convergence(self._table(), by, max_center_ratio)

    def minimum_basis(
        self,
        criterion: str | xr.DataArray = "exists",
        *,
        max_center_ratio: float | None = None,
        level: float | None = None,
        share_of_best: float | None = None,
        tolerance: float | Mapping[str, float] | None = None,
        share_of_starts: float | None = None,
    ) -> xr.DataArray:
        """Find the smallest N that suffices, for each dataset, stabilizer and n.

        Parameters
        ----------
        criterion : str, or (case,) DataArray of bool
            What a start must do. "exists": converge near the flow's mean. "xi": converge with a
            high ξ. "statistics": converge with small errors. Or any condition of your own, such as
            `ds.forecast_time > 2`, which is taken as it is.
        max_center_ratio
            The largest `center_ratio` that counts: 0.3 for "exists", and else no bound.
        level, share_of_best
            For "xi": the ξ to reach (0.9), or a share of the best ξ at that n.
        tolerance
            For "statistics": one limit for the errors of TKE, covariance and spectrum, or a limit
            for each variable that you name.
        share_of_starts
            The share of the starts that must pass: half for "statistics", and else any one.

        Returns
        -------
        (dataset, stabilizer, n_modes) DataArray
            N, or NaN unless the coordinate `outcome` is "measured". The other outcomes are
            "not_reached", "at_smallest", "still_rising", "no_data" and "not_applicable". The
            coordinates `last_insufficient` and `first_sufficient` bracket the threshold.
        """
        from lyapdist.analysis.thresholds import minimum_basis

        table = self._table()
        judge: str | pd.Series
        if isinstance(criterion, str):
            judge = criterion
        else:
            truth = selection.truth_of_rows(along_case(self._results), criterion)
            judge = pd.Series(
                truth[table["_row"]], table.index, name=getattr(criterion, "name", None)
            )
        arguments = (max_center_ratio, level, share_of_best, tolerance, share_of_starts)
        return minimum_basis(table, judge, *arguments)

    def required_basis(self, shift: float = 0.0) -> xr.DataArray:
        """Predict the N that each dataset needs, as `lyapdist.required_basis` does for a model.

        Parameters
        ----------
        shift
            With 0.3, the lower bound for every method. With 0, the count at the mean.

        Returns
        -------
        (dataset, n_modes) DataArray
            The smallest N with n growing and n decaying directions, or NaN if the model has none.
        """
        from lyapdist.analysis.existence import predicted_basis
        from lyapdist.galerkin.inertia import required_basis

        table = plain_table(self._results)
        required = {}
        for dataset, sizes in table.groupby("dataset")["n_modes"].unique().items():
            model = self.flow_model(dataset)
            required[dataset] = (
                required_basis(model, sizes, shift) if model.has_equations else dict.fromkeys(sizes)
            )
        return predicted_basis(required)

    def fit_laws(self, minimum: xr.DataArray | None = None, pool: bool = False) -> xr.Dataset:
        """Fit N = c·n, N = n + c and N = a·n^b to the measured thresholds.

        Parameters
        ----------
        minimum
            A result of `minimum_basis`. By default that of "exists".
        pool
            Fit all datasets together.

        Returns
        -------
        xarray.Dataset
            `ratio`, `offset`, `prefactor`, `exponent`, each law's error, the `best_law`, and the
            counts `measured` and `unmeasured`, over (dataset, stabilizer) or (stabilizer,).
        """
        from lyapdist.analysis.laws import fit_laws

        return fit_laws(self.minimum_basis() if minimum is None else minimum, pool)

    def reynolds_trend(self, minimum: xr.DataArray | None = None) -> xr.Dataset:
        """Fit how the smallest N grows with the Reynolds number, at fixed n.

        Parameters
        ----------
        minimum
            A result of `minimum_basis`. By default that of "exists".

        Returns
        -------
        xarray.Dataset
            The `exponent` g in N ∝ Re^g, over (flow, stabilizer).
        """
        from lyapdist.analysis.laws import reynolds_trend

        reynolds = self._table().groupby("dataset")["reynolds"].first().to_dict()
        flows = {name: origins.flow_of(self._results, name) for name in reynolds}
        return reynolds_trend(self.minimum_basis() if minimum is None else minimum, flows, reynolds)

    def cross_validate(self, n_modes: int, **options: Any) -> xr.Dataset:
        """Predict each inner Reynolds number from the others, as `lyapdist.cross_validate` does.

        It takes the datasets that have spatial modes, and of replicates the first. They must share
        one grid or mesh, so select those of one flow first.

        Parameters
        ----------
        n_modes
        **options
            As for `lyapdist.interpolate`.

        Returns
        -------
        xarray.Dataset
            The errors over (reynolds, prediction), and the neighbours' `overlap`.
        """
        from lyapdist.blending.grouping import only_family
        from lyapdist.blending.validation import cross_validate

        names = plain_table(self._results)["dataset"].unique()
        models = only_family((name, self.flow_model(name)) for name in names)
        return cross_validate(models, n_modes, **options)

    def inertia_skill(
        self, by: Names = "stabilizer", max_center_ratio: float | None = MAX_CENTER_RATIO
    ) -> xr.Dataset:
        """Count how often `inertia_margin` ≥ 0 tells rightly whether an (n, N) has a solution.

        Parameters
        ----------
        by
            The variables that become dimensions. The others are pooled.
        max_center_ratio
            The largest `center_ratio` that counts as a solution, or None for any.

        Returns
        -------
        xarray.Dataset
            `accuracy`, `hits`, `correct_rejections`, `false_alarms` and `misses`.
        """
        from lyapdist.analysis.existence import inertia_skill

        return inertia_skill(self._table(), by, max_center_ratio)

    def compare(
        self,
        rivals: Names | None = None,
        scores: Names = ("tke_error", "covariance_error", "spectrum_error"),
        *,
        higher_is_better: Names = (),
    ) -> xr.Dataset:
        """Compare each stabilizer with its rivals, on the same dataset, n, N and start.

        Parameters
        ----------
        rivals
            Stabilizers, or "noise_floor". By default the floor and the study's null models.
        scores
            Any numbers along `case`, also ones that you assigned. A name that ends in `_error` is
            compared without its sign, and the floor of `x` is the variable `x_floor`.
        higher_is_better
            Your own scores in which the higher value wins. ξ and the forecast times are known.

        Returns
        -------
        xarray.Dataset
            Over (stabilizer, rival, score): the `difference`, the medians `error` and
            `rival_error`, the shares `wins`, `clear_wins` and `clear_losses`, and the `pairs`.
            The shares are of the `contests`, which include the `breakdowns`: a run that blew up
            loses. `lower_bounds` counts the pairs in which a score is only a lower bound.
        """
        from lyapdist.analysis.comparison import compare

        return compare(self._table(), rivals, scores, higher_is_better)

    def compare_along(
        self,
        axis: str,
        first: float | str | xr.DataArray,
        second: float | str | xr.DataArray,
        scores: Names = ("xi", "covariance_error", "spectrum_error", "forecast_time"),
        *,
        by: Names = "stabilizer",
        over: Names = ("dataset", "n_modes"),
        max_center_ratio: float | None = None,
    ) -> xr.Dataset:
        """Measure what changes between two values of an axis, with all else the same.

        `compare_along("basis_ratio", 2, 10)` says what N = 10n buys over N = 2n.

        Parameters
        ----------
        axis
            "n_basis", "basis_ratio", any other axis or swept option, "reynolds", or "store".
        first, second
            The two values. For "n_basis" either may be an array of N over dataset, stabilizer and
            n_modes, such as `minimum_basis` gives.
        scores
            Any numbers along `case`. A name that ends in `_error` is compared without its sign.
        by
            The variables that become dimensions. "flow" groups the datasets of one flow.
        over
            Pairs that agree in these variables form a group, which counts as one point. With
            "dataset", the interval covers the scatter between datasets.
        max_center_ratio
            If given, a solution whose `center_ratio` is larger has no score.

        Returns
        -------
        xarray.Dataset
            Over (*by, score). `difference` is second minus first: the mean over the `groups` of
            their median. `first` and `second` are medians over the `pairs`, and `rises` is the
            share of pairs that go up. `only_first` and `only_second` count the pairs that were
            left out because one side has no score. `lower_bounds` is as for `compare`.
        """
        from lyapdist.analysis.comparison import compare_along

        values = (first, second)
        return compare_along(self._results, axis, values, scores, by, over, max_center_ratio)

    def recommend(self, scores: Names | None = None) -> xr.Dataset:
        """Choose a model for each dataset: the smallest that noise cannot tell from the best.

        The best has the lowest mean error. Noise cannot tell another from it if none of that one's
        errors is higher by more than the noise floor. `select` rows first to narrow the choice.

        Parameters
        ----------
        scores
            The errors to judge by. By default those of the TKE's mean and fluctuation, the
            covariance, the spectrum and the third moments. The floor of `x` is `x_floor`.

        Returns
        -------
        xarray.Dataset
            Over dataset: the `case`, or -1 if there is none, with its `stabilizer`, `n_modes` and
            `n_basis`; the `reason`; the `command` that exports it; whether it is `held_out` and
            `beats_null`; the `null_model` and `null_case`. Over (dataset, score): its `value`,
            the `floor` and the `null_value`.
        """
        from lyapdist.analysis.recommendation import recommend

        return recommend(self._results, scores)

    def solution_spread(self) -> xr.Dataset:
        """Measure how far apart the solutions from different starts lie, from at most 32 starts.

        Returns
        -------
        xarray.Dataset
            Principal angles in degrees, over (dataset, stabilizer, n_modes, n_basis).
        """
        from lyapdist.analysis.spread import solution_spread

        return solution_spread(along_case(self._results), self._table())

    def flow_model(self, dataset: str, store: str | Path | None = None) -> FlowModel:
        """Read the model that a dataset's rows were made from.

        Parameters
        ----------
        dataset
            The dataset's name.
        store
            Where the store is now, if it has moved since it was opened.

        Returns
        -------
        FlowModel
        """
        return origins.flow_model(self._results, dataset, store)

    def reduced_model(
        self, case: int | xr.DataArray | None = None, store: str | Path | None = None
    ) -> ReducedModel:
        """Rebuild the model of a case, for `simulate`, `integrate` or `export_model`.

        Parameters
        ----------
        case
            The case's number, such as `recommend` gives. It may be left out if there is one row.
        store
            Where the store is now, if it has moved since it was opened.

        Returns
        -------
        ReducedModel
        """
        if isinstance(case, xr.DataArray):
            if case.size != 1:
                raise LyapdistError(f"There are {case.size} cases. Select one, as with .sel().")
            case = int(case.item())
        row = rows.select_row(self._results, case)
        return rows.reduced_model(row, origins.flow_model(row, rows.value(row, "dataset"), store))

    @property
    def plot(self) -> "Plots":
        """Figures, each of which takes and returns matplotlib axes."""
        from lyapdist.analysis.plots import Plots

        return Plots(self._results)

    def to_csv(self, path: str | Path) -> None:
        """Write the single values of every case, in a form that is safe to open in a spreadsheet.

        Parameters
        ----------
        path
            The file to write.
        """
        from lyapdist.analysis.csv_export import write_csv

        write_csv(self.table(), Path(path).expanduser())
