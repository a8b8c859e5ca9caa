"""Samples whose moments are exact averages over all shifts along a flow's homogeneous axes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.scales import data_radius
from lyapdist.galerkin.symmetry import Symmetry
from lyapdist.simulation.samples import Sample


@dataclass(frozen=True, eq=False)
class _Closed(Sample):
    """In modes whose span no shift leaves, so that the TKE and the spectrum need no average."""

    symmetry: Symmetry = field(kw_only=True)

    @cached_property
    def second_moments(self) -> Array:
        return self.symmetry.average(super().second_moments)

    @cached_property
    def third_moments(self) -> Array:
        return self.symmetry.average(super().third_moments)


@dataclass(frozen=True, eq=False)
class _Projected(Sample):
    """The data `whole` (snapshot, N), which has the `symmetry`, in any modes `transform` (N, n).

    The TKE stays as recorded, since a model's members start from those snapshots.
    """

    symmetry: Symmetry = field(kw_only=True)
    whole: Array = field(kw_only=True)
    transform: Array = field(kw_only=True)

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


def averaged(sample: Sample, symmetry: Symmetry | None) -> Sample:
    """The `sample`, in modes that have this `symmetry`."""
    if symmetry is None:
        return sample
    parts = sample.states, sample.tke, sample.interval, sample.times, sample.is_even
    return _Closed(*parts, symmetry=symmetry)


def averaged_data(sample: Sample, model: FlowModel, transform: Array, span: slice) -> Sample:
    """The `sample`, which is the model's snapshots `span` in the modes `transform` (N, n)."""
    if model.shift_angles is None or model.coefficients is None:
        return sample
    symmetry, transform = _in_whole_pairs(model.shift_angles, transform)
    if closed := symmetry.within(transform):
        return averaged(sample, closed)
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
