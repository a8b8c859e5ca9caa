"""`simulate`: running a reduced model, and scoring it against its data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.simulation.ensemble import MIN_SEGMENT, run_ensemble
from lyapdist.simulation.integration import RunStatus
from lyapdist.simulation.scores import BUILT_IN_SCORES, Score, get_score
from lyapdist.simulation.settings import SERIES_LENGTH, SPECTRUM_LENGTH, SimulationSettings


@dataclass(frozen=True, eq=False)
class LongTimeStatistics:
    """The scores of one run. A score that has no meaning for it is NaN.

    Attributes
    ----------
    status : RunStatus
        "completed", "blew_up" or "step_budget".
    scores : dict
        Every built-in score, and those of your own that were asked for.
    tke_series : (256,) ndarray
        The TKE of the member of median initial energy, every `series_interval` from 0.
    spectrum : (129,) ndarray
        The Welch density summed over modes, every `frequency_step` from 0. Both end in NaN.
    message : str
        What went wrong in scores of your own, if anything did.
    """

    status: RunStatus
    scores: dict[str, float]
    tke_series: Array
    series_interval: float
    spectrum: Array
    frequency_step: float
    message: str = ""


@one_blas_thread()
def simulate(
    model: FlowModel | GalerkinSystem | ReducedModel,
    reduced: ReducedModel | SimulationSettings | None = None,
    settings: SimulationSettings | None = None,
    scores: Iterable[str | Score] = (),
) -> LongTimeStatistics:
    """Run an ensemble of a reduced model, and score it against the data of its flow.

    A model that was fitted to the first half of the data is scored on the second.

    Parameters
    ----------
    model : ReducedModel, FlowModel or GalerkinSystem
        A reduced model, or the flow model that `reduced` was made from. Any other is refused.
    reduced : ReducedModel, optional
        Only after a flow model. After a reduced model, the `settings` may take this place.
    settings : SimulationSettings, optional
    scores : iterable of str or Score
        Scores of your own, to compute beside the built-in ones.

    Returns
    -------
    LongTimeStatistics
    """
    own = [get_score(one) for one in ([scores] if isinstance(scores, str) else scores)]
    run = run_ensemble(model, reduced, settings)
    values = {name: float(score.function(run)) for name, score in BUILT_IN_SCORES.items()}

    spectrum = np.full(SPECTRUM_LENGTH, np.nan)
    frequency_step = math.nan
    if run.status == "completed" and run.segment >= MIN_SEGMENT:
        power = run.settled.spectrum(run.segment)
        spectrum[: len(power)] = power
        frequency_step = 1 / (run.segment * run.interval)
    stride = -(-len(run.times) // SERIES_LENGTH)
    thinned = run.tke[len(run.tke) // 2, ::stride]
    series = np.full(SERIES_LENGTH, np.nan)
    series[: len(thinned)] = thinned

    faults = []
    for score in own:
        try:
            values[score.name] = float(score.function(run))
        except Exception as error:
            values[score.name] = math.nan
            faults.append(f"The score {score.name} failed ({type(error).__name__}: {error}).")
    return LongTimeStatistics(
        run.status,
        values,
        series,
        stride * run.interval,
        spectrum,
        frequency_step,
        " ".join(faults),
    )
