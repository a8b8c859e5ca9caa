"""Flows on one grid at several Reynolds numbers: their Langevin models, and their statistics."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.fields.states import gram, matching_cells, weights_of
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.audit import check_model
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.methods import StabilizationResult, get_stabilizer, stabilize
from lyapdist.methods.numerics.closure import square_root
from lyapdist.simulation.ensemble import MIN_SEGMENT, run_ensemble
from lyapdist.simulation.integration import integrate_stochastic
from lyapdist.simulation.samples import Records, Sample
from lyapdist.simulation.settings import SEGMENT_LENGTH, SimulationSettings
from lyapdist.times import data_interval, sampled_records
from lyapdist.validation import whole_number

# A built-in flow's modes are sampled on a grid, where they are only nearly orthonormal.
_ORTHONORMAL = 0.2
_SAME_GRID = 1e-6  # of an axis' length
# Flows differ by their speed if that explains this share of a change that is at least so large.
_SPEED_SHARE = 0.75
_LEAST_CHANGE = 0.03
_MOST_SPEED = 1.5  # times the other flow's, where no viscosity says what to expect

_fits: WeakKeyDictionary[FlowModel, dict[object, StabilizationResult]] = WeakKeyDictionary()
_MEMBERS = 16
_STARTS = 128
_LONGEST_LEAD = 64  # samples
_SAMPLES = 4000
_SHORT_RUN = 300  # radians

Flows = Iterable[FlowModel | ReducedModel] | Mapping[str, FlowModel]  # the names are for messages


@dataclass(frozen=True, eq=False)
class Flow:
    """One simulation, with its data as `states` (time, n) at `times`, mostly `interval` apart.

    Its `mean` and n `modes` (n, component, ...) are on the family's grid.
    """

    model: FlowModel
    reynolds: float
    mean: Array
    modes: Array
    states: Array
    times: Array
    interval: float
    options: Mapping[str, Any]

    @property
    def moments(self) -> Array:
        """mean(a aᵀ): (n, n)."""
        return self.states.T @ self.states / len(self.states)

    @property
    def viscosity(self) -> float:
        """0 if it is unknown."""
        is_built_in = "flow" in self.model.metadata.get("recipe", {})
        return 1 / self.reynolds if is_built_in else self.model.metadata.get("viscosity", 0.0)

    def sample(self, part: slice = np.s_[:]) -> Sample:
        """That part of its data, about its own mean."""
        states = self.states[part]
        return Sample.of_data(states - states.mean(axis=0), self.times[part], self.interval)

    def fit(self) -> StabilizationResult:
        """Its Langevin model, which is kept for as long as the flow's own model lives."""
        n = len(self.modes)
        known = _fits.setdefault(self.model, {})
        key = (n, *sorted(self.options.items()))
        if key not in known:
            try:
                fit = stabilize(self.model, n, n, "langevin", **self.options)
            except LyapdistError as error:
                raise LyapdistError(f"The flow at Re {self.reynolds:g}: {error}") from None
            known[key] = replace(fit, flow=None)  # or the flow would keep itself alive
        return known[key]


class Family:
    """The `flows`, by rising Reynolds number, and the `weights` of their one inner product."""

    def __init__(self, models: Flows, n_modes: int, options: Mapping[str, Any]) -> None:
        options = _fit_options(options)
        ordered = [check_model(model, options["insist"]) for model in _by_reynolds(models)]
        n = whole_number("n_modes", n_modes, 1, min(model.n_modes for model in ordered))
        self.flows = [_flow(model, ordered[0], n, options) for model in ordered]
        weights = weights_of(ordered[0])
        first = self.flows[0].modes
        self.weights = weights / gram(first, first, weights).diagonal().mean()
        for flow in self.flows:
            if np.abs(self.gram(flow.modes, flow.modes) - np.eye(n)).max() > _ORTHONORMAL:
                raise LyapdistError(
                    f"The modes at Re {flow.reynolds:g} are not orthonormal in the inner product "
                    f"of those at Re {ordered[0].reynolds:g}. Build all the flows in one way, with "
                    "the same units."
                )

    def gram(self, first: Array, second: Array) -> Array:
        return gram(first, second, self.weights)

    def speed_faults(self, low: Flow, high: Flow) -> list[str]:
        """The fault of two flows whose Reynolds numbers differ by their speed, as in a tunnel."""
        slow, fast = (
            self.gram(flow.mean[None], flow.mean[None]).item() + flow.moments.trace()
            for flow in (low, high)
        )
        viscosities = [flow.viscosity for flow in (low, high)]
        scale = high.reynolds / low.reynolds  # of the speed, if the fluid and the size are the same
        if all(viscosities):
            scale *= viscosities[1] / viscosities[0]
        ratio = math.sqrt(fast / slow)
        is_by_speed = abs(scale - 1) >= _LEAST_CHANGE and math.log(ratio, scale) >= _SPEED_SHARE
        if not is_by_speed and (all(viscosities) or max(ratio, 1 / ratio) < _MOST_SPEED):
            return []
        return [
            f"The flow at Re {high.reynolds:g} has {ratio:.3g} times the speed of that at Re "
            f"{low.reynolds:g}, and a blend needs flows that differ in their viscosity alone. Make "
            "each dimensionless with its own speed U: build it from u / U, t · U and viscosity / U."
        ]


def _by_reynolds(models: Flows) -> list[FlowModel]:
    given = models if isinstance(models, Iterable) else []
    named = given.items() if isinstance(given, Mapping) else enumerate(given, start=1)
    flows = {str(name): as_flow_model(model) for name, model in named}
    if len(flows) < 2:
        raise LyapdistError("Give a list of two or more flows, from build_model or load_model.")
    for name, model in flows.items():
        if not (model.reynolds or 0) > 0:
            raise LyapdistError(
                f"Flow {name} has no Reynolds number. Build or load it with the option reynolds."
            )
        if not can_blend(model):
            raise LyapdistError(
                f"The flow at Re {model.reynolds:g} has no spatial modes with a mean flow, or no "
                "coefficients with times. Build it with spatial_modes = true, and give its own "
                "model, not an export."
            )
        if len(same := [key for key, one in flows.items() if one.reynolds == model.reynolds]) > 1:
            raise LyapdistError(
                f"The flows {', '.join(same)} have the same Reynolds number, {model.reynolds:g}. "
                "Keep one, of a store's with --dataset or select, or build one model from them "
                "with snapshots = [...]."
            )
    return sorted(flows.values(), key=lambda model: model.reynolds or 0)


def _fit_options(given: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(given)
    switches = {name: bool(options.pop(name, False)) for name in ("allow_energy_defect", "insist")}
    resolved = get_stabilizer("langevin").resolve(options)
    if resolved["rotate"]:
        raise LyapdistError("A blend is made of each flow's first n modes. Leave out rotate.")
    return {**resolved, **switches}


def _flow(model: FlowModel, first: FlowModel, n: int, options: Mapping[str, Any]) -> Flow:
    assert model.spatial_modes is not None and model.mean_flow is not None and model.reynolds
    assert model.coefficients is not None and model.times is not None
    order = common_order(model, first)
    if order is None:
        raise LyapdistError(
            f"The flows at Re {first.reynolds:g} and {model.reynolds:g} are on different grids or "
            "meshes. Interpolate their snapshots to one, and build them again."
        )
    mean, modes = model.mean_flow[..., order], model.spatial_modes[:n][..., order]
    states, times = model.coefficients[:, :n], model.times
    return Flow(model, model.reynolds, mean, modes, states, times, data_interval(times), options)


def common_order(model: FlowModel, first: FlowModel) -> np.ndarray | slice | None:
    """What puts the last axis of the fields of `model` in the order of `first`, if anything can."""
    assert model.mean_flow is not None and first.mean_flow is not None
    if model.mean_flow.shape != first.mean_flow.shape:
        return None
    if model.mesh is not None and first.mesh is not None:
        return matching_cells(model.mesh, first.mesh)
    axes = model.grid or {}
    first_axes = first.grid or {}
    if model.mesh is not first.mesh or len(axes) != len(first_axes):
        return None
    for points, wanted in zip(axes.values(), first_axes.values(), strict=True):
        if np.abs(points - wanted).max() > _SAME_GRID * np.ptp(wanted):
            return None
    return slice(None)


def can_blend(model: FlowModel) -> bool:
    needed = (model.spatial_modes, model.mean_flow, model.coefficients, model.times)
    return bool(model.reynolds) and all(part is not None for part in needed)


def families(datasets: Iterable[tuple[str, FlowModel]]) -> list[dict[str, FlowModel]]:
    """Group a study's datasets by grid or mesh. Each group has two or more Reynolds numbers."""
    found: list[dict[str, FlowModel]] = []
    for name, model in datasets:
        if not can_blend(model):
            continue
        for family in found:
            models = list(family.values())
            if common_order(model, models[0]) is not None:
                if all(other.fingerprint != model.fingerprint for other in models):
                    family[name] = model
                break
        else:
            found.append({name: model})
    return [one for one in found if len({model.reynolds for model in one.values()}) > 1]


def only_family(datasets: Iterable[tuple[str, FlowModel]]) -> dict[str, FlowModel]:
    """The models of a study's one group of datasets that can be blended."""
    found = families(datasets)
    if not found:
        raise LyapdistError(
            "No two datasets have spatial modes on one grid or mesh, and different Reynolds "
            "numbers. Give them spatial_modes = true and reynolds in the spec."
        )
    if len(found) > 1:
        groups = "; ".join(", ".join(family) for family in found)
        raise LyapdistError(
            f"The datasets lie on {len(found)} grids or meshes ({groups}). Choose those of one, "
            "with --dataset or select."
        )
    return found[0]


def settled_states(model: FlowModel, reduced: ReducedModel, interval: float) -> Array:
    """(member, time, n), every `interval`. A blend has no data, so the starts are random."""
    settings = SimulationSettings(_SAMPLES * interval, _MEMBERS, interval)
    return run_ensemble(model, reduced, settings).settled.states


def time_scale(flow: Flow) -> float:
    """The time in which its data turns by about a radian."""
    steps = np.linalg.norm(np.diff(flow.states, axis=0), axis=1) / np.diff(flow.times)
    return math.sqrt(flow.moments.trace()) / float(np.median(steps))


def short_run(reduced: ReducedModel, moments: Array, radian: float) -> Array:
    """(member, time, n), from random starts with those `moments` (n, n), without the first part."""
    draws = np.random.default_rng(0).standard_normal((_MEMBERS, len(moments)))
    starts = draws @ square_root(moments)
    starts *= np.sqrt(moments.trace() / np.sum(starts**2, axis=1, keepdims=True))
    times = radian * np.arange(_SHORT_RUN, dtype=np.float64)
    states = integrate_stochastic(reduced.system, reduced.closure, starts, times).states
    return states[:, _SHORT_RUN // 4 :]


def spread_scales(flow: Flow) -> dict[str, Array]:
    """Measure its fit's errors on the held-out half of its data, over the spread of its noise.

    A blend has no data to give it error bars, so it scales its own spread as its neighbours would.
    """
    half = len(flow.states) // 2
    interval = flow.interval
    records = Records(sampled_records(flow.states[half:], flow.times[half:], interval))
    longest = max(min(records.ahead.max() // 4, _LONGEST_LEAD), 1)
    leads = np.unique(np.rint([0, *np.geomspace(1, longest, 14)]).astype(np.intp))
    truth = records.after(records.starts(_STARTS, 0, longest), leads)
    if not len(truth) or np.isnan(truth).all(axis=0).any():
        return {}
    starts = np.repeat(truth[:, 0], _MEMBERS, axis=0)
    terms = flow.fit().system, flow.fit().closure
    run = integrate_stochastic(*terms, starts, interval * leads.astype(float), is_mirrored=True)
    members = run.states.reshape(len(truth), _MEMBERS, len(leads), -1)[:, :, 1:]
    error = np.nanmean((members.mean(axis=1) - truth[:, 1:]) ** 2, axis=0)
    spread = members.var(axis=1).mean(axis=0)
    scales = np.sqrt(np.divide(error, spread, out=np.ones_like(error), where=spread > 0))
    return {"forecast_leads": interval * leads[1:], "forecast_spread": scales}


def main_frequency(sample: Sample) -> float:
    """The spectrum's highest peak, in cycles per unit time, refined between its neighbours."""
    segment = min(SEGMENT_LENGTH, sample.longest_segment)
    if segment < MIN_SEGMENT:
        return math.nan
    power = sample.spectrum(segment)
    peak = 1 + int(power[1:-1].argmax())
    before, top, after = np.log(power[peak - 1 : peak + 2].clip(1e-300))
    bend = before - 2 * top + after
    offset = np.clip((before - after) / (2 * bend), -0.5, 0.5) if bend < 0 else 0.0
    return float(peak + offset) / (segment * sample.interval)
