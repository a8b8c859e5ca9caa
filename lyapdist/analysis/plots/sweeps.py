"""Plots over a study's grid."""

import textwrap
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from lyapdist.analysis import thresholds
from lyapdist.analysis.existence import is_solution, required_basis
from lyapdist.analysis.plots.style import (
    Style,
    axes_or_new,
    finish,
    literal,
    say_empty,
    stabilizer_colour,
)
from lyapdist.analysis.rows import require_arrays
from lyapdist.analysis.table import CELL, CURVE, along_case, case_table, choose, distinct
from lyapdist.galerkin.arrays import Array
from lyapdist.store.schema import PAPER_RATIO, SOLVED

_RULE: Style = {"label": f"$N = {PAPER_RATIO:g}n$", "color": "black", "ls": "--", "lw": 1.2}
_PREDICTED: Style = {"color": "0.75", "linewidth": 4, "zorder": 1}
_NO_VALUE = "0.85"
_MARKERS = "osDPX*hp<>"
_DASHES = ("-", "--", ":", "-.")


def _log_axis(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def _size_axes(ax: Axes, low: float, high: float) -> Line2D:
    """n across, N up on a log scale, and the paper's rule."""
    n = np.linspace(max(low, 0.5), high, 100)
    rule = ax.add_line(Line2D(n, PAPER_RATIO * n, **_RULE))
    ax.set(xlim=(low, high), yscale="log")
    ax.autoscale(axis="y")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _log_axis(ax.yaxis)
    return rule


def _edges(centres: Array, lone_width: float) -> Array:
    """Cell edges halfway between sorted centres: (k,) -> (k + 1,)."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]) * lone_width
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


class MapScales:
    """The cells and the colour scale that all maps of `table` share, to stand side by side."""

    def __init__(self, table: pd.DataFrame) -> None:
        sizes = table.groupby("n_modes")["n_basis"].unique()
        self.across = _edges(sizes.index.to_numpy(float), 1)
        self.corners = {}
        for left, right, n in zip(self.across, self.across[1:], sizes.index, strict=False):
            run = np.sort(sizes[n])
            up = np.exp(_edges(np.log(run), 0.2))
            # A cell stays near its own N, so the N that a search skipped are left blank.
            lows = np.maximum(up[:-1], np.minimum(run / 1.3, run - 0.5))
            highs = np.minimum(up[1:], np.maximum(run * 1.3, run + 0.5))
            for size, low, high in zip(run, lows, highs, strict=True):
                self.corners[n, size] = [(left, low), (right, low), (right, high), (left, high)]
        heights = np.array(list(self.corners.values()))[..., 1]
        self.limits = (heights.min(), max(heights.max(), 1.1 * PAPER_RATIO * sizes.index[0]))
        low = _best_xi(table).quantile(0.05)
        self.lowest_xi = min(np.floor(10 * low) / 10, 0.9) if low == low else 0


def _rows_and_scales(
    results: xr.Dataset, dataset: str | None, stabilizer: str | None
) -> tuple[pd.DataFrame, MapScales]:
    """One dataset's and stabilizer's rows, and the scales of all maps that may stand beside it."""
    table = case_table(results)
    rows = table[table["dataset"] == choose("dataset", dataset, table["dataset"].unique())]
    names = rows["stabilizer"] if stabilizer else rows.loc[rows["_rotates"], "stabilizer"]
    rows = rows[rows["stabilizer"] == choose("stabilizer", stabilizer, names.unique())]
    return rows, MapScales(table[table["_rotates"].isin(rows["_rotates"].unique())])


def _map(
    values: pd.Series, scales: MapScales, norm: Normalize, colours: str, label: str, ax: Axes
) -> Axes:
    """Draw the `values` of one dataset and stabilizer, which are indexed by CELL."""
    cells = PolyCollection(
        [scales.corners[n, size] for *_, n, size in values.index],
        array=np.ma.masked_invalid(values.to_numpy(float)),
        cmap=colormaps[colours].with_extremes(bad=_NO_VALUE),
        norm=norm,
        edgecolors="face",
        linewidths=0.2,
    )
    ax.add_collection(cells)
    extend = "min" if values.min() < norm.vmin else "neither"
    ax.figure.colorbar(cells, ax=ax, label=label, extend=extend)
    rule = _size_axes(ax, scales.across[0], scales.across[-1])
    ax.set_ylim(*scales.limits)
    if len(n_values := sorted({n for n, _ in scales.corners})) <= 8:
        ax.set_xticks(n_values)
    keys = [rule, Patch(color=_NO_VALUE, label="no solution")] if values.hasnans else [rule]
    return finish(ax, "modes $n$", "basis size $N$", literal(", ".join(values.index[0][:2])), keys)


def success_map(
    results: xr.Dataset,
    dataset: str | None = None,
    stabilizer: str | None = None,
    ax: Axes | None = None,
    max_center_ratio: float | None = None,
) -> Axes:
    """Map the share of starts that converge over n and N, with the line N = 10n.

    With `max_center_ratio`, a solution counts only if its `center_ratio` is at most that.
    """
    rows, scales = _rows_and_scales(results, dataset, stabilizer)
    ax = axes_or_new(ax)
    starts = distinct(rows, CELL)
    share = is_solution(starts, max_center_ratio).groupby([starts[name] for name in CELL]).mean()
    bound = "" if max_center_ratio is None else f", $|h|/r ≤ {max_center_ratio:g}$"
    return _map(share, scales, Normalize(0, 1), "cividis", f"share that converges{bound}", ax)


def _best_xi(rows: pd.DataFrame) -> pd.Series:
    return rows["xi"].where(rows["status"].isin(SOLVED)).groupby([rows[n] for n in CELL]).max()


def xi_map(
    results: xr.Dataset,
    dataset: str | None = None,
    stabilizer: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the best ξ of any start over n and N, with the line N = 10n."""
    rows, scales = _rows_and_scales(results, dataset, stabilizer)
    norm = Normalize(scales.lowest_xi, 1)
    return _map(_best_xi(rows), scales, norm, "viridis", "best ξ", axes_or_new(ax))


def xi_curves(
    results: xr.Dataset,
    dataset: str | None = None,
    stabilizer: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the best ξ against N/n, with a curve for each n."""
    rows, _ = _rows_and_scales(results, dataset, stabilizer)
    ax = axes_or_new(ax)
    best = _best_xi(rows).dropna()
    n_values = rows["n_modes"].unique()
    shades = ScalarMappable(Normalize(n_values.min() - 0.5, n_values.max() + 0.5), "plasma")
    for n, curve in best.groupby("n_modes"):
        ratios = curve.index.get_level_values("n_basis") / n
        ax.plot(ratios, curve, ".-", color=shades.to_rgba(n), ms=3, lw=1, label=f"$n = {n}$")
    rule = ax.axvline(PAPER_RATIO, **_RULE)
    if best.empty:
        say_empty(ax, "no solution has a ξ")
    ticks = MaxNLocator(integer=True, min_n_ticks=1)
    ax.figure.colorbar(shades, ax=ax, label="modes $n$", ticks=ticks)
    ax.set_xscale("log")
    ax.set_xlim(left=1)
    _log_axis(ax.xaxis)
    return finish(ax, "$N/n$", "best ξ", literal(", ".join(rows[CURVE[:2]].iloc[0])), [rule])


def _key(label: str, **style: Any) -> Line2D:
    return Line2D([], [], label=label, **style)


def _stabilizer_keys(labels: pd.Series) -> dict[str, Line2D]:
    """A colour for each stabilizer, and dashes for the values of its options."""
    keys = {}
    dashes = dict[str, cycle]()
    for label in sorted(labels.unique()):
        colour = stabilizer_colour(label)
        dash = next(dashes.setdefault(colour, cycle(_DASHES)))
        keys[label] = _key(literal(label), color=colour, linestyle=dash)
    return keys


def minimum_basis(
    results: xr.Dataset,
    minimum: xr.DataArray | None = None,
    ax: Axes | None = None,
    predicted: bool = False,
) -> Axes:
    """Plot the smallest sufficient N against n. Open triangles are bounds, not measurements.

    Parameters
    ----------
    minimum
        A result of `ds.lyapdist.minimum_basis`, or a selection from one. By default, the N at
        which a solution exists.
    predicted
        Add the N that each flow's inertia predicts, as a grey line.
    """
    minimum = thresholds.minimum_basis(results) if minimum is None else minimum
    return draw_thresholds(minimum, required_basis(results) if predicted else None, axes_or_new(ax))


def draw_thresholds(minimum: xr.DataArray, predicted: xr.DataArray | None, ax: Axes) -> Axes:
    """Colours tell the stabilizers apart, and markers the datasets."""
    points = thresholds.threshold_table(minimum)
    n_values = points["n_modes"].to_numpy() if len(points) else np.array([1])
    datasets = points["dataset"].unique()
    markers = dict(zip(datasets, cycle(_MARKERS)))
    points = points[~points["outcome"].isin(["not_applicable", "no_data"])]
    lines = _stabilizer_keys(points["stabilizer"])
    others = {}
    curves = points.groupby(CURVE[:2])
    for index, ((dataset, name), curve) in enumerate(curves):
        colour = lines[name].get_color()
        label = literal(f"{dataset}, {name}")
        # A small sideways shift keeps equal values of different curves in sight.
        n = curve["n_modes"] + 0.4 * ((index + 0.5) / len(curves) - 0.5)
        shape: Style = {"marker": markers[dataset], "linestyle": lines[name].get_linestyle()}
        ax.plot(n, curve["size"], color=colour, ms=4, lw=1, label=label, **shape)
        outcome = curve["outcome"]
        above = curve["last_insufficient"].where(outcome == "not_reached")
        above = above.fillna(curve["first_sufficient"].where(outcome == "still_rising"))
        below = curve["first_sufficient"].where(outcome == "at_smallest")
        for bound, marker, meaning in [(above, "^", "needs more"), (below, "v", "may need less")]:
            if bound.notna().any():
                hollow: Style = {"marker": marker, "fillstyle": "none", "linestyle": ""}
                ax.plot(n, bound, color=colour, ms=6, label=f"{label}: {meaning}", **hollow)
                others[meaning] = _key(meaning, color="0.3", **hollow)
    named = [_key(literal(name), color="0.3", marker=markers[name], ls="") for name in datasets]
    for dataset in datasets:
        if predicted is not None and dataset in predicted["dataset"]:
            sizes = predicted.sel(dataset=dataset)
            label = literal(f"{dataset}, predicted")
            ax.plot(sizes["n_modes"], sizes, "o-", ms=4, mew=0, label=label, **_PREDICTED)
            others["predicted"] = _key("predicted", **_PREDICTED)
    if points.empty:
        say_empty(ax, "no threshold to show")
    rule = _size_axes(ax, n_values.min() - 0.5, n_values.max() + 0.5)
    title = textwrap.fill(minimum.attrs.get("criterion", ""), 48)
    keys = [*lines.values(), *others.values(), rule, *named * (len(named) > 1)]
    return finish(ax, "modes $n$", "smallest sufficient $N$", title, keys)


def histories(results: xr.Dataset, ax: Axes | None = None, limit: int = 60) -> Axes:
    """Plot the residual at each iteration, for up to `limit` solves that are spread evenly."""
    table = case_table(results)
    ax = axes_or_new(ax)
    require_arrays(results, "history")
    solves = distinct(table[table["iterations"] > 0])
    picks = np.unique(np.linspace(0, len(solves) - 1, min(limit, len(solves))).astype(int))
    solves = solves.iloc[picks].sort_values("_row")
    stored = along_case(results)["history"].variable.isel(case=solves["_row"].to_numpy())
    for history, (_, solve) in zip(stored.values, solves.iterrows(), strict=True):
        residuals = np.maximum(history[np.isfinite(history)], 1e-16)
        colour = stabilizer_colour(solve.stabilizer)
        label = f"case {solve.case}"
        dash = "-" if solve["_converged"] else ":"
        ax.plot(residuals, dash, color=colour, linewidth=0.9, alpha=0.7, label=label)
    keys = list(_stabilizer_keys(solves["_method"]).values())
    if solves.empty:
        say_empty(ax, "no solver iterated")
    elif not solves["_converged"].all():
        keys.append(_key("not converged", color="0.3", linestyle=":"))
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "iteration", "residual", f"Convergence of {len(solves)} solves", keys)
