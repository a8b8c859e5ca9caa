"""What the plots have in common."""

import colorsys
import zlib
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from lyapdist.analysis.table import method_of

Style = dict[str, Any]  # matplotlib's keyword arguments

FIGURE_SIZE = (4.6, 3.9)
# From Okabe and Ito's and from Tol's palettes, which stay apart under colour blindness.
_STABILIZER_COLOURS = {
    "paper": "#0072B2",
    "newton": "#D55E00",
    "max_xi": "#009E73",
    "langevin": "#882255",
    "langevin_null": "#CC79A7",
    "dissipative": "#E69F00",
    "trapping": "#56B4E9",
    "eddy_viscosity": "#999933",
    "skew": "#8C6D46",
    "oscillator": "#332288",
    "pod": "#000000",
}
_LONGEST_LABEL = 48
_LEGEND_DROP = 32  # points below the axes: room for the ticks and the axis label
_LEGEND_WIDTH = 60  # characters


def stabilizer_colour(label: str) -> str:
    """The colour of a stabilizer in every figure, whatever options its label names."""
    name = method_of(label)
    hue = zlib.crc32(name.encode()) / 2**32
    return _STABILIZER_COLOURS.get(name) or to_hex(colorsys.hsv_to_rgb(hue, 0.8, 0.65))


def axes_or_new(ax: Axes | None) -> Axes:
    return ax or new_figure(figsize=FIGURE_SIZE, layout="constrained").add_subplot()


def new_figure(**options: Any) -> Figure:
    """Make a figure that pyplot can show. Only this imports pyplot, which chooses a backend."""
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def literal(text: object) -> str:
    """A user's name as a label: not too long, never read as mathtext, and never hidden."""
    label = str(text)
    label = label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"
    if label.startswith("_"):  # matplotlib leaves such labels out of legends
        label = f" {label}"
    return label.replace("$", r"\$")


def finish(ax: Axes, x: str, y: str, title: str, keys: Sequence[Artist] | None = None) -> Axes:
    """Label the axes, and put the legend below them, where it covers nothing."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize="medium")
    handles = ax.get_legend_handles_labels()[0] if keys is None else keys
    if handles:
        widest = max(len(str(handle.get_label())) for handle in handles) + 6
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=offset_copy(
                ax.transAxes, ax.get_figure(root=True), y=-_LEGEND_DROP, units="points"
            ),
            ncols=max(_LEGEND_WIDTH // widest, 1),
            fontsize="small",
            frameon=False,
            columnspacing=1.2,
        )
    return ax


def say_empty(ax: Axes, reason: str) -> None:
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color="0.3")
