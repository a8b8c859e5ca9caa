"""`simulate`, and its scores: each one a named, versioned function of a run."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel, optimal_energies
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.plugins import Registry, check_name
from lyapdist.simulation.ensemble import MIN_SEGMENT, Ensemble, run_ensemble
from lyapdist.simulation.integration import RunStatus
from lyapdist.simulation.samples import Sample, kinetic_energy
from lyapdist.simulation.settings import SERIES_LENGTH, SPECTRUM_LENGTH, SimulationSettings
from lyapdist.simulation.skill import Departure, median_departure, rms_departure, skills
from lyapdist.simulation.spectra import sample_distance, spectrum_distance
from lyapdist.validation import whole_number

ScoreFunction = Callable[[Ensemble], float]
# The error of a first sample as a model of a second, given the longest segment for spectra.
Comparison = Callable[[Sample, Sample, int], float]


@dataclass(frozen=True, eq=False)
class Score:
    """One number that a study records for each run.

    Parameters
    ----------
    name : str
        The store's variable: lower-case letters, digits and underscores.
    function : callable
        Takes the run's `Ensemble`, and returns a number.
    description : str
        The variable's long name.
    version : int
        Raise it when the function's results change, so that no store mixes old and new.
    """

    name: str
    function: ScoreFunction
    description: str = ""
    version: int = 1

    def __post_init__(self) -> None:
        check_name(self.name, "a score")
        whole_number("version", self.version, 0, 10**9)
        if not callable(self.function):
            raise LyapdistError(f"The score {self.name!r} has no function. Give one of a run.")


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator > 0 else math.nan


def _long_time(name: str, description: str, function: ScoreFunction) -> Score:
    """A score that only a completed run has."""
    return Score(
        name, lambda run: function(run) if run.status == "completed" else math.nan, description
    )


def _with_floor(name: str, description: str, error: Comparison) -> tuple[Score, Score]:
    """An error against the data, and that of the data's first half as a model of its second."""

    def of_run(run: Ensemble) -> float:
        return math.nan if run.data is None else error(run.settled, run.data, run.segment)

    def of_data(run: Ensemble) -> float:
        if run.halves is None:
            return math.nan
        segment = min(run.segment, *(half.longest_segment for half in run.halves))
        return abs(error(*run.halves, segment))

    floor = Score(f"{name}_floor", of_data, f"noise floor of {name}")
    return _long_time(name, description, of_run), floor


def _until(
    name: str, description: str, departure: Callable[[Ensemble], Departure]
) -> tuple[Score, Score]:
    """The time of a departure from the data, and whether that is only a lower bound."""

    def is_lower_bound(run: Ensemble) -> float:
        return math.nan if math.isnan(departure(run).time) else float(departure(run).is_lower_bound)

    about = f"1 if the record or the run ended before {name} was reached"
    return (
        Score(name, lambda run: departure(run).time * run.interval, description),
        Score(f"{name}_is_lower_bound", is_lower_bound, about),
    )


def _of_forecasts(suffix: str, start: str, place: int) -> tuple[Score, Score]:
    """The coverage and the skill of the forecasts at that `place` of `skills`."""
    which = f"forecasts from {start}, at leads of 1 to 32 samples"
    held = f"share of the data inside the central 90% of {which}"
    skill = f"1 − the CRPS over that of the data's own distribution, for {which}"
    return (
        Score(f"forecast_coverage{suffix}", lambda run: skills(run)[place].coverage, held, 2),
        Score(f"forecast_skill{suffix}", lambda run: skills(run)[place].skill, skill, 2),
    )


def _tke_mean(run: Ensemble) -> float:
    return float(run.settled.tke.mean(axis=1).mean())


def _tke_mean_ci(run: Ensemble) -> float:
    from scipy.special import stdtrit

    means = run.settled.tke.mean(axis=1)
    if len(means) == 1:
        return math.nan
    return float(stdtrit(len(means) - 1, 0.975) * means.std(ddof=1) / math.sqrt(len(means)))


def _tke_pod(run: Ensemble) -> float:
    """Over the snapshots that are scored against."""
    model = run.model
    n = run.states.shape[-1]
    if model.coefficients is not None and run.reference is not None and model.covariance is None:
        return float(kinetic_energy(model.coefficients[-len(run.reference) :, :n]).mean())
    energies = optimal_energies(model)
    return math.nan if energies is None else float(energies[:n].sum()) / 2


def _tke_error(run: Ensemble) -> float:
    """Without data, against the eigenvalues."""
    mean = _tke_mean(run) if run.data is None else run.settled.tke.mean()
    return _ratio(mean, run.reference_energy) - 1


def _tke_error_floor(run: Ensemble) -> float:
    if run.halves is None:
        return math.nan
    return abs(_ratio(*(half.tke.mean() for half in run.halves)) - 1)


def _distribution_error(sample: Sample, data: Sample, _: int) -> float:
    return _ratio(sample_distance(sample.tke, data.tke), data.tke.mean())


def covariance_error(sample: Sample, data: Sample, _: int) -> float:
    error = np.linalg.norm(sample.second_moments - data.second_moments)
    return _ratio(float(error), float(np.linalg.norm(data.second_moments)))


def spectrum_error(sample: Sample, data: Sample, segment: int) -> float:
    if not MIN_SEGMENT <= segment <= data.longest_segment:
        return math.nan
    return spectrum_distance(sample.spectrum(segment), data.spectrum(segment))


def third_moment_error(sample: Sample, data: Sample, _: int) -> float:
    size = float(np.linalg.norm(data.third_moments))
    if size < 1e-9 * data.tke.mean() ** 1.5:  # symmetric data has none
        return math.nan
    return _ratio(float(np.linalg.norm(sample.third_moments - data.third_moments)), size)


def tke_fluctuation_error(sample: Sample, data: Sample, _: int) -> float:
    """About each member's own mean, so that members of different energies gain nothing."""
    if data.tke.std() < 1e-9 * data.tke.mean():
        return math.nan
    return _ratio(math.sqrt(sample.tke.var(axis=1).mean()), data.tke.std()) - 1


_SCORES = (
    _long_time("tke_mean", "mean TKE over members and time", _tke_mean),
    _long_time("tke_std", "standard deviation of the TKE", lambda run: run.settled.tke.std()),
    _long_time("tke_min", "lowest TKE", lambda run: run.settled.tke.min()),
    _long_time("tke_max", "highest TKE", lambda run: run.settled.tke.max()),
    _long_time("tke_mean_ci", "95% half-width of the mean TKE across members", _tke_mean_ci),
    Score(
        "tke_reference",
        lambda run: run.reference_energy,
        "mean TKE of the data projected on the same modes",
    ),
    Score("tke_pod", _tke_pod, "mean TKE of the data in the first n POD modes"),
    _long_time("tke_error", "relative error of the mean TKE", _tke_error),
    Score("tke_error_floor", _tke_error_floor, "noise floor of the absolute value of tke_error"),
    *_with_floor(
        "tke_distribution_error",
        "Wasserstein-1 distance of the TKE distributions over the reference",
        _distribution_error,
    ),
    *_with_floor(
        "covariance_error", "relative Frobenius error of the second moments", covariance_error
    ),
    *_with_floor(
        "spectrum_error",
        "Wasserstein-1 distance of the spectra over the reference's mean frequency",
        spectrum_error,
    ),
    *_with_floor(
        "third_moment_error", "relative Frobenius error of the third moments", third_moment_error
    ),
    *_with_floor(
        "tke_fluctuation_error",
        "relative error of the TKE's standard deviation within a run",
        tke_fluctuation_error,
    ),
    *_until(
        "forecast_horizon",
        "time until the rms error of 256 forecasts passes half the reference's rms",
        rms_departure,
    ),
    *_until(
        "forecast_time",
        "median time until the error passes half the reference's rms",
        median_departure,
    ),
    *_of_forecasts("", "one state", 0),
    *_of_forecasts("_from_past", "the last eight states", 1),
    Score("energy_drift", lambda run: run.energy_drift, "largest relative change of V"),
    Score(
        "bounded",
        lambda run: {"completed": 1.0, "blew_up": 0.0}.get(run.status, math.nan),
        "whether the run ended without blowing up",
    ),
    Score(
        "blowup_time",
        lambda run: run.blowup_time,
        "time at which the TKE passed 1,000 times the reference",
    ),
)
BUILT_IN_SCORES = {score.name: score for score in _SCORES}
SCORES = Registry(Score, BUILT_IN_SCORES, wrap=Score)
get_score = SCORES.get


def register_score(
    name: str | Score,
    function: ScoreFunction | None = None,
    *,
    description: str = "",
    version: int = 1,
) -> Score:
    """Add a score of your own, which a spec can then list under `[output] scores`.

    Give the fields of a `Score`, or a complete one alone. If the function raises, the score is NaN.
    Registering a name again replaces it. The built-in names are reserved.
    """
    if isinstance(name, Score) and function is None:
        return SCORES.add(name)
    if not isinstance(name, str) or function is None:
        raise LyapdistError("Give register_score a name and a function, or a Score alone.")
    return SCORES.add(Score(name.lower(), function, description, version))


@dataclass(frozen=True, eq=False)
class LongTimeStatistics:
    """The scores of one run. A score that has no meaning for it is NaN.

    Attributes
    ----------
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
    scores : iterable of str or Score
        Scores of your own, to compute beside the built-in ones.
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
