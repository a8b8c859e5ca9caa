"""Running all the terms of a reduced model."""

import math
from dataclasses import replace

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.simulation.integration import Trajectories, integrate
from lyapdist.simulation.stochastic import integrate_stochastic


def run_reduced(
    reduced: ReducedModel,
    starts: Array,
    times: Array,
    *,
    tolerance: float,
    max_steps: int,
    max_energy: float | None,
    relaxation: Array | float = 0.0,
    target_energy: float = 0.0,
    is_forecast: bool = False,
) -> Trajectories:
    """Integrate all of a model's terms in z, from `starts` (member, n) over the even `times`.

    The other arguments are those of `integrate`. A forecast leaves out the noise.
    """
    system = reduced.centered_system
    closure = reduced.closure
    if not closure:
        return integrate(
            system,
            starts,
            times,
            tolerance=tolerance,
            max_steps=max_steps,
            max_energy=max_energy,
            relaxation=relaxation,
            target_energy=target_energy,
            origin=-reduced.center,
            stop_together=True,
        )
    rates = np.broadcast_to(relaxation, system.n_modes)  # a linear and a cubic term
    return integrate_stochastic(
        replace(system, linear=system.linear + np.diag(rates * target_energy)),
        {**closure, "damping": closure["damping"] + rates / 2},
        starts,
        times,
        seed=None if is_forecast else 0,
        max_steps=max_steps,
        max_energy=max_energy or math.inf,
    )
