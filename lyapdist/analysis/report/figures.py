"""The report's figures, each a small picture of its own so that they stack on a phone."""

import base64
import io
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lyapdist.analysis import origins
from lyapdist.analysis.plots import dynamics, fields, sweeps
from lyapdist.analysis.plots.style import FIGURE_SIZE, literal
from lyapdist.analysis.report.findings import Findings
from lyapdist.analysis.report.text import number
from lyapdist.analysis.table import CELL, NULL_MODELS
from lyapdist.errors import LyapdistError
from lyapdist.store.schema import MODEL_TERMS

MOST_DATASETS = 6
MOST_STABILIZERS = 4
_MOST_IN_A_PANEL = 6
_PANELS_A_ROW = 3
# Inches.
_ABOVE = 0.3
_AXES_HEIGHT = 2.6
_BELOW = 0.6
_DOTS_AN_INCH = 140
_MODES_SIZE = (9, 5)
_PAPER_SIZE = (10, 100)


@dataclass
class Gallery:
    """`pictures` holds (description, base64 PNG)."""

    note: str = ""
    is_wide: bool = False
    pictures: list[tuple[str, str]] = field(default_factory=list)

    def add(self, description: str, draw: Callable[[Axes], object]) -> None:
        """Margins are set by hand, as a layout engine would draw each figure twice."""
        figure = Figure()
        draw(ax := figure.add_subplot())
        legend = ax.get_legend()
        below = _BELOW + (legend.get_window_extent().height / figure.dpi if legend else 0)
        height = _ABOVE + _AXES_HEIGHT + below
        figure.set_size_inches(FIGURE_SIZE[0], height)
        right = 0.96 if len(figure.axes) == 1 else 0.9  # a colour bar has its label there
        figure.subplots_adjust(0.16, below / height, right, 1 - _ABOVE / height)
        self.add_figure(description, figure)

    def add_figure(self, description: str, figure: Figure) -> None:
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=_DOTS_AN_INCH)
        self.pictures.append((description, base64.b64encode(picture.getvalue()).decode()))


def opening(findings: Findings) -> Gallery:
    """The N needed against n, on one scale: a panel for each dataset, or for each flow of many."""
    minimum = findings.minima["exists"].sel(stabilizer=findings.needing)
    gallery = Gallery()
    panels = defaultdict(list)
    is_run = (minimum["outcome"] != "no_data").any(["stabilizer", "n_modes"])
    datasets = [name for name in findings.datasets if name in is_run["dataset"][is_run]]
    for name in datasets:
        is_many = len(datasets) > _PANELS_A_ROW
        panels[origins.flow_of(findings.results, name) if is_many else name].append(name)
    if not panels:
        return gallery
    sizes = [minimum["first_sufficient"], minimum["last_insufficient"], findings.predicted]
    top = max(float(one.fillna(0).values.max(initial=0)) for one in [*sizes, 10 * minimum.n_modes])
    limits = (0.9 * int(minimum["n_modes"].min()), 1.25 * top)

    def draw(title: str, curves: xr.DataArray, ax: Axes) -> None:
        sweeps.minimum_basis(curves, findings.predicted, ax)
        ax.set_ylim(*limits)
        ax.set_title(literal(title), fontsize="medium")

    shown = 0
    for title, names in list(panels.items())[:MOST_DATASETS]:
        names, shown = names[:_MOST_IN_A_PANEL], shown + len(names[:_MOST_IN_A_PANEL])
        curves = minimum.sel(dataset=names, stabilizer=findings.needing[:_MOST_IN_A_PANEL])
        gallery.add(title, partial(draw, title if len(names) > 1 else names[0], curves))
    if shown < len(datasets) or len(findings.needing) > _MOST_IN_A_PANEL:
        gallery.note = "The figure has only some of the curves. ds.lyapdist.plot draws the others."
    return gallery


def by_dataset(findings: Findings) -> dict[str, list[Gallery]]:
    """The maps and the runs of the first datasets, taken from each flow in turn."""
    flows = pd.Series({name: origins.flow_of(findings.results, name) for name in findings.datasets})
    first = flows.groupby(flows).cumcount().sort_values(kind="stable").index[:MOST_DATASETS]
    best = _best_starts(findings.table)
    scales = sweeps.MapScales(best) if len(best) else None
    found = {}
    for dataset in (name for name in findings.datasets if name in first):
        maps = Gallery()
        for name in findings.varied[:MOST_STABILIZERS]:
            own = best[(best["dataset"] == dataset) & (best["stabilizer"] == name)]
            if scales and own["xi"].notna().any():
                maps.add(f"{name}: the best ξ of any start", partial(sweeps.xi_map, own, scales))
        galleries = [maps, *_runs(findings, dataset)]
        found[dataset] = [one for one in galleries if one.pictures or one.note]
    return {dataset: galleries for dataset, galleries in found.items() if galleries}


def beside_the_data(findings: Findings, case: int) -> Gallery:
    """A case's TKE and spectrum, where the store keeps its model."""
    gallery = Gallery()
    with suppress(LyapdistError):
        again = dynamics.rerun(findings.results, case)
        gallery.add("Its TKE beside the data's", partial(dynamics.tke, again))
        gallery.add("Its spectrum beside the data's", partial(dynamics.spectrum, again, None))
    return gallery


def _best_starts(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each N of a stabilizer that rotates, with its best ξ."""
    solved = table[CELL].assign(
        xi=table["xi"].where(table["_converged"]), rotates=table["_rotates"]
    )
    best = solved.groupby(CELL, as_index=False).max()
    return best[best["rotates"]].assign(status="converged")


def _examples(findings: Findings, dataset: str) -> pd.DataFrame:
    """Each stabilizer's unperturbed case nearest to the paper's size, whatever its scores."""
    table = findings.table
    is_run = table["_converged"] & (table["simulation_status"] == "completed")
    is_run &= (table["dataset"] == dataset) & ~table["_method"].isin(NULL_MODELS)
    rows = table.loc[is_run, ["stabilizer", "n_modes", "n_basis", "perturbation"]]
    rows[["n_modes", "n_basis"]] = (rows[["n_modes", "n_basis"]] - list(_PAPER_SIZE)).abs()
    nearest = rows.sort_values(list(rows.columns[1:]), kind="stable").drop_duplicates("stabilizer")
    return table.loc[nearest.index].sort_values("case").head(MOST_STABILIZERS)


def _runs(findings: Findings, dataset: str) -> list[Gallery]:
    energies = Gallery()
    spectra = Gallery()
    modes = Gallery(is_wide=True)
    examples = _examples(findings, dataset)
    if examples.empty or any(name not in findings.results for name in MODEL_TERMS):
        return []
    try:
        model = origins.flow_model(findings.results, dataset)
        for _, row in examples.iterrows():
            stored = findings.results.isel(case=row["_row"])
            again = dynamics.rerun(stored, None, model)
            case = f"{row['stabilizer']}, case {row['case']}"
            level = f"mean TKE {float(stored['tke_mean']):.3g}"
            error = f", error {row['tke_error']:+.1%}" if pd.notna(row["tke_error"]) else ""
            energies.add(f"{case}: {level}{error}", partial(dynamics.tke, again))
            error = f"spectrum error {number(row['spectrum_error'])}"
            error = error if pd.notna(row["spectrum_error"]) else "spectrum"
            spectra.add(f"{case}: {error}", partial(dynamics.spectrum, again, None))
            if fields.can_plot_fields(model) and not modes.pictures and row["_rotates"]:
                figure = Figure(_MODES_SIZE, layout="constrained")
                fields.plot_modes(
                    model, again.ensemble.reduced, range(1, min(row["n_modes"], 2) + 1), figure
                )
                modes.add_figure(f"{case}: its first modes, beside those of POD", figure)
    except LyapdistError as failure:
        energies.note = f"The cases could not be run again for their figures. {failure}"
    return [energies, spectra, modes]
