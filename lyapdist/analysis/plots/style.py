"""What the plots have in common."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

FIGURE_SIZE = (4.6, 3.5)
# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osDPX*h"
_LONGEST_LABEL = 48


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=FIGURE_SIZE, layout="constrained")[1]


def literal(text: object) -> str:
    """A user's name as a label: not too long, and never read as mathtext."""
    label = str(text)
    label = label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"
    return label.replace("$", r"\$")


def finish(ax: Axes, x: str, y: str, title: str, legend: Mapping[str, Any] | None = None) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize="medium")
    if legend:
        ax.legend(list(legend.values()), list(legend), fontsize="small", framealpha=0.85)
    return ax


def say_empty(ax: Axes, reason: str) -> None:
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color="0.3")
