"""A flow's Galerkin system with the data behind it, and the scales that free it of units."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, frozen_array, user_array
from lyapdist.galerkin.mesh import MESH_ARRAYS, Mesh
from lyapdist.galerkin.symmetry import pair_starts
from lyapdist.galerkin.system import GalerkinSystem, UnknownSystem

MAX_MODES = 512
# The names that files and stores give to a model's optional parts.
_OPTIONAL_PARTS = {
    "pod_eigenvalues": "pod_eigenvalues",
    "a": "coefficients",
    "t": "times",
    "tke": "tke",
    "reynolds": "reynolds",
    "covariance": "covariance",
    "shift_angles": "shift_angles",
    "spatial_modes": "spatial_modes",
    "mean_flow": "mean_flow",
    "spatial_weights": "spatial_weights",
}
SIGNAL_PREFIX = "signal_"
_SIGNAL_NAME = re.compile(r"[A-Za-z]\w{0,39}", re.ASCII)  # as MATLAB takes it, with any prefix
# What only pictures of the flow need. No result depends on these, and so no fingerprint does.
FIELD_ARRAYS = ("spatial_modes", "mean_flow", "spatial_weights", *MESH_ARRAYS)
FAR_CENTER = 0.3  # in radii of the data: a centre beyond it spoils the statistics
_Key = TypeVar("_Key")
_Found = TypeVar("_Found")


@dataclass(frozen=True, eq=False, repr=False)
class FlowModel:
    """A flow's Galerkin system of N modes, with the data behind it. It is immutable.

    Every part but `system` may be None.

    Parameters
    ----------
    system : GalerkinSystem
        The equations.
    pod_eigenvalues : (N,) array
        Each POD mode's mean square.
    coefficients : (time, N) array
        The data, projected on the modes.
    times : (time,) array
        The increasing times of the coefficients.
    reynolds : float
        A label for results. It does not enter the equations.
    tke : (time,) array
        The turbulent kinetic energy of the whole flow, with the modes that were cut off.
    covariance : (N, N) array
        The mean of a aᵀ, for modes that are not POD modes.
    spatial_modes : (N, component, ...) array
        The modes' velocity, on `grid` or on `mesh`.
    metadata : mapping
        JSON values, such as the recipe. Its "grid" maps each axis' name to its points.
    mean_flow : (component, ...) array
        The velocity at a = 0. It is kept only with `spatial_modes`, as is `mesh`.
    mesh : Mesh
        Where the fields lie, if not on a grid.
    shift_angles : (N, axis) array
        For a flow with homogeneous axes, the angle by which a step of the grid along each turns
        a pair of modes, (a_i + i a_{i+1}) → exp(iθ) (a_i + i a_{i+1}). The second of the pair
        has −θ. A single mode has 0, or π where the step changes its sign.
    spatial_weights : (...) array
        The weights of the inner product of one component of `spatial_modes`. Without them,
        `project` takes those of the grid or mesh.
    signals : mapping of (time,) or (time, k) arrays
        What else was recorded at the `times`, such as forces or probes. See `with_signals`.
    """

    system: GalerkinSystem
    pod_eigenvalues: Array | None = None
    coefficients: Array | None = None
    times: Array | None = None
    reynolds: float | None = None
    tke: Array | None = None
    covariance: Array | None = None
    spatial_modes: Array | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    mean_flow: Array | None = None
    mesh: Mesh | None = None
    shift_angles: Array | None = None
    spatial_weights: Array | None = None
    signals: Mapping[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.system, GalerkinSystem):
            raise LyapdistError(
                f"The system is a {type(self.system).__name__}. Give a GalerkinSystem(C, L, Q)."
            )
        size = self.n_modes
        self._freeze("pod_eigenvalues", (size,))
        if self.coefficients is not None:
            states = user_array("coefficients", self.coefficients, ("time", "mode"))
            object.__setattr__(self, "coefficients", states)
        self._freeze("coefficients", (None, size))
        samples = None if self.coefficients is None else len(self.coefficients)
        self._freeze("times", (samples,))
        self._freeze("tke", (samples,))
        self._freeze("covariance", (size, size))
        self._freeze("shift_angles", (size, None))
        if self.shift_angles is not None:
            pair_starts(self.shift_angles)
        if self.spatial_modes is not None:
            self._freeze("spatial_modes", (size, *np.shape(self.spatial_modes)[1:]))
            if self.mesh is not None:
                self._freeze("spatial_modes", (size, len(self.mesh.axes), self.mesh.size))
            self._freeze("mean_flow", self.spatial_modes.shape[1:])
            self._freeze("spatial_weights", self.spatial_modes.shape[2:])
        else:
            for name in ("mean_flow", "mesh", "spatial_weights"):  # they go with the modes
                object.__setattr__(self, name, None)
        if self.reynolds is not None:
            object.__setattr__(self, "reynolds", float(frozen_array("reynolds", self.reynolds, ())))
        if self.times is not None and (np.diff(self.times) <= 0).any():
            raise LyapdistError(
                "The times must increase. If they are those of several runs, give the runs as "
                "lists to model_from_coefficients. Otherwise sort the snapshots, and drop repeats."
            )
        signals = {name: _signal(name, values, samples) for name, values in self.signals.items()}
        object.__setattr__(self, "signals", signals)
        eigenvalues = self.pod_eigenvalues
        if eigenvalues is not None and not eigenvalues.min() > -1e-6 * eigenvalues.max():
            raise LyapdistError(
                "The POD eigenvalues are negative or all zero. Give each mode's mean square."
            )
        if self.covariance is not None and not _is_covariance(self.covariance):
            raise LyapdistError(
                "The covariance is not symmetric, or has negative eigenvalues. Give the mean of "
                "a aᵀ, or leave it out."
            )

    def _freeze(self, name: str, shape: tuple[int | None, ...]) -> None:
        if getattr(self, name) is not None:
            object.__setattr__(self, name, frozen_array(name, getattr(self, name), shape))

    def __repr__(self) -> str:
        parts = [name for name in _OPTIONAL_PARTS.values() if getattr(self, name) is not None]
        parts += self.signals
        return f"FlowModel(n_modes={self.n_modes}, with: {', '.join(parts) or 'system only'})"

    @property
    def n_modes(self) -> int:
        """N, the number of modes."""
        return self.system.n_modes

    @property
    def has_equations(self) -> bool:
        """False for a model of coefficients alone, whose `system` holds only zeros."""
        return not isinstance(self.system, UnknownSystem)

    @property
    def faults(self) -> list[str]:
        """What a check proved wrong with the model, where its user insisted on going on."""
        return list(self.metadata.get("faults", ()))

    @property
    def grid(self) -> dict[str, Array] | None:
        """The points along each axis of the spatial modes, if those lie on a rectilinear grid."""
        axes = self.metadata.get("grid")
        if self.spatial_modes is None or not isinstance(axes, Mapping):
            return None
        grid = {name: np.array(points, dtype=np.float64) for name, points in axes.items()}
        fits = self.spatial_modes.shape[2:] == tuple(points.size for points in grid.values())
        return grid if fits else None

    def without_fields(self) -> "FlowModel":
        """The model without its spatial modes, mean flow and mesh. Its fingerprint is the same."""
        return self if self.spatial_modes is None else replace(self, spatial_modes=None)

    def leading_data(self, size: int) -> "FlowModel":
        """The data in the first `size` modes and any pair that they split, without equations."""
        angles = self.shift_angles
        if angles is not None and size - 1 in pair_starts(angles):
            size = min(size + 1, self.n_modes)

        def cut(part: Array | None, *axes: slice) -> Array | None:
            return None if part is None else part[axes]

        keep = slice(size)
        return replace(
            self,
            system=UnknownSystem.of_size(size),
            pod_eigenvalues=cut(self.pod_eigenvalues, keep),
            coefficients=cut(self.coefficients, slice(None), keep),
            covariance=cut(self.covariance, keep, keep),
            shift_angles=cut(angles, keep),
            spatial_modes=None,
        )

    @cached_property
    def second_moments(self) -> Array | None:
        """Λ (N, N): the covariance, else the POD eigenvalues, else mean(a aᵀ) of the data."""
        if self.covariance is not None:
            return self.covariance
        if self.pod_eigenvalues is not None:
            return np.diag(self.pod_eigenvalues)
        if self.coefficients is not None and len(self.coefficients):
            return self.coefficients.T @ self.coefficients / len(self.coefficients)
        return None

    @cached_property
    def digests(self) -> dict[str, str]:
        """SHA-256 of each part that results depend on, whatever file it came from."""
        return {
            name: hashlib.sha256(
                str(array.shape).encode() + array.astype("<f8").tobytes()
            ).hexdigest()
            for name, array in sorted(self.to_arrays().items())
            if name not in FIELD_ARRAYS
        }

    @property
    def fingerprint(self) -> str:
        """One SHA-256 for all of `digests`."""
        return hashlib.sha256(json.dumps(self.digests).encode()).hexdigest()

    def to_arrays(self) -> dict[str, Array]:
        """The parts that are present, under the names that files use."""
        arrays = self.system.to_arrays()
        for key, name in _OPTIONAL_PARTS.items():
            if getattr(self, name) is not None:
                arrays[key] = np.asarray(getattr(self, name))
        arrays |= {SIGNAL_PREFIX + name: values for name, values in self.signals.items()}
        return arrays | (self.mesh.to_arrays() if self.mesh else {})

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, Any], metadata: Mapping[str, Any] | None = None
    ) -> "FlowModel":
        """Undo `to_arrays`."""
        parts = {name: arrays[key] for key, name in _OPTIONAL_PARTS.items() if key in arrays}
        if "L" in arrays:
            system = GalerkinSystem(arrays["C"], arrays["L"], arrays["Q"])
        else:
            sizing = arrays.keys() & {"a", "covariance", "pod_eigenvalues"}
            size = max((arrays[key].shape[-1] for key in sizing), default=0)
            if not size:
                raise LyapdistError("It has neither equations nor data. Save the model again.")
            check_mode_count(size)
            system = UnknownSystem.of_size(size)
        parts["signals"] = {
            key.removeprefix(SIGNAL_PREFIX): values
            for key, values in arrays.items()
            if key.startswith(SIGNAL_PREFIX)
        }
        mesh = Mesh.from_arrays(arrays) if arrays.keys() >= set(MESH_ARRAYS) else None
        return cls(system, metadata=dict(metadata or {}), mesh=mesh, **parts)


def once_each(function: Callable[[_Key], _Found]) -> Callable[[_Key], _Found]:
    """Keep a function's result for as long as its argument lives."""
    known: WeakKeyDictionary[_Key, _Found] = WeakKeyDictionary()

    def remembered(key: _Key) -> _Found:
        if key not in known:
            known[key] = function(key)
        return known[key]

    return remembered


def check_mode_count(count: int) -> None:
    if count > MAX_MODES:
        raise LyapdistError(
            f"The model declares {count:,} modes, and the limit is {MAX_MODES}. "
            "Keep only the leading modes."
        )


def as_flow_model(model: Any) -> FlowModel:
    """The flow model that an argument stands for. A bare system is one without data."""
    if isinstance(model, FlowModel):
        return model
    if isinstance(model, GalerkinSystem):
        return FlowModel(model)
    if not isinstance(getattr(model, "flow", ""), FlowModel | None):  # a reduced model has one
        raise LyapdistError(
            f"The model is a {type(model).__name__}. Give a GalerkinSystem or a FlowModel, "
            "which load_model reads from a file."
        )
    if model.flow is None:
        raise LyapdistError(
            "This reduced model keeps none of its flow's data. Give the flow model too."
        )
    return model.flow


def _signal(name: str, values: Any, samples: int | None) -> Array:
    if not isinstance(name, str) or not _SIGNAL_NAME.fullmatch(name):
        raise LyapdistError(
            f"A signal is called {name!r}. Name it with a letter, and then up to 39 letters, "
            "digits or underscores."
        )
    if samples is None:
        raise LyapdistError(f"The signal {name} needs the flow's coefficients. Add those first.")
    signal = user_array(f"The signal {name}", values, ("time", "channel"), least_rank=1)
    if len(signal) != samples or not signal.size:
        raise LyapdistError(
            f"The signal {name} has shape {signal.shape}, and the flow has {samples:,} times. Give "
            "a row for each of flow.times."
        )
    return signal


def _is_covariance(matrix: Array) -> bool:
    """Symmetric and positive semidefinite, to the digits that a text file keeps."""
    scaled = matrix / (np.abs(matrix).max() or 1.0)
    return bool(np.abs(scaled - scaled.T).max() < 1e-3 and np.linalg.eigvalsh(scaled)[0] > -1e-3)


def rate_scale(system: GalerkinSystem) -> float:
    """s = ‖L‖_F / √N. Without L, the rate at which C and Q balance."""
    rate = float(np.linalg.norm(system.linear)) / math.sqrt(system.n_modes)
    return rate or math.sqrt(np.linalg.norm(system.constant) * system.quadratic_norm) or 1.0


def size_scale(system: GalerkinSystem) -> float:
    """r for a model without eigenvalues: ‖L‖_F / ‖Q‖_F, or without Q, ‖C‖ / ‖L‖_F."""
    rate = rate_scale(system) * math.sqrt(system.n_modes)
    quadratic = system.quadratic_norm
    return rate / quadratic if quadratic else float(np.linalg.norm(system.constant)) / rate or 1.0


def data_radius(model: FlowModel) -> float:
    """The rms size of the model's states, or 0 if it has neither eigenvalues nor data."""
    moments = model.second_moments
    return 0.0 if moments is None else math.sqrt(max(moments.trace(), 0.0))


def energy_defect(model: FlowModel) -> float:
    """That of the model's system, or 0 if its Q is nothing but rounding beside L."""
    system = model.system
    radius = data_radius(model)
    # Data may have come in single precision. Without data the states have no known size.
    negligible = 1e-6 / radius if radius else 1e-14
    if system.quadratic_norm <= negligible * np.linalg.norm(system.linear):
        return 0.0
    return system.energy_defect


def optimal_energies(model: FlowModel) -> Array | None:
    """λ (N,): the POD eigenvalues, or, for other modes, the falling eigenvalues of Λ."""
    if model.covariance is None and model.pod_eigenvalues is not None:
        return model.pod_eigenvalues
    moments = model.second_moments
    return None if moments is None else np.linalg.eigvalsh(moments)[::-1].astype(np.float64)
