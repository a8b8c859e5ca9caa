"""Which model to use: the smallest that noise cannot tell from the best."""

import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.comparison import (
    BREAKDOWNS,
    HIGHER_IS_BETTER,
    companions,
    numeric_scores,
    readings,
)
from lyapdist.analysis.origins import flow_model, record
from lyapdist.analysis.rows import model_of_row
from lyapdist.analysis.table import NULL_MODELS, case_table, distinct, plain_table
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.scales import FAR_CENTER
from lyapdist.store.schema import MODEL_TERMS, SCORING_OPTIONS, SOLVED, stored_settings

ERRORS = (
    *("tke_error", "tke_fluctuation_error", "covariance_error"),
    *("spectrum_error", "third_moment_error"),
)
_ALSO_SHOWN = ("forecast_horizon", "forecast_skill")  # they have no floor to judge them by
NO_CASE = -1
_UNPROVED = ("pod", "eddy_viscosity", "dissipative")  # nothing bounds their models
# Each variable with its long name, and its value where no model is recommended.
_OF_DATASET: dict[str, tuple[str, Any]] = {
    "case": ("the case whose model to use", NO_CASE),
    "stabilizer": ("its stabilizer", ""),
    "n_modes": ("its n", 0),
    "n_basis": ("its N", 0),
    "reason": ("why", ""),
    "command": ("the command that exports it", ""),
    "held_out": ("whether it was scored on the second half of the data alone", False),
    "beats_null": ("whether it is clearly better than the null model", False),
    "null_model": ("the best null model of the nearest n", ""),
    "null_case": ("the case of that null model", NO_CASE),
}
_OF_SCORE: dict[str, tuple[str, Any]] = {
    "value": ("the model's score, without its sign if it is an error", np.nan),
    "floor": ("the score's noise floor", np.nan),
    "null_value": ("the null model's score", np.nan),
    "value_is_lower_bound": ("whether value is only a lower bound", False),
    "null_value_is_lower_bound": ("whether null_value is", False),
}


def used_columns(scores: Iterable[str] = ERRORS) -> list[str]:
    """What `recommend` reads of a case table, beside its axes."""
    shown = [*scores, *_ALSO_SHOWN]
    about = ["simulation_status", "center_ratio", *SCORING_OPTIONS, "store", "store_case"]
    return [*shown, *companions(shown), *about]


@dataclass(frozen=True)
class _Field:
    """The models of one dataset that can be chosen. `errors` and `floors` are (model, score)."""

    rows: pd.DataFrame
    errors: pd.DataFrame
    floors: pd.DataFrame

    @property
    def mean_error(self) -> pd.Series:
        return self.errors.mean(axis=1)

    @property
    def is_null(self) -> pd.Series:
        return self.rows["_method"].isin(NULL_MODELS)

    def null_rivals(self) -> pd.Series:
        """The label of each model's rival: the best null model of the nearest n."""
        nulls = self.mean_error[self.is_null]
        best = nulls.groupby(self.rows["n_modes"]).idxmin()
        nearest = {n: best.iloc[np.abs(best.index - n).argmin()] for n in set(self.rows["n_modes"])}
        return self.rows["n_modes"].map(nearest)

    def leads(self, rivals: pd.Series) -> pd.DataFrame:
        """Where a model is ahead of its rival by more than the floor, and also on average."""
        lead = self.errors.loc[rivals].to_numpy() - self.errors
        return (lead > self.floors).mul(lead.mean(axis=1) > 0, axis=0)


@dataclass
class _Choice:
    """The rows of a model and of its null model, if there are any, and sentences that say why."""

    reasons: list[str]
    model: pd.DataFrame = field(default_factory=pd.DataFrame)
    null: pd.DataFrame = field(default_factory=pd.DataFrame)
    beats_null: bool = False


def recommend(
    results: xr.Dataset, scores: str | Sequence[str] | None = None, *, insist: bool = False
) -> xr.Dataset:
    """Choose a model for each dataset: the smallest that noise cannot tell from the best.

    The best has the lowest mean error. Noise cannot tell another from it if none of that one's
    errors is higher by more than the noise floor. `select` rows first to narrow the choice.

    Parameters
    ----------
    scores
        The errors to judge by. By default those of the TKE's mean and fluctuation, the covariance,
        the spectrum and the third moments. The noise floor of `x` is `x_floor`.
    insist
        Also choose among models that are not provably bounded, lie far from the flow's mean, or
        split a pair of modes.

    Returns
    -------
    xarray.Dataset
        Over dataset: the `case`, or -1 if there is none, with its `stabilizer`, `n_modes` and
        `n_basis`; the `reason`; the `command` that exports it; whether it is `held_out` and
        `beats_null`; the `null_model` and `null_case`. Over (dataset, score): its `value`, the
        noise `floor` and the `null_value`.
    """
    every = plain_table(results)
    if scores is not None:
        scores = numeric_scores(every, scores)
        if not scores or set(scores) & set(HIGHER_IS_BETTER):
            raise LyapdistError(
                "A model is chosen by its errors. Give scores in which lower is better, such as "
                '"covariance_error".'
            )
    table = case_table(results, used=used_columns(scores or ERRORS))
    return recommend_from(results, table, list(every["dataset"].unique()), scores, insist)


def recommend_from(
    results: xr.Dataset,
    table: pd.DataFrame,
    datasets: Sequence[str],
    scores: Sequence[str] | None = None,
    insist: bool = False,
) -> xr.Dataset:
    """Do what `recommend` does. `table` is the case table of `results`, with its `used_columns`."""
    solves = distinct(table)
    if "simulation_status" not in solves:
        solves = solves.assign(simulation_status="completed")
    # The same stabilizer and size may have run well here, and by luck.
    broke_down = solves["simulation_status"].isin(BREAKDOWNS)
    recipe = [solves[name] for name in ("stabilizer", "n_modes", "_basis")]
    is_frail = broke_down.groupby(recipe).transform("any").to_numpy(bool)
    has_run = solves["status"].isin(SOLVED) & (solves["simulation_status"] == "completed")
    places = solves.groupby("dataset").indices
    shown = [
        name
        for name in dict.fromkeys([*(scores or ERRORS), *_ALSO_SHOWN])
        if name in solves and solves[name].notna().any()
    ]
    found = []
    for dataset in datasets:
        own = places.get(dataset, np.array([], int))
        own = own[has_run.to_numpy()[own]]
        rows = solves.iloc[own].assign(_is_frail=is_frail[own])
        if insist or rows.empty:
            choice = _choose(rows, scores)
        else:
            choice = _choose_sound(rows, scores, partial(_is_sound, results))
        found.append(_described(results, dataset, choice, shown, insist))
    variables = {}
    for dimensions, names in [(("dataset",), _OF_DATASET), (("dataset", "score"), _OF_SCORE)]:
        shape = (len(datasets), len(shown))[: len(dimensions)]
        for name, (long_name, blank) in names.items():
            values = np.full(shape, blank, object if isinstance(blank, str) else type(blank))
            for place, one in enumerate(found):
                values[place] = one.get(name, blank)
            variables[name] = (dimensions, values, {"long_name": long_name})
    coordinates = {"dataset": np.array(datasets, object), "score": np.array(shown, object)}
    return xr.Dataset(variables, coordinates)


def _choose_sound(
    rows: pd.DataFrame, scores: Sequence[str] | None, is_sound: Callable[[pd.Series], bool]
) -> _Choice:
    """Choose as `_choose` does, among the models that are not known to be bad."""
    is_far = rows.get("center_ratio", pd.Series(0.0, rows.index)) > FAR_CENTER
    rows = rows[~is_far & ~rows["_method"].isin(_UNPROVED)]
    while not rows.empty:
        choice = _choose(rows, scores)
        if choice.model.empty or is_sound(row := choice.model.iloc[0]):
            return choice
        rows = rows[(rows["stabilizer"] != row["stabilizer"]) | (rows["n_modes"] != row["n_modes"])]
    reason = (
        "Every model that ran lies far from the flow's mean, has no proof that it is bounded, or "
        "splits a pair of modes. Add langevin to the study, or raise N."
    )
    return _Choice([reason])


def _is_sound(results: xr.Dataset, row: pd.Series) -> bool:
    """Rebuild a row's model and check it, where the store still has it."""
    with suppress(LyapdistError):
        stored = results.isel(case=row["_row"]) if "case" in results.dims else results
        reduced = model_of_row(stored, flow_model(stored, row["dataset"]))
        return reduced.is_certified and not reduced.faults
    return True


def _choose(rows: pd.DataFrame, scores: Sequence[str] | None) -> _Choice:
    """Choose among `rows`, the distinct solves of one dataset whose runs were completed."""
    if rows.empty:
        return _Choice(["No model was both solved and run to its end."])
    rows, cautions = _eligible(rows)
    models = _field(rows, scores)
    if models.errors.empty:
        return _Choice(["No model was scored against data. That needs the flow's coefficients."])

    best = models.mean_error.idxmin()
    is_tied = (models.errors <= models.errors.loc[best] + models.floors.loc[best]).all(axis=1)
    rivals = models.null_rivals() if models.is_null.any() else None
    leads = models.leads(rivals) if rivals is not None else models.errors < -np.inf
    beats_null = leads.any(axis=1)
    preferences = pd.DataFrame(
        {
            "n_modes": rows["n_modes"],
            "is_null": models.is_null,
            "ties_with_null": ~beats_null,
            "mean_error": models.mean_error,
            "case": rows["case"],
        }
    )
    chosen = preferences[is_tied].sort_values(list(preferences)).index[0]

    reasons = [_rank(models, chosen, best)]
    if rivals is None:
        reasons.append("The study has no null model to beat: add oscillator or langevin_null.")
        return _Choice([*reasons, *cautions], rows.loc[[chosen]])
    null = rows.loc[rivals[chosen]]
    if beats_null[chosen]:
        ahead = ", ".join(leads.columns[leads.loc[chosen]])
        reasons.append(f"It beats the null model {_name(null)} beyond the noise in {ahead}.")
    elif beats_null.any():
        if models.is_null[chosen]:
            reasons.append("It is a null model.")
        else:
            reasons.append(f"It does not beat the null model {_name(null)}.")
        winner = rows.loc[models.mean_error[beats_null].idxmin()]
        reasons.append(f"The best that beats the null model of its own n is {_name(winner)}.")
    elif models.is_null[chosen]:
        reasons.insert(0, "Nothing beats the null model, so use that.")
    else:
        reasons.insert(0, f"Nothing beats the null model: {_name(null)} does as well as this one.")
    pair = rows.loc[[chosen]], rows.loc[[rivals[chosen]]]
    return _Choice([*reasons, *cautions], *pair, bool(beats_null[chosen]))


def _eligible(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The rows whose scores say how their export will run, if there are any; and what to know."""
    cautions = []
    relaxes = rows.get("alpha", 0.0) > 0
    is_rescaled = rows.get("energy_scale", pd.Series(1.0, rows.index)).fillna(1) != 1
    is_altered = is_rescaled | relaxes
    if is_altered.all():
        cautions.append("Its run had an alpha or an energy_scale, which an export leaves out.")
    else:
        rows = rows[~is_altered]
    if rows["_is_frail"].all():
        cautions.append("Take care: at this size, its stabilizer broke down in another case.")
    elif rows["_is_frail"].any():
        names = ", ".join(rows.loc[rows["_is_frail"], "_method"].unique())
        cautions.append(f"Sizes at which {names} broke down in another case were passed over.")
        rows = rows[~rows["_is_frail"]]
    return rows, cautions


def _field(rows: pd.DataFrame, scores: Sequence[str] | None) -> _Field:
    """By default the models are judged by those of ERRORS that the data gives a floor."""
    errors = {}
    floors = {}
    for score in scores or ERRORS:
        value = readings(rows, score)["value"]
        floor = readings(rows, f"{score}_floor")["value"]
        if value.notna().any() and (scores or floor.notna().any()):
            errors[score] = value.fillna(value.max())  # a missing score gains nothing
            floors[score] = floor.fillna(0.0)
    return _Field(rows, pd.DataFrame(errors), pd.DataFrame(floors))


def _rank(models: _Field, chosen: Any, best: Any) -> str:
    count = len(models.rows)
    if count == 1:
        return "It is the only model to choose from."
    if chosen == best:
        text = f"It has the lowest mean error of {count:,} models"
        if models.rows["n_modes"].min() < models.rows.loc[best, "n_modes"]:
            text += ", and each smaller one is worse beyond the noise in some score"
        return f"{text}."
    return (
        f"Of {count:,} models, it is the smallest that noise cannot tell from the best, "
        f"{_name(models.rows.loc[best])}."
    )


def _name(row: pd.Series) -> str:
    return f"{row['stabilizer']} (n = {row['n_modes']}, case {row['case']})"


def _described(
    results: xr.Dataset, dataset: str, choice: _Choice, shown: Sequence[str], insist: bool
) -> dict[str, Any]:
    """One dataset's values of the variables."""
    reasons = list(choice.reasons)
    if choice.model.empty:
        return {"reason": " ".join(reasons)}
    row = choice.model.iloc[0]
    found = {name: row[name] for name in ("case", "stabilizer", "n_modes", "n_basis")}
    found["beats_null"] = choice.beats_null
    for name, rows in [("value", choice.model), ("null_value", choice.null)]:
        if not rows.empty:
            read = [readings(rows, score).iloc[0] for score in shown]
            found[name] = [one["value"] for one in read]
            found[f"{name}_is_lower_bound"] = [one["is_bound"] for one in read]
    found["floor"] = [row.get(f"{score}_floor", np.nan) for score in shown]
    if not choice.null.empty:
        found["null_model"], found["null_case"] = choice.null.iloc[0][["stabilizer", "case"]]

    store = record(results, "stores").get(row.get("store"), results.attrs)
    found["held_out"] = "settings" in store and stored_settings(store)[0].held_out
    if faults := record(results, "datasets").get(dataset, {}).get("faults"):
        reasons.append(f"Its flow model failed a check. {' '.join(faults)}")
    if not found["held_out"]:
        reasons.append("Its scores are not held out: for that, set held_out under [simulation].")
    if "settings" in store and not set(MODEL_TERMS) <= set(stored_settings(store)[1]):
        reasons.append("The store does not keep it: keep [output] arrays to export a model.")
    else:
        case = str(int(row.get("store_case", row["case"])))
        file = re.sub(r"\W+", "_", f"{dataset}_{row['_method']}_case{case}") + ".npz"
        words = ["lyapdist", "export", store.get("store", "STORE"), case, "--out", file]
        found["command"] = shlex.join(words + ["--insist"] * insist)
    return found | {"reason": " ".join(reasons)}
