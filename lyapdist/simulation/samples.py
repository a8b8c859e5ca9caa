"""States whose statistics are compared: a model's run, or its data. Each is computed once."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.simulation.spectra import common_segment, welch, welch_of_records
from lyapdist.times import sampled_records


def kinetic_energy(states: Array) -> Array:
    """|a|²/2: (..., n) -> (...)."""
    return 0.5 * np.einsum("...i,...i->...", states, states)


@dataclass(frozen=True, eq=False)
class Sample:
    """`states` (member, time, n) and their `tke` (member, time), to be read every `interval`.

    Data is one member, at its own `times`. A run has none, and is already `is_even`.
    """

    states: Array
    tke: Array
    interval: float
    times: Array | None = None
    is_even: bool = False
    _spectra: dict[int, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of_data(cls, states: Array, times: Array | None, interval: float) -> "Sample":
        """From `states` (snapshot, n)."""
        return cls(states[None], kinetic_energy(states)[None], interval, times)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        from lyapdist.kernels.moments import moments

        return moments(self.states)

    @cached_property
    def second_moments(self) -> Array:
        """mean(a aᵀ): (n, n)."""
        return self._moments[0]

    @cached_property
    def third_moments(self) -> Array:
        """mean(a_i a_j a_k): (n, n, n)."""
        return self._moments[1]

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
