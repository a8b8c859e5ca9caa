"""Runs of a blend, and what is measured on them and on the data alike."""

import math

import numpy as np

from lyapdist.blending.family import Flow
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.methods.numerics.closure import square_root
from lyapdist.simulation.ensemble import MIN_SEGMENT, run_ensemble
from lyapdist.simulation.integration import integrate_stochastic
from lyapdist.simulation.samples import Records, Sample
from lyapdist.simulation.settings import SEGMENT_LENGTH, SimulationSettings
from lyapdist.times import data_interval, sampled_records

_MEMBERS = 16
_STARTS = 128
_LONGEST_LEAD = 64  # samples
_SAMPLES = 4000
_SHORT_RUN = 300  # radians


def interval_of(flow: Flow) -> float:
    assert flow.model.times is not None
    return data_interval(flow.model.times)


def settled_states(model: FlowModel, reduced: ReducedModel, interval: float) -> Array:
    """(member, time, n), every `interval`. A blend has no data, so the starts are random."""
    settings = SimulationSettings(_SAMPLES * interval, _MEMBERS, interval)
    return run_ensemble(model, reduced, settings).settled.states


def time_scale(flow: Flow) -> float:
    """The time in which its data turns by about a radian."""
    assert flow.model.times is not None
    steps = np.linalg.norm(np.diff(flow.states, axis=0), axis=1) / np.diff(flow.model.times)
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
    assert flow.model.times is not None
    half = len(flow.states) // 2
    interval = interval_of(flow)
    records = Records(sampled_records(flow.states[half:], flow.model.times[half:], interval))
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


def data_sample(flow: Flow, part: slice) -> Sample:
    """That part of the flow's data, about its own mean."""
    assert flow.model.times is not None
    states = flow.states[part]
    return Sample.of_data(states - states.mean(axis=0), flow.model.times[part], interval_of(flow))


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
