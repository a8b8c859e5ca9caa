"""`forecast`: an ensemble from one state, with error bars."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.galerkin.arrays import frozen_array
from lyapdist.galerkin.reduced import ReducedModel, check_reduced
from lyapdist.simulation.calibration import run_members, scale_spread
from lyapdist.simulation.running import DEFAULT_STEPS, MAX_SEED, checked_times, integrate
from lyapdist.validation import whole_number

if TYPE_CHECKING:
    import xarray as xr

MAX_MEMBERS = 100_000


def forecast(
    reduced: ReducedModel, start: ArrayLike, times: ArrayLike, members: int = 64, seed: int = 0
) -> "xr.DataArray":
    """Forecast from one state, as an ensemble whose central 90% should hold 90% of the truth.

    The spread is scaled to the errors that the model made on the first half of its data. So the
    members are error bars, and not runs of the model. For its statistics, use `integrate`.

    Parameters
    ----------
    reduced : ReducedModel
        One with noise, such as `langevin`'s. Any other gives equal members, and a warning.
    start : (n,) array_like
        The state at `times[0]`, as `project` gives it.
    times : (time,) array_like
        Rising, and not necessarily even.
    members : int
    seed : int

    Returns
    -------
    xarray.DataArray
        (member, time, mode), with the modes counted from 1, and each time's `lead`.
    """
    import xarray as xr

    check_reduced(reduced)
    n = len(reduced.center)
    state = frozen_array("start", start, (n,))
    members = whole_number("members", members, 2, MAX_MEMBERS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    times = checked_times(times, members * n)
    if reduced.noise is None:
        _warn("The model has no noise, so its members are all the same. Use langevin for a spread.")
        run = integrate(reduced, state, times)
    else:
        run = run_members(reduced, state[None], times, members, seed, DEFAULT_STEPS)
    if run.status != "completed":
        raise LyapdistError(
            f"The forecast stopped at t = {run.end_times.min():g} ({run.status}). Ask for an "
            "earlier end, and check that the start is in the model's modes and units."
        )
    states = run.states
    if reduced.noise is None:
        states = np.repeat(states, members, axis=0)
    elif reduced.calibration:
        scale_spread(states, times - times[0], reduced.calibration)
    else:
        _warn(
            "The model has no calibration, so the spread is its raw noise, which is often too "
            "narrow. Fit or export it again, from a model with coefficients and times."
        )
    coordinates = {
        "member": np.arange(members),
        "time": times,
        "mode": np.arange(1, n + 1),
        "lead": ("time", times - times[0]),
    }
    about = {"seed": seed, "calibrated": int(bool(reduced.calibration))}
    return xr.DataArray(states, coordinates, ("member", "time", "mode"), "forecast", about)


def _warn(message: str) -> None:
    warnings.warn(message, LyapdistWarning, stacklevel=3)
