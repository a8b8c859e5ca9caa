"""What blends predict between the simulated Reynolds numbers."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lyapdist.analysis.plots.style import new_figure, stabilizer_colour
from lyapdist.blending.blend import blend
from lyapdist.blending.family import Family, Flow, Flows, main_frequency, settled_states
from lyapdist.simulation.samples import Sample, kinetic_energy

FIGURE_SIZE = (8, 3.3)
_POINTS = 24  # in all, and at least three between two flows


def plot_reynolds(
    models: Flows, n_modes: int, figure: Figure | None = None, **options: Any
) -> Figure:
    """Draw the blends' mean TKE and main frequency against Re, with the simulated flows marked.

    Both are measured in the n modes. The line is dotted where `interpolate` would refuse.
    The other arguments are those of `interpolate`, and `figure` is an empty one to draw in.
    """
    family = Family(models, n_modes, options)
    figure = figure or new_figure(figsize=FIGURE_SIZE)
    flows = family.flows
    figure.set_layout_engine("constrained")
    panels = figure.subplots(1, 2, sharex=True)
    colour = stabilizer_colour("langevin")
    for low, high in pairwise(flows):
        between = np.linspace(low.reynolds, high.reynolds, max(_POINTS // (len(flows) - 1), 3))
        *curves, soundness = np.transpose([_predicted(family, low, high, one) for one in between])
        is_sound = soundness.all()
        label = "blend" if is_sound else "blend that is refused"
        for ax, values in zip(panels, curves, strict=True):
            ax.plot(between, values, "-" if is_sound else ":", color=colour, label=label)
    simulated = np.transpose([_measured(flow.sample()) for flow in flows])
    titles = (f"mean TKE in {n_modes} modes", "main frequency")
    for ax, values, title in zip(panels, simulated, titles, strict=True):
        ax.plot([flow.reynolds for flow in flows], values, "ko", label="simulated")
        ax.set(xlabel="Reynolds number", ylabel=title)
        ax.locator_params("x", nbins=5)
    keys = {line.get_label(): line for line in panels[0].lines}
    figure.legend(handles=list(keys.values()), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _predicted(family: Family, low: Flow, high: Flow, reynolds: float) -> tuple[float, ...]:
    """The mean TKE, the main frequency, and whether the blend has no fault."""
    model, reduced = blend(family, low, high, reynolds)
    interval = min(low.interval, high.interval)
    states = settled_states(model, reduced, interval)
    states = states - states.mean(axis=(0, 1))
    sample = Sample(states, kinetic_energy(states), interval, is_even=True)
    return *_measured(sample), not reduced.faults


def _measured(sample: Sample) -> tuple[float, float]:
    return float(sample.tke.mean()), main_frequency(sample)
