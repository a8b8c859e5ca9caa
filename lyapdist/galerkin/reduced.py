"""A reduced model: n modes rotated inside the span of N, and the terms that make it up."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.basis import basis_of
from lyapdist.galerkin.closure import stochastic_bounds
from lyapdist.galerkin.model import FlowModel, as_flow_model, data_radius
from lyapdist.galerkin.system import GalerkinSystem, SystemWithoutClosure, UnknownSystem
from lyapdist.kernels.threads import one_blas_thread

# Two copies of one model differ by less, even through a text file of six digits.
_SAME_MODEL = 1e-5
_COMPARED_MODES = 8
MODES_MARK = "basis"  # the attribute of a `mode` coordinate that holds `ReducedModel.modes_mark`
_GEOMETRY_KEYS = ("grid", "masked_share", "faults", "recipe")  # of a flow's metadata


class Term(NamedTuple):
    """One array of a reduced model. "basis_mode" has N entries, "lead" any, and the others n."""

    description: str
    dimensions: tuple[str, ...]
    optional: bool = False


TERMS = {
    "transform": Term("rotation X of the modes", ("basis_mode", "mode")),
    "center": Term("centre h", ("mode",)),
    "centered_constant": Term("constant term of the system in z = a − h", ("mode",)),
    "centered_linear": Term("linear term A of the system in z = a − h", ("mode", "input_mode")),
    "quadratic_as_given": Term("1 if Q keeps the part that changes the energy", (), True),
    "damping": Term("cubic damping β", ("mode",), True),
    "noise": Term("noise σ", ("mode", "input_mode"), True),
    "quadratic_correction": Term("fitted part of Q", ("mode", "input_mode", "other_mode"), True),
    "memory_gain": Term("effect G of the memory on the modes", ("mode", "memory_mode"), True),
    "memory_feedback": Term("effect F of the modes on the memory", ("memory_mode", "mode"), True),
    "memory_linear": Term(
        "linear term M of the memory", ("memory_mode", "input_memory_mode"), True
    ),
    "memory_noise": Term("noise of the memory", ("memory_mode", "input_mode"), True),
    "forecast_leads": Term("lead times at which forecasts were calibrated", ("lead",), True),
    "forecast_spread": Term("factor of a forecast's spread", ("lead", "mode"), True),
}
CALIBRATION_TERMS = ("forecast_leads", "forecast_spread")
CLOSURE_TERMS = tuple(
    name
    for name, term in TERMS.items()
    if term.optional and term.dimensions and name not in CALIBRATION_TERMS
)


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """A model of n modes, made from the first N modes of a flow.

    It knows that flow, so it will do wherever a function takes a flow model.

    Attributes
    ----------
    transform : (N, n) ndarray
        X, whose orthonormal columns are the new modes in terms of the old.
    center : (n,) ndarray
        h, the point about which the model is stable.
    system, centered_system : GalerkinSystem
        C, L and Q in a, and in z = a − h. They leave out the `closure`, so give `integrate` the
        model itself.
    closure : mapping of ndarray
        The terms that the model has beside C, L and Q. It is empty for most stabilizers.
    calibration : mapping of ndarray
        What `forecast` scales its spread by, for a model with noise. It changes no run.
    flow : FlowModel or None
        The flow model that it was made from. An export keeps its data, but not its equations.
    faults : tuple of str
        Why the model is known to be bad, if it is. `export_model` then refuses it.
    is_fitted : bool
        Whether it was fitted to the first half of the data. `simulate` then scores the second.
    quadratic_as_given : bool
        Whether Q is the flow's own, with the part that changes the energy.
    """

    transform: Array
    center: Array
    system: GalerkinSystem
    centered_system: GalerkinSystem
    closure: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    calibration: Mapping[str, Array] = field(default_factory=dict, kw_only=True, repr=False)
    flow: FlowModel | None = field(default=None, kw_only=True, repr=False)
    faults: tuple[str, ...] = field(default=(), kw_only=True, repr=False)
    is_fitted: bool = field(default=False, kw_only=True, repr=False)
    quadratic_as_given: bool = field(default=False, kw_only=True, repr=False)
    origin: tuple[Array, ...] | None = field(default=None, kw_only=True, repr=False)
    exported_flow: FlowModel | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name in ("system", "centered_system") if self.closure else ():
            part = getattr(self, name)
            bare = SystemWithoutClosure(part.constant, part.linear, part.quadratic)
            object.__setattr__(self, name, bare)

    @property
    def damping(self) -> Array | None:
        """β (n,) of the term −|a|² β∘a, if the model has one."""
        return self.closure.get("damping")

    @property
    def noise(self) -> Array | None:
        """σ (n, n) of the term σ dW, if the model has one."""
        return self.closure.get("noise")

    @cached_property
    def data(self) -> FlowModel:
        """The flow in this model's own n modes, as a FlowModel without equations.

        Its `coefficients` (time, n) are the states that `integrate` and `forecast` start from.
        """
        blank = FlowModel(UnknownSystem.of_size(len(self.center)))
        own = replace(self.exported_flow or blank, system=blank.system)
        flow = self.flow
        if flow is None:
            return replace(own, metadata=_geometry(own))
        transform = self.transform
        size = len(transform)
        if flow.spatial_modes is not None:
            own = replace(
                blank,
                spatial_modes=np.tensordot(transform, flow.spatial_modes[:size], (0, 0)),
                mean_flow=flow.mean_flow,
                mesh=flow.mesh,
                spatial_weights=flow.spatial_weights,
                metadata=flow.metadata,
            )
        states = flow.coefficients
        moments = flow.second_moments
        return replace(
            own,
            coefficients=None if states is None else states[:, :size] @ transform,
            times=flow.times,
            tke=flow.tke,
            signals=flow.signals,
            reynolds=flow.reynolds,
            covariance=None if moments is None else transform.T @ moments[:size, :size] @ transform,
            metadata=_geometry(own) | ({"faults": flow.faults} if flow.faults else {}),
        )

    @cached_property
    def modes_mark(self) -> str:
        """A short hash of the transform, which is empty if the modes are the flow's own first n."""
        if np.array_equal(self.transform, np.eye(*self.transform.shape)):
            return ""
        return hashlib.sha256(np.ascontiguousarray(self.transform).tobytes()).hexdigest()[:12]

    def certificate(self) -> dict[str, float]:
        """The figures that stability rests on, in the model's own units.

        A model with damping and noise adds `absorbing_radius`, of the ball about 0 that every
        orbit of its drift enters, and `mean_tke_bound`, which its long-time mean TKE cannot pass.
        """
        growth = symmetric_part(self.centered_system.linear)
        gram = self.transform.T @ self.transform
        return {
            "symmetric_norm": float(np.linalg.norm(growth)),
            "largest_growth_rate": float(np.linalg.eigvalsh(growth)[-1]),
            "center_rate_norm": float(np.linalg.norm(self.centered_system.constant)),
            "orthonormality_error": float(np.linalg.norm(gram - np.eye(len(gram)))),
            "energy_defect": self.system.energy_defect,
            **(stochastic_bounds(self.system, self.closure) if self.closure else {}),
        }

    @property
    def is_certified(self) -> bool:
        """Whether the equations themselves prove that every orbit is bounded."""
        if not self.system.preserves_energy:
            return False
        if self.closure:
            return math.isfinite(self.certificate()["absorbing_radius"])
        centered = self.centered_system
        growth = symmetric_part(centered.linear)
        conserves = not (growth.any() or centered.constant.any())
        return conserves or bool(np.linalg.eigvalsh(growth)[-1] < -1e-12 * np.linalg.norm(growth))

    def stored_terms(self) -> dict[str, Any]:
        """The arrays that a store keeps. Q is not among them, since X gives it back."""
        return {
            "transform": self.transform,
            "center": self.center,
            "centered_constant": self.centered_system.constant,
            "centered_linear": self.centered_system.linear,
            **({"quadratic_as_given": 1.0} if self.quadratic_as_given else {}),
            **self.closure,
            **self.calibration,
        }

    def exported_terms(self) -> dict[str, Array]:
        """The arrays that another program needs to run the model, under their names in files."""
        return {
            **self.system.to_arrays(),
            "X": self.transform,
            "h": self.center,
            "f_h": self.centered_system.constant,
            "A": self.centered_system.linear,
            **self.closure,
            **self.calibration,
        }


def _geometry(flow: FlowModel) -> dict[str, Any]:
    """The metadata that reading and drawing fields needs, without the path of any snapshots."""
    kept = {key: flow.metadata[key] for key in _GEOMETRY_KEYS if key in flow.metadata}
    if "recipe" in kept:
        kept["recipe"] = {key: one for key, one in kept["recipe"].items() if key != "snapshots"}
    return kept


def with_flow(model: object, reduced: object = None) -> ReducedModel:
    """Resolve the arguments `(reduced)` or `(flow, reduced)` to one model that knows its flow.

    In the second form, the flow takes the place of the one that `reduced` knew.
    """
    if reduced is None:
        model, reduced = None, model
    reduced = check_reduced(reduced)
    if model is None or model is reduced or (flow := as_flow_model(model)) is reduced.flow:
        return reduced
    is_its_export = "certificate" in flow.metadata and flow.n_modes == len(reduced.center)
    if is_its_export and np.array_equal(flow.system.linear, reduced.system.linear):
        return replace(reduced, exported_flow=flow)
    _check_belongs(flow, reduced)
    return replace(reduced, flow=flow)


def assemble(
    transform: Array, center: Array, centered: GalerkinSystem, closure: Mapping[str, Array]
) -> ReducedModel:
    """The model whose Galerkin part is `centered`, in z = a − `center`."""
    if closure and (center.any() or not closure.keys() >= {"damping", "noise"}):
        raise LyapdistError(
            "A closure needs damping and noise, and no center. Change the solution."
        )
    if "quadratic_correction" in closure:
        centered = replace(centered, quadratic=centered.quadratic + closure["quadratic_correction"])
    return ReducedModel(transform, center, centered.shift(-center), centered, closure=closure)


def given_quadratic(system: GalerkinSystem, transform: Array) -> Array:
    """Project Q on `transform` (N, n), with the part of it that changes the energy."""
    return symmetric_part(system.reduce(transform).quadratic)


def check_reduced(reduced: object) -> ReducedModel:
    if not isinstance(reduced, ReducedModel):
        raise LyapdistError(
            f"The reduced model is a {type(reduced).__name__}. Give the result of stabilize, "
            "or of load_reduced."
        )
    return reduced


def origin_of(system: GalerkinSystem, transform: Array) -> tuple[Array, ...]:
    """Enough of the C, L and Q behind `transform` (N, n) to know them again."""
    size = int(np.flatnonzero(transform.any(axis=1)).max(initial=0)) + 1
    modes = transform[:size]
    corner = slice(min(size, _COMPARED_MODES))
    return (
        system.constant[:size] @ modes,
        system.linear[:size, :size] @ modes,
        symmetric_part(system.quadratic[corner, corner, corner]),
    )


def _check_belongs(model: FlowModel, reduced: ReducedModel) -> None:
    """Refuse a model other than the one behind `reduced`. One with more modes is the same."""
    fix = "Give the model that it was made from."
    transform = reduced.transform
    if (size := len(transform)) > model.n_modes:
        raise LyapdistError(
            f"The reduced model uses {size} modes, and the model has {model.n_modes}. {fix}"
        )
    if reduced.origin is None:
        return
    radius = data_radius(model) or 1.0
    was, now = (
        np.concatenate([constant / radius, linear.ravel(), radius * quadratic.ravel()])
        for constant, linear, quadratic in (reduced.origin, origin_of(model.system, transform))
    )
    if was.shape != now.shape or np.linalg.norm(was - now) > _SAME_MODEL * np.linalg.norm(was):
        raise LyapdistError(
            "The reduced model was made from another model: their equations differ, so their "
            f"modes are not the same. {fix}"
        )


@one_blas_thread()
def rebuild_reduced_model(
    model: FlowModel, terms: Mapping[str, Array], has_quadratic: bool
) -> ReducedModel:
    """Undo `stored_terms`, bit for bit. Only along "lead" may the `terms` have padding.

    An optional term that is all NaN, as a store gives it for other stabilizers, is left out.
    """
    transform, center = (np.array(terms[name], order="C") for name in ("transform", "center"))
    n = len(center)
    quadratic = np.zeros((n, n, n))
    as_given = bool(terms.get("quadratic_as_given", 0) == 1)
    used = transform if transform[n:].any() else transform[:n]
    if as_given:
        quadratic = given_quadratic(model.system, used)
    elif has_quadratic:
        quadratic = basis_of(model.system, len(used)).system.reduce(used).quadratic
    centered = GalerkinSystem(terms["centered_constant"], terms["centered_linear"], quadratic)
    closure = {
        name: np.array(terms[name], order="C")
        for name in CLOSURE_TERMS
        if name in terms and not np.isnan(terms[name]).all()
    }
    is_measured = ~np.isnan(terms.get("forecast_leads", np.empty(0)))
    calibration = {}
    if is_measured.any():
        calibration = {name: terms[name][is_measured] for name in CALIBRATION_TERMS}
    reduced = assemble(transform, center, centered, closure)
    origin = origin_of(model.system, transform)
    return replace(
        reduced, calibration=calibration, flow=model, origin=origin, quadratic_as_given=as_given
    )
