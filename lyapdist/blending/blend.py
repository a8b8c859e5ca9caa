"""`interpolate`: the blend of two Langevin models, which is bounded like both of them.

Each flow is fitted once, in its own modes. The upper flow's modes and terms are then turned to face
the lower flow's, and everything is averaged. Turning makes the damping β a full matrix B. An
average of positive definite B is positive definite, so in the eigenvectors of B the blend is again
a Langevin model with every β_i > 0. An average of Q that preserve energy preserves it too.
Outside the flows' range a weight would be negative, and so that is refused.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lyapdist.blending.family import Family, Flow, Flows, short_run, spread_scales, time_scale
from lyapdist.errors import LyapdistError, refuse
from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel, assemble, origin_of
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.methods.numerics.closure import square_root
from lyapdist.methods.problem import polar
from lyapdist.simulation.forecast import spread_at
from lyapdist.simulation.samples import kinetic_energy
from lyapdist.validation import Positive, checked

LEAST_OVERLAP = 0.5
_MOST_SCALING = 4.0  # of the energy
_MOST_MISS = 0.6
_CONSTANT_ENERGY = 0.1  # its standard deviation, over its mean
# A Langevin model as named arrays, which can be turned, averaged and scaled alike.
# Every axis runs over the modes. The damping is a matrix B, and a noise is σσᵀ.
Terms = dict[str, Array]

_NOISES = ("noise", "memory_noise")
_SAME_DAMPING = 1e-9
# The power of the states' amplitude that a term goes with.
_POWERS = {"C": 1, "Q": -1, "damping": -2, "noise": 2, "memory_noise": 2}


def interpolate(
    models: Flows, reynolds: float, n_modes: int, *, insist: bool = False, **options: Any
) -> tuple[FlowModel, ReducedModel]:
    """Predict the flow at a Reynolds number between those of your simulations.

    The two nearest flows each get a `langevin` model, and those are blended with weights linear in
    1 / Re. The blend is provably bounded. Each flow's fit is kept, so a further call is quick.

    Parameters
    ----------
    models : iterable of FlowModel
        Two or more flows on one grid or mesh, in the same units, in any order. Each has spatial
        modes and its own Reynolds number.
    reynolds : float
        Within the range of the flows.
    insist : bool
        Go on though a fit failed, the flows differ by their speed, their modes overlap by less
        than 0.5, or a short run of the blend misses their covariance by over 60%. The reduced
        model then states those `faults`.
    **options
        Those of `langevin`, but for `rotate`.

    Returns
    -------
    model : FlowModel
        The blended mean flow and n modes, without data. Its `metadata["interpolation"]` has the
        `neighbours`, their `weights`, and the `overlap` of their modes, which is 1 at best.
    reduced : ReducedModel
        The blended equations, in those modes.
    """
    family = Family(models, n_modes, options | {"insist": insist})
    reynolds = checked("reynolds", reynolds, Positive)
    known = [flow.reynolds for flow in family.flows]
    if not known[0] <= reynolds <= known[-1]:
        raise LyapdistError(
            f"Re {reynolds:.10g} is outside the flows' range, {known[0]:.10g} to {known[-1]:.10g}, "
            "where a blend need not be bounded. Add a simulation beyond it."
        )
    upper = max(int(np.searchsorted(known, reynolds)), 1)
    model, reduced = blend(family, family.flows[upper - 1], family.flows[upper], reynolds)
    refuse(reduced.faults, insist)
    return model, reduced


def upper_weight(low: Flow, high: Flow, reynolds: float) -> float:
    return (1 / low.reynolds - 1 / reynolds) / (1 / low.reynolds - 1 / high.reynolds)


@one_blas_thread()
def blend(family: Family, low: Flow, high: Flow, reynolds: float) -> tuple[FlowModel, ReducedModel]:
    weight = upper_weight(low, high, reynolds)
    overlaps = family.gram(high.modes, low.modes)
    facing = polar(overlaps)  # the upper modes times this are nearest to the lower ones
    overlap = _overlap(low, high, overlaps, facing)
    about = {
        "neighbours": [low.reynolds, high.reynolds],
        "weights": [1 - weight, weight],
        "overlap": overlap,
        "overlaps": np.linalg.svd(overlaps, compute_uv=False).tolist(),
    }
    used = [flow for flow, share in ((low, 1 - weight), (high, weight)) if share]
    faults = [f"At Re {one.reynolds:g}: {fault}" for one in used for fault in one.fit().faults]
    if len(used) == 1:
        (flow,) = used
        own = replace(flow.fit(), calibration=spread_scales(flow), faults=tuple(faults))
        return _pair(family, reynolds, flow.mean, flow.modes, flow.moments, own, about)
    faults += family.speed_faults(low, high)
    if overlap < LEAST_OVERLAP:
        faults.append(
            f"The modes at Re {low.reynolds:g} and {high.reynolds:g} overlap by only "
            f"{overlap:.2f}, and a blend needs about {LEAST_OVERLAP:g}. The flow may change its "
            "kind between them. Add a simulation there, or check the blend with cross_validate."
        )

    terms = averaged(_terms(low), turned(_terms(high), facing), weight)
    data = averaged(_facts(family, low), turned(_facts(family, high), facing), weight)
    axes = damping_axes(terms["damping"], data["moments"])
    data = turned(data, axes)
    moments = symmetric_part(data["moments"])
    shares = ((low, 1 - weight, axes), (high, weight, facing @ axes))
    modes = np.sum([part * np.tensordot(turn, one.modes, (0, 0)) for one, part, turn in shares], 0)
    # The polar factor, for modes that are only as orthonormal as their grid lets them be.
    correction = np.linalg.solve(square_root(family.gram(modes, modes)), square_root(data["gram"]))
    modes = np.tensordot(correction, modes, (0, 0))
    mean = (1 - weight) * low.mean + weight * high.mean
    reduced = _with_energy(turned(terms, axes), moments, max(time_scale(low), time_scale(high)))
    reduced = replace(reduced, calibration=_calibration(shares), faults=(*faults, *reduced.faults))
    return _pair(family, reynolds, mean, modes, moments, reduced, about)


def _terms(flow: Flow) -> Terms:
    """A flow of nearly constant energy cannot tell β from L, so its fit's β are arbitrary.

    Each fit is then right on its own cycle, but their blend may have a rival cycle in a weak mode.
    """
    terms = terms_of(flow.fit())
    energy = kinetic_energy(flow.states)
    if energy.std() < _CONSTANT_ENERGY * energy.mean():
        return evenly_damped(terms, flow.moments)
    return terms


def _facts(family: Family, flow: Flow) -> Terms:
    return {"moments": flow.moments, "gram": family.gram(flow.modes, flow.modes)}


def _overlap(low: Flow, high: Flow, overlaps: Array, facing: Array) -> float:
    """The mean cosine between a state of one flow and the same state in the other's turned modes.

    States count by their energy, and both flows alike.
    """
    cosines = facing.T @ overlaps
    moments = (low.moments, facing.T @ high.moments @ facing)
    return float(np.mean([np.vdot(cosines, one) / one.trace() for one in moments]))


def _with_energy(terms: Terms, moments: Array, radian: float) -> ReducedModel:
    """The model, scaled to the energy of `moments` by one short run.

    Fits of one limit cycle may differ much in their damping, and the radius of their blend would
    lean to the more damped. Scaling changes neither the frequencies nor the proof.
    """
    states = short_run(model_of(terms), moments, radian)
    energy = kinetic_energy(states).mean()
    ratio = moments.trace() / (2 * energy) if energy > 0 else 1.0
    ratio = np.clip(ratio, 1 / _MOST_SCALING, _MOST_SCALING)
    changes = (states - states.mean(axis=1, keepdims=True)).reshape(-1, len(moments))
    covariance = ratio * changes.T @ changes / len(changes)
    faults = []
    if (miss := np.linalg.norm(covariance - moments) / np.linalg.norm(moments)) > _MOST_MISS:
        faults.append(
            f"A run of the blend misses the covariance of its neighbours by {miss:.0%}, so it has "
            "settled on another kind of motion. Try another n_modes, or add a simulation nearby."
        )
    return replace(model_of(amplified(terms, math.sqrt(ratio))), faults=tuple(faults))


def _calibration(shares: Iterable[tuple[Flow, float, Array]]) -> dict[str, Array]:
    """Each new mode's spread is scaled as those of the old modes that give it its energy."""
    leads = None
    squares = np.zeros(())
    for flow, share, turn in shares:
        known = spread_scales(flow)
        if not known:
            return {}
        leads = known["forecast_leads"] if leads is None else leads
        sources = turn**2 * flow.moments.diagonal()[:, None]
        squares = squares + share * spread_at(leads, known) ** 2 @ (sources / sources.sum(axis=0))
    assert leads is not None
    return {"forecast_leads": leads, "forecast_spread": np.sqrt(squares)}


def _pair(
    family: Family,
    reynolds: float,
    mean: Array,
    modes: Array,
    moments: Array,
    reduced: ReducedModel,
    about: dict[str, Any],
) -> tuple[FlowModel, ReducedModel]:
    first = family.flows[0].model
    grid = {"grid": first.metadata["grid"]} if first.grid else {}
    sources = [flow.model for flow in family.flows if flow.reynolds in about["neighbours"]]
    faults = [fault for source in sources for fault in source.faults]
    has_components = bool(first.grid or first.mesh or first.spatial_weights is not None)
    model = FlowModel(
        reduced.system,
        reynolds=reynolds,
        covariance=moments,
        spatial_modes=modes,
        mean_flow=mean,
        mesh=first.mesh,
        spatial_weights=family.weights.reshape(mean.shape)[0] if has_components else None,
        metadata={**grid, "interpolation": about, **({"faults": faults} if faults else {})},
    )
    return model, replace(reduced, flow=model, origin=origin_of(model.system, reduced.transform))


def terms_of(fit: ReducedModel) -> Terms:
    terms = fit.system.to_arrays() | dict(fit.closure)
    terms.pop("quadratic_correction", None)  # it is a part of Q
    terms["damping"] = np.diag(terms["damping"])
    for name in terms.keys() & _NOISES:
        terms[name] = terms[name] @ terms[name].T
    return terms


def model_of(terms: Terms) -> ReducedModel:
    """For `terms` whose damping is diagonal."""
    n = len(terms["C"])
    closure = {name: term for name, term in terms.items() if name not in ("C", "L", "Q")}
    closure["damping"] = closure["damping"].diagonal().copy()
    for name in closure.keys() & _NOISES:
        closure[name] = square_root(closure[name])
    system = GalerkinSystem(terms["C"], terms["L"], terms["Q"])
    return assemble(np.eye(n), np.zeros(n), system, closure)


def turned(terms: Terms, turn: Array) -> Terms:
    """The terms in the coordinates b = `turn`ᵀ a, for an orthogonal `turn` (n, n)."""
    result = {}
    for name, term in terms.items():
        for _ in range(term.ndim):  # each contraction moves the first axis to the end
            term = np.tensordot(term, turn, (0, 0))
        result[name] = term
    return result


def averaged(lower: Terms, upper: Terms, weight: float) -> Terms:
    return {name: (1 - weight) * lower[name] + weight * upper[name] for name in lower}


def amplified(terms: Terms, factor: float) -> Terms:
    """The model whose runs are `factor` times those of `terms`."""
    return {name: term * factor ** _POWERS.get(name, 0) for name, term in terms.items()}


def evenly_damped(terms: Terms, moments: Array) -> Terms:
    """The model with one β for all modes, and the same drift wherever |a|² is at its mean."""
    energy = moments.trace()
    even = np.vdot(terms["damping"], moments) / energy * np.eye(len(moments))
    return terms | {"damping": even, "L": terms["L"] + energy * (even - terms["damping"])}


def damping_axes(damping: Array, moments: Array) -> Array:
    """The eigenvectors of B, the most energetic first. Equal β leave their choice to the energy."""
    tie_breaker = _SAME_DAMPING * damping.trace() / moments.trace() * moments
    axes = np.linalg.eigh(symmetric_part(damping + tie_breaker))[1]
    axes = axes[:, np.argsort(-np.diag(axes.T @ moments @ axes))]
    largest = axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))]
    return np.asarray(axes * np.sign(largest))
