"""Plots over a study's grid."""

import textwrap
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from lyapdist.analysis.existence import is_solution
from lyapdist.analysis.plots.style import COLOURS, MARKERS, finish, literal, say_empty
from lyapdist.analysis.rows import require_arrays
from lyapdist.analysis.table import CELL, CURVE, along_case, distinct
from lyapdist.analysis.thresholds import threshold_table
from lyapdist.galerkin.arrays import Array
from lyapdist.store.schema import PAPER_RATIO, SOLVED

_RULE = f"$N = {PAPER_RATIO:g}n$"
_SIZES = ["n_modes", "n_basis"]


def _title(rows: pd.DataFrame) -> str:
    return literal(f"{rows['dataset'].iloc[0]}, {rows['stabilizer'].iloc[0]}")


def _log_axis(axis: Any) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _size_axes(ax: Axes, low: float, high: float) -> Line2D:
    """n across, N up on a log scale, and the paper's rule."""
    n = np.linspace(max(low, 0.5), high, 100)
    (rule,) = ax.plot(n, PAPER_RATIO * n, "--", color="black", linewidth=1.2)
    ax.set(xlim=(low, high), yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _log_axis(ax.yaxis)
    return rule


def _edges(centres: Array) -> Array:
    """Cell edges halfway between sorted centres: (k,) -> (k + 1,)."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _map(values: pd.Series, norm: Normalize, colours: str, label: str, ax: Axes) -> Line2D:
    """Cells for `values` by (n, N). Each n has its own N, and NaN is grey."""
    n_values = values.index.unique("n_modes").to_numpy(float)
    across, corners = _edges(n_values), []
    for left, right, n in zip(across, across[1:], n_values, strict=False):
        up = np.exp(_edges(np.log(values.loc[n].index.to_numpy(float))))
        corners += [
            [(left, low), (right, low), (right, high), (left, high)] for low, high in pairwise(up)
        ]
    cells = PolyCollection(
        corners,
        array=np.ma.masked_invalid(values.to_numpy(float)),
        cmap=colormaps[colours].with_extremes(bad="0.85"),
        norm=norm,
        edgecolors="face",
        linewidths=0.2,
    )
    ax.add_collection(cells)
    ax.figure.colorbar(
        cells, ax=ax, label=label, extend="min" if values.min() < norm.vmin else "neither"
    )
    rule = _size_axes(ax, across[0], across[-1])
    heights = np.array(corners)[..., 1]
    ax.set_ylim(heights.min(), max(heights.max(), 1.1 * PAPER_RATIO * n_values[0]))
    return rule


def success_map(rows: pd.DataFrame, max_center_ratio: float | None, ax: Axes) -> Axes:
    starts = distinct(rows, CELL)
    share = is_solution(starts, max_center_ratio).groupby([starts[name] for name in _SIZES]).mean()
    bound = "" if max_center_ratio is None else f", $|h|/r ≤ {max_center_ratio:g}$"
    rule = _map(share, Normalize(0, 1), "cividis", f"share that converges{bound}", ax)
    return finish(ax, "modes $n$", "basis size $N$", _title(rows), {_RULE: rule})


def _best_xi(rows: pd.DataFrame) -> pd.Series:
    solved = rows["status"].isin(SOLVED)
    return rows["xi"].where(solved).groupby([rows[name] for name in _SIZES]).max()


def xi_map(rows: pd.DataFrame, ax: Axes) -> Axes:
    best = _best_xi(rows)
    lowest = min(np.floor(10 * best.quantile(0.05)) / 10, 0.9) if best.notna().any() else 0
    rule = _map(best, Normalize(lowest, 1), "viridis", "best ξ (grey: none)", ax)
    return finish(ax, "modes $n$", "basis size $N$", _title(rows), {_RULE: rule})


def xi_curves(rows: pd.DataFrame, ax: Axes) -> Axes:
    best = _best_xi(rows).dropna()
    n_values = rows["n_modes"].unique()
    shades = ScalarMappable(Normalize(n_values.min() - 0.5, n_values.max() + 0.5), "plasma")
    for n, curve in best.groupby("n_modes"):
        ratios = curve.index.get_level_values("n_basis") / n
        ax.plot(ratios, curve, ".-", color=shades.to_rgba(n), markersize=3, linewidth=1)
    rule = ax.axvline(PAPER_RATIO, linestyle="--", color="black", linewidth=1.2)
    if best.empty:
        say_empty(ax, "no solution has a ξ")
    ax.figure.colorbar(
        shades, ax=ax, label="modes $n$", ticks=MaxNLocator(integer=True, min_n_ticks=1)
    )
    ax.set_xscale("log")
    ax.set_xlim(left=1)
    _log_axis(ax.xaxis)
    return finish(ax, "$N/n$", "best ξ", _title(rows), {_RULE: rule})


def minimum_basis(minimum: xr.DataArray, ax: Axes) -> Axes:
    points = threshold_table(minimum)
    n_values = points["n_modes"].to_numpy() if len(points) else np.array([1])
    points = points[~points["outcome"].isin(["not_applicable", "no_data"])]
    varied = [name for name in CURVE[:2] if points[name].nunique() > 1]
    legend: dict[str, Any] = {}
    curves = points.groupby(CURVE[:2])
    for index, (_, curve) in enumerate(curves):
        colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
        # A small sideways shift keeps equal values of different curves in sight.
        n = curve["n_modes"] + 0.4 * ((index + 0.5) / len(curves) - 0.5)
        label = literal(", ".join(curve[name].iloc[0] for name in varied) or "measured")
        (legend[label],) = ax.plot(n, curve["size"], color=colour, marker=marker, ms=4, lw=1)
        outcome = curve["outcome"]
        above = curve["last_insufficient"].where(outcome == "not_reached")
        above = above.fillna(curve["first_sufficient"].where(outcome == "still_rising"))
        below = curve["first_sufficient"].where(outcome == "at_smallest")
        for bound, shape, meaning in [
            (above, "^", "larger than this"),
            (below, "v", "at most this"),
        ]:
            if bound.notna().any():
                ax.plot(n, bound, shape, color=colour, fillstyle="none", ms=6)
                legend.pop(meaning, None)
                legend[meaning] = Line2D([], [], marker=shape, color="0.3", fillstyle="none", ls="")
    if points.empty:
        say_empty(ax, "no threshold to show")
    legend[_RULE] = _size_axes(ax, n_values.min() - 0.5, n_values.max() + 0.5)
    title = textwrap.fill(minimum.attrs.get("criterion", ""), 48)
    return finish(ax, "modes $n$", "smallest sufficient $N$", title, legend)


def histories(results: xr.Dataset, table: pd.DataFrame, limit: int, ax: Axes) -> Axes:
    require_arrays(results, "history")
    solves = distinct(table[table["iterations"] > 0])
    picks = np.unique(np.linspace(0, len(solves) - 1, min(limit, len(solves))).astype(int))
    solves = solves.iloc[picks].sort_values("row")
    stored = along_case(results)["history"].variable.isel(case=solves["row"].to_numpy())
    names = sorted(solves["stabilizer"].unique())
    colours = {name: COLOURS[index % len(COLOURS)] for index, name in enumerate(names)}
    for history, solve in zip(stored.values, solves.itertuples(), strict=True):
        style = "-" if solve.converged else ":"
        residuals = np.maximum(history[np.isfinite(history)], 1e-16)
        ax.plot(residuals, style, color=colours[solve.stabilizer], linewidth=0.9, alpha=0.7)
    legend = {literal(name): Line2D([], [], color=colour) for name, colour in colours.items()}
    if solves.empty:
        say_empty(ax, "no solver iterated")
    elif not solves["converged"].all():
        legend["not converged"] = Line2D([], [], color="0.3", linestyle=":")
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "iteration", "residual", f"Convergence of {len(solves)} solves", legend)
