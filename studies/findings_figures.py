"""The figures of docs/findings.md."""

import numpy as np
from matplotlib.figure import Figure

from lyapdist.analysis.plots.style import COLOURS

SHOWN = ("cavity_re30000", "mixing_layer_re500")


def panels(rows, columns):
    figure = Figure((4.1 * columns, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def smallest_basis(minima):
    """A dot for each dataset, a line through the medians, and the thresholds never met on top."""
    figure, (axes,) = panels(1, len(minima))
    for ax, (title, minimum) in zip(axes, minima.items(), strict=True):
        n = minimum.n_modes.values
        for index, method in enumerate(minimum.stabilizer.values):
            own, x, colour = minimum.sel(stabilizer=method), n + 0.22 * (index - 1), COLOURS[index]
            never = (own.outcome == "not_reached").values
            ax.plot(x, own.values.T, ".", color=colour, markersize=4, alpha=0.6)
            median = np.median(np.where(never, np.inf, own.first_sufficient), axis=0)
            ax.plot(x, np.where(np.isinf(median), np.nan, median), "_-", color=colour, label=method)
            for place, count in zip(n, never.sum(axis=0), strict=True):
                if count:
                    height = 260 / 1.3**index
                    ax.text(place, height, count, color=colour, ha="center", va="center", size=8)
        ax.plot(n, 10 * n, "k--", linewidth=1.2, label="$N = 10n$")
        ax.axhspan(130, 310, color="0.93")
        ax.set(yscale="log", ylim=(2.5, 310), xlabel="modes $n$", title=title, xticks=n)
        ticks = [3, 5, 10, 20, 50, 100]
        ax.set_yticks([*ticks, 200], [*map(str, ticks), "never\n(of 6)"])
        ax.minorticks_off()
    axes[0].set_ylabel("smallest sufficient $N$")
    axes[0].legend(loc="lower right", fontsize="small")
    return figure


def maps(results):
    figure, axes = panels(2, 3)
    plot = results.lyapdist.plot
    for row, dataset in zip(axes, SHOWN, strict=True):
        plot.success_map(dataset, "newton", row[0], max_center_ratio=0.3)
        plot.xi_curves(dataset, "newton", row[1])
        plot.xi_curves(dataset, "max_xi", row[2])
    return figure


def dynamics(results):
    figure, axes = panels(2, 3)
    plot, own = results.lyapdist.plot, (results.n_modes == 10) & (results.n_basis == 100)
    own &= (results.stabilizer == "paper") & (results.perturbation == 0)
    for row, dataset in zip(axes, SHOWN, strict=True):
        case = int(results.case[own & (results.dataset == dataset)][0])
        for ax, draw in zip(row, (plot.tke, plot.first_mode, plot.spectrum), strict=True):
            draw(case, ax)
    return figure


def draw_figures(results, minima, folder):
    folder.mkdir(exist_ok=True)
    figures = {
        "smallest_basis": smallest_basis(minima),
        "maps": maps(results),
        "dynamics": dynamics(results),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
