"""The n modes in the span of N that best predict their own future (optimal mode decomposition)."""

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.symmetry import Symmetry
from lyapdist.methods.numerics.closure import inverse
from lyapdist.methods.problem import polar

_PREDICTED_SHARE = 0.75  # the lead is where the start's best linear forecast is half an rms off
_ITERATIONS = 100


def predicted_energy(modes: Array, moments: Array, lagged: Array) -> tuple[float, Array]:
    """The energy of the best linear forecast inside the span of `modes` (N, n), and its gradient.

    `lagged` (N, N) is mean(a(t + lead) a(t)ᵀ). The columns need not be orthonormal.
    """
    metric = np.linalg.inv(modes.T @ modes)
    ahead = lagged @ modes
    cross = modes.T @ ahead
    weighted = moments @ modes
    forecast = cross @ inverse(modes.T @ weighted)
    slopes = metric @ forecast
    energies = slopes @ cross.T
    gradient = ahead @ slopes.T + lagged.T @ modes @ slopes
    gradient -= weighted @ (forecast.T @ slopes) + modes @ (energies @ metric)
    return float(energies.trace()), 2 * gradient


def predictable_modes(
    records: list[Array], start: Array, symmetry: Symmetry | None = None
) -> Array:
    """From `records` (time, N) of about unit size, and the orthonormal `start` (N, n).

    If a `symmetry` is given, the start must keep it, and the result does.
    """
    from scipy.optimize import minimize

    def average(matrix: Array) -> Array:
        return matrix if symmetry is None else symmetry.average(matrix)

    def moments_at(lead: int) -> tuple[Array, Array]:
        early = np.concatenate([record[:-lead] for record in records])
        late = np.concatenate([record[lead:] for record in records])
        return average(early.T @ early / len(early)), average(late.T @ early / len(early))

    lead = 1
    longest = max(map(len, records)) // 8
    while True:
        moments, lagged = moments_at(lead)
        energy = (start * (moments @ start)).sum()
        is_far_enough = predicted_energy(start, moments, lagged)[0] < _PREDICTED_SHARE * energy
        if is_far_enough or lead >= longest:
            break
        lead += max(lead // 3, 1)

    def lost(flat: Array) -> tuple[float, Array]:
        value, gradient = predicted_energy(flat.reshape(start.shape), moments, lagged)
        if symmetry is not None:  # or rounding would grow, and break it
            gradient = average(gradient @ start.T) @ start
        return -value, -gradient.ravel()

    options = {"maxiter": _ITERATIONS}
    best = minimize(lost, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return polar(best.x.reshape(start.shape))
