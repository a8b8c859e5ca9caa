"""The report's figures, each a small picture of its own so that they stack on a phone."""

import base64
import io
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lyapdist.analysis import origins, rows
from lyapdist.analysis.plots import dynamics, fields, sweeps
from lyapdist.analysis.plots.style import FIGURE_SIZE, literal
from lyapdist.analysis.report.findings import Findings
from lyapdist.errors import LyapdistError

MOST_DATASETS = 6
_MOST_IN_A_PANEL = 6
_PANELS_A_ROW = 3
# Inches.
_ABOVE = 0.3
_AXES_HEIGHT = 2.6
_BELOW = 0.6
_DOTS_AN_INCH = 140


@dataclass
class Gallery:
    """`pictures` holds (description, base64 PNG)."""

    note: str = ""
    pictures: list[tuple[str, str]] = field(default_factory=list)

    def add(self, description: str, draw: Callable[[Axes], object]) -> None:
        """Margins are set by hand, as a layout engine would draw each figure twice."""
        figure = Figure()
        draw(ax := figure.add_subplot())
        legend = ax.get_legend()
        below = _BELOW + (legend.get_window_extent().height / figure.dpi if legend else 0)
        height = _ABOVE + _AXES_HEIGHT + below
        figure.set_size_inches(FIGURE_SIZE[0], height)
        figure.subplots_adjust(0.16, below / height, 0.96, 1 - _ABOVE / height)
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
        sweeps.draw_thresholds(curves, findings.predicted, ax)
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


def beside_the_data(findings: Findings, case: int) -> tuple[Gallery, Gallery]:
    """A case's TKE and spectrum, and any spatial modes, where the store keeps its model."""
    runs = Gallery()
    modes = Gallery()
    with suppress(LyapdistError):
        for title, draw in [("TKE", dynamics.tke), ("spectrum", dynamics.spectrum)]:
            runs.add(f"Its {title} beside the data's", partial(draw, findings.results, case))
        reduced = rows.reduced_model(findings.results, case)
        if fields.can_plot_fields(reduced.data):
            numbers = range(1, min(len(reduced.center), 2) + 1)
            figure = fields.plot_modes(reduced, modes=numbers, figure=Figure())
            modes.add_figure("The vorticity of its first modes", figure)
    return runs, modes
