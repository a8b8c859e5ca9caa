"""`forecast`: an ensemble with error bars, from one state, from the last few, or from sensors."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError, refuse, suggest, warn
from lyapdist.galerkin.arrays import Array, own_times, user_array
from lyapdist.galerkin.reduced import MODES_MARK, ReducedModel, check_reduced
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.simulation.integration import NOISE_PHASE, integrate_stochastic
from lyapdist.simulation.regression import TOO_SHORT, Forecaster, Known, Regression, forecaster_of
from lyapdist.simulation.running import DEFAULT_STEPS, MAX_SEED, checked_times, integrate
from lyapdist.validation import whole_number

if TYPE_CHECKING:
    import xarray as xr

MAX_MEMBERS = 100_000
_FAR = 3.0  # a start is refused at this many times the distance of the farthest of the data
_FARTHEST = 3.0  # that distance over the rms, where only the covariance is known
_MOST_LEVERAGE = 100.0
_NODES = 6  # leads, through which a polynomial gives a time between two samples


@one_blas_thread()
def forecast(
    reduced: ReducedModel,
    start: ArrayLike | Mapping[str, ArrayLike],
    times: ArrayLike,
    members: int = 64,
    seed: int = 0,
    *,
    of: str | None = None,
    insist: bool = False,
) -> "xr.DataArray":
    """Forecast the state or a signal, as an ensemble whose central 90% should hold the truth.

    The model's run is corrected by a regression on what is known, which is fitted to the first half
    of the flow's data at the first call. Each member adds errors that it made on held-out data.
    So members are error bars, and not runs of the model. Far ahead, they are stretches of the data.

    A model without data, such as a blend, forecasts from one state by its own noise.

    Parameters
    ----------
    start : (n,) or (sample, n) array_like, or a mapping of (sample,) or (sample, k) array_like
        The past, ending at `times[0]` and spaced like the flow's data: states as `project` gives
        them, or readings of signals by name. The last 8 states or 32 readings are used, and fewer
        will do. A missing reading is NaN.
    times : (time,) array_like
        Rising, and not necessarily even. From signals, the first gives the present state.
    of : str, optional
        A signal to forecast in place of the state. See `with_signals`.
    insist : bool
        Go on from a start that is far outside the data.

    Returns
    -------
    xarray.DataArray
        (member, time, mode), with the modes counted from 1, and each time's `lead`. A signal has
        (member, time) or (member, time, channel).
    """
    import xarray as xr

    check_reduced(reduced)
    members = whole_number("members", members, 2, MAX_MEMBERS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    target = None if of is None else signal_of(reduced, of)
    width = len(reduced.center) if target is None else target[0].size
    times = checked_times(times, members * width)
    forecaster = forecaster_of(reduced)
    signals, past = _past(reduced, start, forecaster, insist)
    is_plain = not signals and of is None and len(past) == 1
    if forecaster is None or (reduced.calibration and is_plain):
        if signals or of or (reduced.data.coefficients is not None and not reduced.calibration):
            raise LyapdistError(TOO_SHORT)
        if len(past) > 1:
            warn("no data", "The model has no data to learn from, so it uses the last state.", 3)
        values = _from_noise(reduced, past[-1], times, members, seed)
    else:
        leads = (times - times[0]) / forecaster.interval
        _check_reach(leads[-1], "of the data's samples")
        regression = _regression(forecaster, signals, past, of or "", leads[-1], insist)
        values = _from_data(regression, past, leads, members, seed)
    if not (signals or of):
        values[:, 0] = past[-1]

    coordinates = {
        "member": np.arange(len(values)),
        "time": times,
        "lead": ("time", times - times[0]),
    }
    dimensions = ["member", "time"]
    if target is not None and target.ndim == 1:
        values = values[..., 0]
    else:
        dimensions.append("mode" if of is None else "channel")
        mark = {MODES_MARK: reduced.modes_mark} if of is None else {}
        coordinates[dimensions[-1]] = (dimensions[-1], np.arange(1, width + 1), mark)
    is_calibrated = bool(forecaster or reduced.calibration)
    about = {"source": "lyapdist forecast", "seed": seed, "calibrated": int(is_calibrated)}
    return xr.DataArray(values, coordinates, dimensions, of or "forecast", about)


def signal_of(reduced: ReducedModel, name: str) -> Array:
    """Look up the data of one of the flow's signals."""
    signals = reduced.data.signals
    if not isinstance(name, str) or name not in signals:
        fix = suggest(str(name), signals) if signals else "Add it to the flow with with_signals."
        raise LyapdistError(f"The flow has no signal {name!r}. {fix}")
    return signals[name]


def _past(
    reduced: ReducedModel, start: Any, forecaster: Forecaster | None, insist: bool
) -> tuple[tuple[str, ...], Array]:
    """Read the past as the names of its signals, if any, and its values (sample, column)."""
    if set(getattr(start, "columns", ())) & reduced.data.signals.keys():
        start = dict(start)  # a table of readings
    is_state = not isinstance(start, Mapping)
    given = {"": start} if is_state else start
    if not given:
        raise LyapdistError("start is empty. Give states, or readings as in {'probes': readings}.")
    widths = [len(reduced.center) if is_state else signal_of(reduced, one)[0].size for one in given]
    parts = {}
    for (name, values), width in zip(given.items(), widths, strict=True):
        label = "The start" if is_state else f"The start of {name}"
        dimensions = ("time", "mode" if is_state else "channel")
        part = _columns(label, user_array(label, values, dimensions, 0, may_miss=True), width)
        if forecaster:
            part = part[-forecaster.depth(() if is_state else tuple(given)) :]
            _check_spacing(values, len(part), forecaster.interval)
            refuse(_far_faults(label, part, *forecaster.extents[name]), insist)
        elif is_state and (moments := reduced.data.second_moments) is not None:
            refuse(_far_faults(label, part, 0.0, _FARTHEST * np.sqrt(moments.trace())), insist)
        parts[name] = part
    if is_state:
        return (), _complete(parts[""])
    names = tuple(sorted(parts))
    depth = max(map(len, parts.values()))
    padded = [
        np.pad(parts[name], ((depth - len(parts[name]), 0), (0, 0)), constant_values=np.nan)
        for name in names
    ]
    return names, np.hstack(padded)


def _columns(label: str, values: Array, width: int) -> Array:
    """Give `values` as (sample, `width`). A vector is one sample, unless the width is 1."""
    table = values.reshape(-1, 1) if width == 1 and values.ndim < 2 else np.atleast_2d(values)
    if table.shape[1] != width or not len(table):
        raise LyapdistError(
            f"{label} has shape {values.shape}, but must have shape ({width}) or (sample, {width})."
        )
    return table


def _check_spacing(values: object, used: int, interval: float) -> None:
    """Refuse a past whose last `used` samples are, by its own times, not spaced like the data."""
    for times in own_times("the start", values):
        if not (np.abs(np.diff(times[-used:]) / interval - 1) <= 0.1).all():
            raise LyapdistError(
                f"The start's times are not {interval:g} apart, as the flow's are. Interpolate it "
                "to that spacing, or give its last sample alone."
            )


def _far_faults(label: str, past: Array, mean: Array | float, farthest: float) -> list[str]:
    """Give the fault of a `past` (sample, k) that lies far outside the data."""
    distance = np.hypot.reduce(np.nan_to_num(past - mean), axis=1, initial=0.0).max()
    if not distance > _FAR * farthest > 0:
        return []
    return [
        f"{label} is {distance / farthest:.3g} times as far from the mean as any of the flow's "
        "data, where error bars mean nothing. Check its units, and take states from project."
    ]


def _complete(states: Array) -> Array:
    """Keep the `states` (sample, n) after the last that misses a value."""
    broken = np.flatnonzero(np.isnan(states).any(axis=1))
    if not len(broken):
        return states
    if (kept := len(states) - 1 - broken[-1]) == 0:
        raise LyapdistError(
            "The last state of the start has NaN or a masked value. End the start at a whole "
            "state, and begin the times there."
        )
    warn("missing states", f"The start misses a value, so only its last {kept} states are used.", 5)
    return states[-kept:]


def _regression(
    data: Forecaster, signals: tuple[str, ...], past: Array, of: str, lead: float, insist: bool
) -> Regression:
    """Fit the regression on the whole `past`, or else on its last sample, up to about `lead`."""
    if np.isnan(past).all():
        raise LyapdistError(f"The start's last {len(past)} readings are all missing. Give some.")
    known = Known(len(past), signals, tuple(np.flatnonzero(np.isnan(past)).tolist()))
    regression = data.regression(known, of, data.longest(known, of, lead))
    if regression.future.leverage(known.features(past[None])[0]) <= _MOST_LEVERAGE:
        return regression
    if len(past) == 1 or np.isnan(past[-1]).all():
        refuse(["The start is unlike all the data. Check its order and units."], insist)
        return regression
    regression = _regression(data, signals, past[-1:], of, lead, insist)
    message = (
        "The start changes unlike the flow's data, so only its last sample is used. It may be "
        f"noisier, or not in order of time and {data.interval:g} apart."
    )
    warn("unlike the data", message, 4)
    return regression


def _from_data(regression: Regression, past: Array, leads: Array, members: int, seed: int) -> Array:
    """Forecast at `leads` in samples, which need not be whole: (member, lead, k)."""
    whole = np.rint(leads).astype(np.intp)
    prediction = regression.predict(past[None], whole[-1] + _NODES)[0]
    if np.abs(leads - whole).max() < 1e-3 and whole[1:].all():
        return regression.members(prediction, whole, members, seed)
    nodes = (leads.astype(np.intp) - _NODES // 2 + 1).clip(0)[:, None] + np.arange(_NODES)
    whole, places = np.unique(nodes.ravel(), return_inverse=True)
    values = regression.members(prediction, whole, members, seed)
    powers = (nodes - leads[:, None])[:, None] ** np.arange(_NODES)[:, None]
    weights = np.linalg.inv(powers)[..., 0]
    places = places.reshape(nodes.shape)
    return np.sum([weights[:, i, None] * values[:, places[:, i]] for i in range(_NODES)], axis=0)


def _check_reach(count: float, unit: str) -> None:
    if count > DEFAULT_STEPS:
        raise LyapdistError(
            f"The times reach {count:.2g} {unit} ahead, and the limit is {DEFAULT_STEPS:,}. Ask "
            "for an earlier end, and check the unit of time."
        )


def _from_noise(
    reduced: ReducedModel, state: Array, times: Array, members: int, seed: int
) -> Array:
    """Forecast by the model's own noise, whose spread is scaled by any stored `calibration`."""
    if reduced.noise is None:
        message = "The model has neither data nor noise for error bars, so this is its one run."
        warn("no error bars", message, 4)
        run = integrate(reduced, state, times)
    else:
        rate = np.linalg.norm(reduced.system.linear, 2)
        _check_reach(2 * np.ptp(times) * rate / NOISE_PHASE, "steps")
        starts = np.tile(state, (members, 1))
        terms = reduced.system, reduced.closure
        run = integrate_stochastic(
            *terms, starts, times, seed=seed, max_steps=DEFAULT_STEPS, is_mirrored=True
        )
    if run.status != "completed":
        raise LyapdistError(
            f"The forecast stopped at t = {run.end_times.min():g} ({run.status}). Ask for an "
            "earlier end, and check that the start is in the model's modes and units."
        )
    if reduced.calibration:
        later = run.states[:, 1:]
        mean = later.mean(axis=0)
        scales = spread_at(times[1:] - times[0], reduced.calibration) * _sampling_factor(members)
        later[:] = (later - mean) * scales + mean
    elif reduced.noise is not None:
        message = "The model has no data for error bars, so its spread is that of its noise alone."
        warn("no error bars", message, 4)
    return run.states


def spread_at(leads: Array, calibration: Mapping[str, Array]) -> Array:
    """Interpolate the stored scales: (lead, n). Beyond the measured leads they fade to 1."""
    known = calibration["forecast_leads"]
    scales = [np.interp(leads, known, column) for column in calibration["forecast_spread"].T]
    return np.asarray(np.transpose(scales) ** np.minimum(known[-1] / leads, 1.0)[:, None])


def _sampling_factor(members: int) -> float:
    """Give the factor that stored scales presume: the central 90% of 40 draws holds only 86%."""
    pairs = max(members, 10) / 2
    held = (0.95 * (2 * pairs - 1) - pairs + 1) / (pairs + 1)
    return NormalDist().inv_cdf(0.95) / NormalDist().inv_cdf((1 + held) / 2)
