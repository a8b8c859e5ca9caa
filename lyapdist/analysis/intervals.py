"""95% intervals for linear fits to a few points."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.galerkin.arrays import Array

RESAMPLES = 4000
# Webb's six weights: with few points, plain sign flips give too few distinct resamples.
_WEIGHTS = np.outer([-1, 1], np.sqrt([0.5, 1.0, 1.5])).ravel()


class Interval(NamedTuple):
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}

    def exp(self) -> "Interval":
        return Interval(*np.exp(np.minimum(self, 700)).tolist())


def interval_names(name: str, long_name: str) -> dict[str, str]:
    """The long names that go with `Interval.columns`."""
    ends = {f"{name}_{end}": f"{end} end of the 95% interval of {name}" for end in ("low", "high")}
    return {name: long_name, **ends}


def bootstrap_fit(design: Array, values: Array, slack: ArrayLike = 0.0) -> list[Interval]:
    """Least squares of `values` (point,) on `design` (point, term): an estimate for each term.

    The intervals come from the studentised wild bootstrap, which keeps its level with a few
    points of unequal scatter. They need two more points than terms. Each value may also be off by
    up to its `slack`. Such errors need not average out, so their worst case is added.
    """
    points, terms = design.shape
    if points < terms:
        return [Interval()] * terms
    solver = np.linalg.pinv(design)
    fitted = solver @ values
    if points < terms + 2:
        return [Interval(float(value)) for value in fitted]
    leverage = np.einsum("pt,tp->p", design, solver)

    def residuals_and_errors(samples: Array) -> tuple[Array, Array]:
        residuals = (samples - samples @ solver.T @ design.T) / (1 - leverage)
        return residuals, np.sqrt(residuals**2 @ solver.T**2)

    residuals, errors = residuals_and_errors(values)
    noise = np.random.default_rng(0).choice(_WEIGHTS, (RESAMPLES, points)) * residuals
    ratios = np.abs(noise @ solver.T) / np.maximum(residuals_and_errors(noise)[1], 1e-300)
    half_widths = errors * np.quantile(ratios, 0.95, axis=0)
    half_widths += np.abs(solver) @ np.broadcast_to(slack, points)
    return [
        Interval(float(value), float(value - half), float(value + half))
        for value, half in zip(fitted, half_widths, strict=True)
    ]


def bootstrap_mean(values: ArrayLike, slack: ArrayLike = 0.0) -> Interval:
    points = np.asarray(values, dtype=float)
    return bootstrap_fit(np.ones((len(points), 1)), points, slack)[0]
