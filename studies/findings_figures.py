"""The figures of docs/findings.md."""

import numpy as np
from findings_numbers import FLOWS, METHODS, SIZE
from matplotlib.figure import Figure

from lyapdist.analysis.plots.style import stabilizer_colour

TITLES = {
    "cavity": "Cavity (2-D)",
    "mixing_layer": "Mixing layer (2-D)",
    "kolmogorov": "Kolmogorov (3-D)",
    "couette": "Couette (3-D, walls)",
}
SCORES = {
    "xi": "ξ",
    "covariance_error": "covariance error",
    "spectrum_error": "spectrum error",
    "forecast_horizon": "forecast time",
}
MARKERS = {"paper": "s", "newton": "D", "max_xi": "o"}
NOT_FOUND = 480  # where a search that found nothing is drawn


def smallest_basis(study):
    """Each simulation's thresholds against n, with the lower bound and the plain rule."""
    figure = Figure((12, 4.3), layout="constrained")
    axes = figure.subplots(1, len(FLOWS), sharey=True)
    for ax, flow in zip(axes, FLOWS, strict=True):
        rules = study.needed("max_xi", flow).groupby("n_modes")
        bound = rules.shifted.min()
        n = bound.index.to_numpy()
        ax.fill_between(n, 1, bound, color="0.85", label="below the lower bound (shifted rule)")
        ax.plot(n, rules.plain.mean(), color="0.3", linewidth=1.3, label="plain rule")
        ax.plot(n, 10 * n, "k--", linewidth=1, label="$N = 10n$")
        for shift, method in zip((0.96, 1.04, 1), METHODS, strict=True):
            needed = study.needed(method, flow)
            size = needed.N.clip(upper=NOT_FOUND)
            style = {"color": stabilizer_colour(method), "markersize": 4, "alpha": 0.8}
            ax.plot(shift * needed.n_modes, size, MARKERS[method], label=method, **style)
        ax.axhspan(370, 620, color="0.94", zorder=0)
        ax.set(xscale="log", yscale="log", ylim=(3, 620), title=TITLES[flow])
        ax.set_xlabel("modes of the model, $n$")
        ax.set_xticks(n, map(str, n))
        ticks = [3, 10, 30, 100, 300]
        ax.set_yticks([*ticks, NOT_FOUND], [*map(str, ticks), "none found"])
        ax.minorticks_off()
    axes[0].set_ylabel("smallest $N$ with a stable model near the mean")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def rival_level(ax, rows, rival, score):
    """A line at the rival's mean score, with a triangle on it if that is only a lower bound."""
    level = rows[score].mean()
    colour = stabilizer_colour(rival)
    ax.axhline(level, color=colour, ls="--", label=rival)
    flag = f"{score}_is_lower_bound"
    if flag in rows and rows[flag].any():
        ax.plot(4, level, "^", color=colour)


def larger_basis(study):
    """The scores against N: a dot for each simulation, and a line where all have a model."""
    figure = Figure((12, 8.6), layout="constrained")
    axes = figure.subplots(len(SCORES), len(FLOWS), sharex=True)
    for row in axes[:-1]:  # but not the forecast times, which are in each flow's own units
        for ax in row[1:]:
            ax.sharey(row[0])
    ratios = np.array([2, 3, 5, 10])
    for column, flow in zip(axes.T, FLOWS, strict=True):
        n = SIZE[flow]
        for ax, score in zip(column, SCORES, strict=True):
            for method in METHODS:
                colour, means = stabilizer_colour(method), []
                for ratio in ratios:
                    rows = study.at(method, ratio, flow, n)
                    values = rows[score].where(rows.near)
                    ax.plot(rows.ratio, values, MARKERS[method], color=colour, ms=3, alpha=0.5)
                    means.append(values.mean(skipna=False))
                ax.plot(ratios, means, color=colour, marker=MARKERS[method], label=method)
            if score != "xi":
                for rival in ("oscillator", "langevin"):
                    rival_level(ax, study.at(rival, None, flow, n), rival, score)
            if score.endswith("_error"):
                floor = study.floors(flow, score).mean()
                ax.axhspan(0, floor, color="0.88", zorder=0, label="noise floor")
            ax.set(xscale="log", ylabel=SCORES[score] if flow == "cavity" else None)
            ax.set_xticks(ratios, [f"{ratio}$n$" for ratio in ratios])
            ax.minorticks_off()
        column[0].set_title(TITLES[flow])
        column[-1].set_xlabel(f"$N$, at $n$ = {n}")
    for ax in (*axes[1:-1, 0], *axes[-1, :-1]):
        ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    axes[-1, -1].set_yscale("log")  # Couette's forecast times differ a hundredfold
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def draw_figures(study, folder):
    for draw in (smallest_basis, larger_basis):
        draw(study).savefig(folder / f"{draw.__name__}.png", dpi=110)
