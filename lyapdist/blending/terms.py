"""A Langevin model as named arrays, which can be turned, averaged and scaled alike."""

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.reduced import ReducedModel, assemble
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.methods.numerics.closure import square_root

# Every axis runs over the modes. The damping is a matrix B, and a noise is σσᵀ.
Terms = dict[str, Array]

_NOISES = ("noise", "memory_noise")
_SAME_DAMPING = 1e-9
# The power of the states' amplitude that a term goes with.
_POWERS = {"C": 1, "Q": -1, "damping": -2, "noise": 2, "memory_noise": 2}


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
