"""How a reduced model is run and scored."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from lyapdist.errors import LyapdistError, exceeds
from lyapdist.galerkin.model import FlowModel, rate_scale
from lyapdist.times import data_interval, recorded_span
from lyapdist.validation import Positive, Truth, check_fields, checked, within

MAX_MEMBERS = 1024
MAX_STEPS = 10**10
MAX_VALUES = 2**27  # members × samples × modes: 1 GiB of states
MAX_ALPHA = 1e3
TOLERANCE_RANGE = (1e-18, 1e-2)
MIN_SNAPSHOTS = 4
SERIES_LENGTH = 256
SEGMENT_LENGTH = 256
SPECTRUM_LENGTH = SEGMENT_LENGTH // 2 + 1
# Without times, in units of 1/s: about the span and the sampling of the bundled data.
_DEFAULT_DURATION = 2000.0
_DEFAULT_INTERVAL = 0.25

Alpha = Annotated[float, within(0, MAX_ALPHA)]
EnergyScale = Annotated[float, within(1e-12, 1e12)]


def _alphas(alpha: Any) -> float | tuple[float, ...]:
    """One α, or one for each mode."""
    if isinstance(alpha, np.ndarray):
        alpha = alpha.tolist()
    if isinstance(alpha, list | tuple) and alpha:
        return tuple(checked("alpha", one, Alpha) for one in alpha)
    return checked("alpha", alpha, Alpha)


@dataclass(frozen=True)
class SimulationSettings:
    """How a reduced model is run and scored. Times and energies are in the model's units.

    Parameters
    ----------
    duration : float, optional
        By default, twice the time that the data covers. In a study, 0 skips the run.
    members : int
        The number of runs, each from its own start.
    sample_interval : float, optional
        By default, that of the data.
    discard : float
        The leading share of the run that the long-time scores leave out.
    tolerance : float
        The error of a step, relative to the state.
    max_steps : int, optional
        Each member's budget of steps.
    initial_energy : float, optional
        The members' mean TKE at the start.
    energy_scale : float
        Multiplies each member's initial V = |a − h|²/2.
    alpha : float or tuple of float
        Adds the relaxation α_i (s/V*) (V* − V) z_i, where s is the model's rate.
    target_energy : float, optional
        V*, by default the data's mean V.
    held_out : bool, optional
        Start from, and score against, the second half of the data alone. By default that is done
        for a model that was fitted to the first half.
    score_forecasts : bool
        Give `forecast_skill` and `forecast_coverage` to a model without noise too.
    """

    duration: Annotated[float, within(0)] | None = None
    members: Annotated[int, within(1, MAX_MEMBERS, whole=True)] = 8
    sample_interval: Positive | None = None
    discard: Annotated[float, within(0, 0.99)] = 0.25
    tolerance: Annotated[float, within(*TOLERANCE_RANGE)] = 1e-12
    max_steps: Annotated[int, within(1, MAX_STEPS, whole=True)] | None = None
    initial_energy: Positive | None = None
    energy_scale: EnergyScale = 1.0
    alpha: Annotated[float | tuple[float, ...], PlainValidator(_alphas)] = 0.0
    target_energy: Positive | None = None
    held_out: Truth | None = None
    score_forecasts: Truth = False

    def __post_init__(self) -> None:
        check_fields(self)

    def sampling(self, model: FlowModel, rate: float | None = None) -> tuple[float, int]:
        """Give the interval between samples, and their number, the start included.

        Without times they follow from a `rate`, by default that of the model's equations.
        """
        times = model.times
        if times is not None and len(times) >= MIN_SNAPSHOTS:
            duration = 2 * recorded_span(times)
            interval = data_interval(times)
        else:
            rate = rate or rate_scale(model.system)
            duration, interval = _DEFAULT_DURATION / rate, _DEFAULT_INTERVAL / rate
        duration = duration if self.duration is None else self.duration
        if self.sample_interval is not None:
            interval = self.sample_interval
        elif duration:
            interval = min(interval, duration)
        return interval, int(min(duration / interval, 1e18) + 1e-6) + 1

    def check(self, model: FlowModel, n_modes: int | None = None) -> None:
        """Raise if `model` lacks what these settings need, or a run of `n_modes` is too large."""
        if self.duration == 0:
            return
        if model.second_moments is None and self.initial_energy is None:
            raise LyapdistError(
                "The model has neither coefficients nor POD eigenvalues, so a run has no start. "
                "Give initial_energy, or skip the run with duration = 0."
            )
        snapshots = 0 if model.coefficients is None else len(model.coefficients)
        if self.held_out and snapshots < 2 * MIN_SNAPSHOTS:
            raise LyapdistError(
                f"held_out needs at least {2 * MIN_SNAPSHOTS} snapshots of coefficients, and the "
                f"model has {snapshots}. Add coefficients, or set held_out = false."
            )
        if isinstance(self.alpha, tuple) and n_modes not in (None, len(self.alpha)):
            raise LyapdistError(
                f"alpha has {len(self.alpha)} values for {n_modes} modes. Give one, or one a mode."
            )
        interval, samples = self.sampling(model)
        if samples < 2:
            raise LyapdistError(
                f"sample_interval ({interval:g}) is longer than the run. "
                "Shorten it, or raise duration."
            )
        values = float(samples) * self.members * (n_modes or 1)
        if model.times is not None and snapshots:  # the reference is resampled likewise
            values = max(values, recorded_span(model.times) / interval * (n_modes or 1))
        if values > MAX_VALUES:
            held, limit = exceeds(math.ceil(values), MAX_VALUES)
            raise LyapdistError(
                f"A run would hold {held} values (members × samples × modes), and the limit "
                f"is {limit}. Lower duration or members, or raise sample_interval."
            )


_DEFAULTS = SimulationSettings()


def settings_or_defaults(name: str, settings: object) -> SimulationSettings:
    if not isinstance(settings, SimulationSettings | None):
        raise LyapdistError(f"{name} is {settings!r}. Give a SimulationSettings.")
    return settings or _DEFAULTS
