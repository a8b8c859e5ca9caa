"""`cross_validate`: predicting each inner flow from the others."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lyapdist.blending.blend import blend, upper_weight
from lyapdist.blending.family import Family, Flow, Flows, settled_states
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.simulation.ensemble import MIN_SEGMENT
from lyapdist.simulation.samples import Sample, kinetic_energy
from lyapdist.simulation.settings import SEGMENT_LENGTH
from lyapdist.simulation.spectra import spectrum_distance

PREDICTIONS = {
    "blend": "the blend of the two neighbours",
    "nearest": "the nearest neighbour's model",
    "average": "the average of the neighbours' data",
    "own_fit": "a fit to the flow's own first half",
    "floor": "the flow's own first half",
}
ERRORS = {
    "mean_flow_error": "distance of the whole mean flows, over the rms amplitude in the n modes",
    "covariance_error": "relative Frobenius error of the covariance",
    "spectrum_error": "Wasserstein-1 distance of the spectra over the mean frequency",
}


class _Statistics(NamedTuple):
    """A mean flow, and the covariance (n, n) and any spectrum in the modes of the left-out flow."""

    mean: Array
    covariance: Array
    spectrum: Array | None


def cross_validate(models: Flows, n_modes: int, **options: Any) -> xr.Dataset:
    """Leave out each inner flow in turn, predict it with `interpolate`, and score that.

    The errors are against the second half of the flow's data, in its own first n modes.

    Parameters
    ----------
    models, n_modes, **options
        As for `interpolate`, with three or more flows.

    Returns
    -------
    xarray.Dataset
        `mean_flow_error`, `covariance_error` and `spectrum_error` over `reynolds` and `prediction`,
        and the neighbours' `overlap`. The predictions are the `blend`, the `nearest` neighbour's
        model, the `average` of the neighbours' mean flows and covariances, the `own_fit` to the
        flow's first half, and as the noise `floor` that half itself.
    """
    family = Family(models, n_modes, options)
    flows = family.flows
    if len(flows) < 3:
        raise LyapdistError("No flow lies between two others. Give three or more.")
    trials = [_leave_out(family, *flows[index : index + 3]) for index in range(len(flows) - 2)]
    errors = np.array([errors for errors, _ in trials])
    variables: dict[str, Any] = {
        name: (("reynolds", "prediction"), errors[..., index], {"long_name": meaning})
        for index, (name, meaning) in enumerate(ERRORS.items())
    }
    overlaps = [overlap for _, overlap in trials]
    variables["overlap"] = ("reynolds", overlaps, {"long_name": "overlap of the neighbours' modes"})
    inner = [flow.reynolds for flow in flows[1:-1]]
    return xr.Dataset(variables, {"reynolds": inner, "prediction": list(PREDICTIONS)})


def _leave_out(
    family: Family, low: Flow, target: Flow, high: Flow
) -> tuple[list[list[float]], float]:
    """The errors of each prediction, and the overlap."""
    half = len(target.states) // 2
    halves = (np.s_[:half], np.s_[half:])
    segment = min(SEGMENT_LENGTH, *(target.sample(part).longest_segment for part in halves))
    interval = target.interval

    def seen(mean: Array, modes: Array, states: Array, sample: Sample | None) -> _Statistics:
        """`states` (member, time, n) are in `modes`. A `sample` of them keeps the data's gaps."""
        offset = states.mean(axis=(0, 1))
        if sample is None:
            own = (states - offset) @ family.gram(modes, target.modes)
            sample = Sample(own, kinetic_energy(own), interval, is_even=True)
        spectrum = sample.spectrum(segment) if segment >= MIN_SEGMENT else None
        return _Statistics(mean + np.tensordot(offset, modes, 1), sample.second_moments, spectrum)

    def of_model(lower: Flow, upper: Flow, reynolds: float) -> tuple[_Statistics, float]:
        model, reduced = blend(family, lower, upper, reynolds)
        assert model.mean_flow is not None and model.spatial_modes is not None
        states = settled_states(model, reduced, interval)
        overlap = model.metadata["interpolation"]["overlap"]
        return seen(model.mean_flow, model.spatial_modes, states, None), overlap

    floor, truth = (
        seen(target.mean, target.modes, target.states[None, part], target.sample(part))
        for part in halves
    )
    weight = upper_weight(low, high, target.reynolds)
    blended, overlap = of_model(low, high, target.reynolds)
    nearest = of_model(low, high, (high if weight > 0.5 else low).reynolds)[0]
    own_fit = of_model(low, target, target.reynolds)[0]
    average = _average(family, target, {low: 1 - weight, high: weight})
    predictions = (blended, nearest, average, own_fit, floor)
    return [_errors(family, one, truth) for one in predictions], overlap


def _average(family: Family, target: Flow, shares: dict[Flow, float]) -> _Statistics:
    mean = np.zeros_like(target.mean)
    covariance = np.zeros_like(target.moments)
    for flow, share in shares.items():
        turn = family.gram(flow.modes, target.modes)
        mean += share * (flow.mean + np.tensordot(flow.states.mean(axis=0), flow.modes, 1))
        covariance += share * turn.T @ flow.sample().second_moments @ turn
    return _Statistics(mean, covariance, None)


def _errors(family: Family, found: _Statistics, truth: _Statistics) -> list[float]:
    miss = (found.mean - truth.mean)[None]
    mean_error = math.sqrt(family.gram(miss, miss).item() / truth.covariance.trace())
    difference = np.linalg.norm(found.covariance - truth.covariance)
    spectrum_error = math.nan
    if found.spectrum is not None and truth.spectrum is not None:
        spectrum_error = spectrum_distance(found.spectrum, truth.spectrum)
    return [mean_error, float(difference / np.linalg.norm(truth.covariance)), spectrum_error]
