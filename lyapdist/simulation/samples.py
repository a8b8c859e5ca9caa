"""States whose statistics are compared: a model's run, or its data. Each is computed once.

Along a flow's homogeneous axes, the moments are exact averages over all shifts.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel, data_radius
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.symmetry import Symmetry, average
from lyapdist.simulation.spectra import common_segment, welch, welch_of_records
from lyapdist.times import sampled_records


def kinetic_energy(states: Array) -> Array:
    """|a|²/2: (..., n) -> (...)."""
    return 0.5 * np.einsum("...i,...i->...", states, states)


class Records:
    """Evenly sampled records end to end, as `values` (sample, k): where forecasts start from.

    Dropped frames are NaN. `behind` and `ahead` count the other samples of each one's record.
    """

    def __init__(self, records: list[Array]) -> None:
        self.values = np.concatenate(records)
        self.behind = np.concatenate([np.arange(len(one)) for one in records])
        self.ahead = np.concatenate([np.arange(len(one))[::-1] for one in records])
        self.is_known = ~np.isnan(self.values[:, 0])

    def starts(self, count: int, behind: int, ahead: int) -> np.ndarray:
        """Spread up to `count` starts evenly over the samples with that many behind and ahead."""
        usable = np.flatnonzero(self.is_known & (self.behind >= behind) & (self.ahead >= ahead))
        count = min(count, len(usable))
        return usable[(2 * np.arange(count) + 1) * len(usable) // max(2 * count, 1)]

    def after(self, starts: np.ndarray, leads: np.ndarray) -> Array:
        """Give the data (start, lead, k) after the `starts`, with NaN beyond a record's end."""
        values = self.values[np.minimum(starts[:, None] + leads, len(self.values) - 1)]
        values[leads > self.ahead[starts, None]] = np.nan
        return values

    @cached_property
    def filled(self) -> Array:
        """The `values`, with a spline across the dropped frames of each record."""
        from scipy.interpolate import CubicSpline

        values = self.values.copy()
        for first in np.unique((np.arange(len(values)) - self.behind)[~self.is_known]):
            record = values[first : first + self.ahead[first] + 1]
            known = np.flatnonzero(~np.isnan(record[:, 0]))
            record[:] = CubicSpline(known, record[known])(np.arange(len(record)))
        return values


@dataclass(frozen=True, eq=False)
class Sample:
    """`states` (member, time, n) and their `tke` (member, time), to be read every `interval`.

    Data is one member, at its own `times`. A run has none, and is already `is_even`. With a
    `symmetry`, no shift leaves the span of the modes, so the TKE and the spectrum need no average.
    """

    states: Array
    tke: Array
    interval: float
    times: Array | None = None
    is_even: bool = False
    symmetry: Symmetry | None = None
    _spectra: dict[int, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of_data(
        cls, states: Array, times: Array | None, interval: float, symmetry: Symmetry | None = None
    ) -> "Sample":
        """From `states` (snapshot, n)."""
        return cls(states[None], kinetic_energy(states)[None], interval, times, symmetry=symmetry)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        from lyapdist.kernels.statistics import moments

        return moments(self.states)

    @cached_property
    def second_moments(self) -> Array:
        """mean(a aᵀ): (n, n)."""
        return average(self.symmetry, self._moments[0])

    @cached_property
    def third_moments(self) -> Array:
        """mean(a_i a_j a_k): (n, n, n)."""
        return average(self.symmetry, self._moments[1])

    @cached_property
    def records(self) -> list[Array]:
        """The data's separate records (time, n), every `interval`; none without times."""
        if self.times is None:
            return []
        return sampled_records(self.states[0], self.times, self.interval)

    @cached_property
    def longest_segment(self) -> int:
        """The most samples that a segment of its spectrum can have."""
        if self.is_even:
            return int(self.states.shape[1])
        return common_segment(self.records) if self.records else 0

    def spectrum(self, segment: int) -> Array:
        """The Welch density (`segment` // 2 + 1,), summed over modes."""
        if segment not in self._spectra:
            self._spectra[segment] = (
                welch(self.states, self.interval, segment)[1]
                if self.is_even
                else welch_of_records(self.records, self.interval, segment)
            )
        return self._spectra[segment]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Projected(Sample):
    """The data `whole` (snapshot, N), which has the `symmetry`, in any modes `transform` (N, n).

    The TKE stays as recorded, since a model's members start from those snapshots.
    """

    symmetry: Symmetry = field()  # without a default
    whole: Array
    transform: Array

    @cached_property
    def second_moments(self) -> Array:
        moments = self.symmetry.average(self.whole.T @ self.whole / len(self.whole))
        return self.transform.T @ moments @ self.transform

    @cached_property
    def third_moments(self) -> Array:
        return self.symmetry.third_moments(self.whole, self.transform)

    @cached_property
    def _of_equal_power(self) -> Sample:
        """Combinations of the N modes whose summed power is the mean of that in the n modes."""
        shares, axes = np.linalg.eigh(self.symmetry.average(self.transform @ self.transform.T))
        factor = (axes * np.sqrt(shares.clip(0)))[:, shares > 1e-12]
        return Sample.of_data(self.whole @ factor, self.times, self.interval)

    def spectrum(self, segment: int) -> Array:
        return self._of_equal_power.spectrum(segment)


def averaged_data(sample: Sample, model: FlowModel, transform: Array, span: slice) -> Sample:
    """The `sample`, which is the model's snapshots `span` in the modes `transform` (N, n)."""
    if model.shift_angles is None or model.coefficients is None:
        return sample
    symmetry, transform = _in_whole_pairs(model.shift_angles, transform)
    if closed := symmetry.within(transform):
        return replace(sample, symmetry=closed)
    parts = sample.states, sample.tke, sample.interval, sample.times
    whole = model.coefficients[span, : len(transform)]
    return _Projected(*parts, symmetry=symmetry, whole=whole, transform=transform)


def symmetry_of(model: FlowModel, reduced: ReducedModel) -> Symmetry | None:
    """The flow's symmetry in the reduced modes, if every term of the reduced model keeps it.

    Then each shift of a run is a run too, and averaging over them is like adding members.
    """
    if model.shift_angles is None:
        return None
    whole, transform = _in_whole_pairs(model.shift_angles, reduced.transform)
    if (symmetry := whole.within(transform)) is None:
        return None
    system = reduced.system
    radius = data_radius(model) or 1.0
    rate = float(np.linalg.norm(system.linear)) + system.quadratic_norm * radius
    terms = [(reduced.center, radius), (system.constant, rate * radius)]
    terms += [(system.linear, rate), (system.quadratic, rate / radius)]
    for name, term in reduced.closure.items():
        terms.append((np.diag(term) if name == "damping" else term, 0.0))
    return symmetry if all(symmetry.keeps(*term) for term in terms) else None


def _in_whole_pairs(shift_angles: Array, transform: Array) -> tuple[Symmetry, Array]:
    """With one more mode than the rows of `transform`, which may end inside a pair."""
    size = min(len(transform) + 1, len(shift_angles))
    padded = np.pad(transform, ((0, size - len(transform)), (0, 0)))
    return Symmetry.of_modes(shift_angles[:size]), padded
