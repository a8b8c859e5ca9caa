"""Pictures of the flow: the vorticity of modes, and of a model beside the data."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from lyapdist.analysis.plots.style import Style, literal, new_figure
from lyapdist.errors import LyapdistError
from lyapdist.fields.states import space_of_mesh
from lyapdist.fields.velocity import as_pyvista, field_modes, flow_with_fields, reconstruct
from lyapdist.galerkin.arrays import Array, user_array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel, with_flow
from lyapdist.projection.spaces.grid import STENCIL, GridSpace
from lyapdist.readers.meshes import has_pyvista
from lyapdist.readers.roles import by_axis
from lyapdist.simulation.ensemble import run_ensemble
from lyapdist.simulation.running import integrate
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.validation import real_number, whole_number

_COLOURS = "RdBu_r"
_SHOWN_AREA = 0.99  # lies within the colour scale. Thin layers at walls would take all of it.
_PANEL_INCHES = 4.2
_SETTLING_PHASE = 1000  # radians of the fastest motion


def can_plot_fields(model: FlowModel) -> bool:
    """Whether the model has spatial modes, with a geometry that can be drawn here."""
    if model.mesh is not None:
        return has_pyvista()
    grid = model.grid
    modes = model.spatial_modes
    if grid is None or modes is None:
        return False
    return modes.shape[1] == len(grid) in (2, 3) and min(modes.shape[2:]) >= STENCIL


def plot_modes(
    model: FlowModel | ReducedModel,
    reduced: ReducedModel | None = None,
    modes: Iterable[int] | int = (1, 2),
    figure: Figure | None = None,
    plane: Mapping[str, float] | None = None,
) -> Figure:
    """Draw the vorticity of rotated modes, each beside the POD mode of its number, if they differ.

    Parameters
    ----------
    model : ReducedModel or FlowModel
        Its flow was built with `spatial_modes=True`. A flow model has only the POD modes, and an
        export only the rotated ones.
    reduced : ReducedModel, optional
        With a flow model as `model`: the reduced model to draw beside it.
    modes : int or iterable of int
        Counted from 1. Each gets a row, with a colour scale of its own.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.
    plane : mapping, optional
        The slice of a three-dimensional flow, such as `{"y": 0.5}`. By default the middle of z.
    """
    flow, reduced = flow_with_fields(model, reduced)
    own = field_modes(flow)
    name = "POD mode" if flow.covariance is None else "Mode"
    rows = []
    for number in modes if isinstance(modes, Iterable) else [modes]:
        size = len(reduced.center) if reduced else len(own)
        index = whole_number("A mode's number", number, 1, size) - 1
        rows.append({f"{name} {number}": own[index]})
        if reduced is not None and reduced.modes_mark and flow is reduced.flow:
            overlap = reduced.transform[index, index]
            label = f"Rotated mode {number}{', negated' if overlap < 0 else ''}"
            rotated = np.copysign(1, overlap) * field_modes(reduced.data)[index]  # the sign is free
            rows[-1][f"{label} (overlap {abs(overlap):.2f})"] = rotated
    if not rows:
        raise LyapdistError("There are no modes to draw. Give their numbers, as in modes=[1, 2].")
    return _draw(_Slice(flow, plane), rows, figure)


def plot_vorticity(
    model: FlowModel | ReducedModel,
    reduced: ReducedModel | None = None,
    state: ArrayLike | None = None,
    time: float | None = None,
    figure: Figure | None = None,
    plane: Mapping[str, float] | None = None,
) -> Figure:
    """Draw a reduced model's vorticity beside that of the data, on one colour scale.

    The scale covers 99% of the area, since thin layers at walls would take all of it.
    The data is shown as all N modes hold it, or for an export its own n. A chaotic flow's model
    soon parts from the data, and from then on only the kind of flow can be compared.

    Parameters
    ----------
    model : ReducedModel or FlowModel
        Its flow was built with `spatial_modes=True`. Without data, as for a blend, only the reduced
        model is drawn, by default after it has settled.
    reduced : ReducedModel, optional
        With a flow model as `model`: the reduced model to draw.
    state : (n,) array, optional
        The state to draw. By default the model runs from the first snapshot until `time`.
    time : float, optional
        The snapshot nearest to it is drawn. By default the last.
    figure, plane
        As for `plot_modes`.
    """
    reduced = with_flow(model, reduced)
    flow = flow_with_fields(reduced, None)[0]
    label = f"Model of {len(field_modes(reduced.data))} modes"
    panels = {}
    times = flow.times
    if flow.coefficients is not None and times is not None:
        slack = 1e-6 * np.ptp(times)
        wanted = times[-1] if time is None else time
        wanted = real_number("time", wanted, times[0] - slack, times[-1] + slack)
        index = int(np.abs(times - wanted).argmin())
        panels[f"Data at t = {times[index]:g}"] = reconstruct(flow, flow.coefficients[index])
        if state is None:
            assert reduced.data.coefficients is not None
            state = _run(reduced, reduced.data.coefficients[0], times[: index + 1])
            label += f", run from t = {times[0]:g}"
    elif state is None:
        if time is not None:
            raise LyapdistError("The model has no data to start from. Give a state, not a time.")
        radian = 1 / (float(np.linalg.norm(reduced.system.linear, 2)) or 1.0)
        settling = SimulationSettings(_SETTLING_PHASE * radian, members=1, sample_interval=radian)
        state = run_ensemble(reduced, None, settling).settled.states[0, -1]
    panels[label] = reconstruct(reduced, user_array("state", state, ("mode",)))
    row = {title: field.to_numpy() for title, field in panels.items()}
    return _draw(_Slice(flow, plane), [row], figure)


def _run(reduced: ReducedModel, start: Array, times: Array) -> Array:
    run = integrate(reduced, start, times)
    if np.isnan(run.states[0, -1]).any():
        end = run.end_times[0]
        raise LyapdistError(f"The run stopped at t = {end:g} ({run.status}). Give an earlier time.")
    return run.states[0, -1]


class _Slice:
    """The plane in which a flow is drawn: all of it in two dimensions."""

    def __init__(self, model: FlowModel, plane: Mapping[str, float] | None) -> None:
        self._grid = model.grid or {}
        self._mesh = model.mesh
        if mesh := model.mesh:
            self._cells = as_pyvista(mesh)
            directions = ["xyz".index(axis) for axis in mesh.axes]
            space = space_of_mesh(mesh)
            self._weights = space.weights
            self._slopes = space.slopes
            spans = dict(zip(mesh.axes, mesh.points.T[directions], strict=True))
        elif can_plot_fields(model):
            grid = GridSpace(self._grid, {}, is_smooth=False)
            spans = self._grid
            self._weights = grid.weights
            self._slopes = lambda values: grid.differentiate(values)[0]
        else:
            raise LyapdistError(
                "The spatial modes have no grid or mesh to be drawn on. Build the model from its "
                'snapshots, or give each axis\' points as its metadata["grid"].'
            )
        names = list(spans)
        chosen = by_axis("plane", (plane or {}).items(), names)
        if len(chosen) > len(names) - 2:
            raise LyapdistError("Give plane only for a three-dimensional flow, and with one axis.")
        self.normal = None
        self.level = 0.0
        if len(names) == 3:
            self.normal = next(iter(chosen), names[-1])
            low, high = spans[self.normal].min(), spans[self.normal].max()
            self.level = real_number("plane", chosen.get(self.normal, (low + high) / 2), low, high)
            if self._mesh is None:
                self.level = min(spans[self.normal], key=lambda point: abs(point - self.level))
        self.axes = [name for name in names if name != self.normal]
        self.aspect = float(np.ptp(spans[self.axes[1]]) / np.ptp(spans[self.axes[0]]))
        self._names = names

    def vorticity(self, velocity: Array) -> Array:
        """∂v/∂x − ∂u/∂y for the plane's axes x and y, everywhere in the flow: (point,)."""
        x, y = map(self._names.index, self.axes)
        slopes = [self._slopes(velocity[axis].ravel()) for axis in (y, x)]
        return slopes[0][x] - slopes[1][y]

    def colour_limit(self, vorticity: Array) -> float:
        order = np.argsort(np.abs(vorticity))
        shares = np.cumsum(self._weights[order]) / self._weights.sum()
        return float(abs(vorticity[order[np.searchsorted(shares, _SHOWN_AREA)]]))

    def draw(self, ax: Axes, vorticity: Array, scale: Normalize) -> None:
        style: Style = {"cmap": _COLOURS, "norm": scale, "shading": "gouraud", "rasterized": True}
        if self._mesh is None:
            values = vorticity.reshape([len(points) for points in self._grid.values()])
            if self.normal is not None:
                index = np.searchsorted(self._grid[self.normal], self.level)
                values = np.moveaxis(values, self._names.index(self.normal), 0)[index]
            ax.pcolormesh(*(self._grid[name] for name in self.axes), values.T, **style)
            return
        cells = self._cells.copy(deep=False)
        (cells.point_data if self._mesh.data_on_points else cells.cell_data)["w"] = vorticity
        if self.normal is None:
            surface = cells.extract_surface(algorithm="dataset_surface")
        else:  # just inside, since a plane through the boundary cuts nothing
            origin = self.level + 1e-6 * (np.array(cells.center) - self.level)
            surface = cells.slice(np.eye(3)["xyz".index(self.normal)], origin=origin)
        surface = surface.triangulate().cell_data_to_point_data()
        if surface.n_cells:
            x, y = (surface.points[:, "xyz".index(name)] for name in self.axes)
            ax.tripcolor(Triangulation(x, y, surface.regular_faces), surface["w"], **style)


def _draw(view: _Slice, rows: Sequence[Mapping[str, Array]], figure: Figure | None) -> Figure:
    """A panel for each titled velocity, with one colour scale for each row."""
    figure = figure or new_figure()
    width = _PANEL_INCHES / max(1.0, min(view.aspect, 2.0))
    height = (width - 0.6) * float(np.clip(view.aspect, 0.2, 2.5)) + 0.5
    figure.set_size_inches(max(width, 3.2) * len(rows[0]) + 1, height * len(rows) + 0.4)
    figure.set_layout_engine("compressed")
    panels = figure.subplots(len(rows), len(rows[0]), sharex=True, sharey=True, squeeze=False)
    label = "vorticity"
    if view.normal is not None:
        label += f" at {literal(view.normal)} = {view.level:.3g}"
    for axes, row in zip(panels, rows, strict=True):
        fields = {title: view.vorticity(velocity) for title, velocity in row.items()}
        limit = max(map(view.colour_limit, fields.values())) or 1.0
        scale = Normalize(-limit, limit)
        for ax, (title, vorticity) in zip(axes, fields.items(), strict=True):
            view.draw(ax, vorticity, scale)
            ax.set(xlabel=literal(view.axes[0]), ylabel=literal(view.axes[1]), facecolor="0.6")
            ax.set_aspect("equal" if 0.1 < view.aspect < 10 else "auto")
            ax.locator_params(nbins=5)  # more labels would run into each other
            ax.set_title(title, fontsize="medium")
            ax.margins(0)
            ax.label_outer()
        colours = ScalarMappable(scale, _COLOURS)
        figure.colorbar(colours, ax=axes, label=label, extend="both", aspect=6 * height)
    return figure
