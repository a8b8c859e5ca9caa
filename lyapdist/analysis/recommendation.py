"""Which model to use: the smallest that noise cannot tell from the best."""

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.comparison import BREAKDOWNS, HIGHER_IS_BETTER, IS_BOUND, read_with, readings
from lyapdist.analysis.origins import flow_model, record
from lyapdist.analysis.rows import NO_CASE, case_faults, reduced_model
from lyapdist.analysis.table import NULL_MODELS, case_table, distinct, numeric_scores, plain_table
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FAR_CENTER
from lyapdist.store.schema import MODEL_TERMS, SCORING_OPTIONS, SKIPPED, SOLVED, stored_settings

ERRORS = (
    *("tke_error", "tke_fluctuation_error", "covariance_error"),
    *("spectrum_error", "third_moment_error"),
)
_ALSO_READ = ("center_ratio", *SCORING_OPTIONS, "store", "store_case")
_ALSO_SHOWN = ("forecast_horizon", "forecast_skill")  # they have no floor to judge them by
_UNPROVED = ("pod", "eddy_viscosity", "dissipative")  # nothing bounds their models
_NOT_RUN = "No model was run and scored. That needs coefficients, and a duration above 0."
_NOT_ENDED = "No model was both solved and run to its end."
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


class _Choice(NamedTuple):
    """Sentences that say why, the model's row and its null model's, if there are any."""

    reasons: list[str]
    rows: pd.DataFrame = pd.DataFrame()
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
    shown = list(dict.fromkeys([*(scores or ERRORS), *_ALSO_SHOWN]))
    solves = distinct(case_table(results, used=[*read_with(shown), *_ALSO_READ]))
    shown = [name for name in shown if name in solves and solves[name].notna().any()]
    ending = solves.get("simulation_status", pd.Series("completed", solves.index))
    # The same stabilizer and size may have run well here, and by luck.
    recipe = [solves[name] for name in ("stabilizer", "n_modes", "_basis")]
    is_frail = ending.isin(BREAKDOWNS).groupby(recipe).transform("any").to_numpy(bool)
    has_run = (solves["status"].isin(SOLVED) & (ending == "completed")).to_numpy(bool)
    unrun = set(solves["dataset"][solves["status"].isin(SOLVED) & (ending == SKIPPED)])
    places = solves.groupby("dataset").indices
    datasets = every["dataset"].unique()
    found = []
    for dataset in datasets:
        own = places.get(dataset, np.array([], int))
        own = own[has_run[own]]
        rows = solves.iloc[own].assign(_is_frail=is_frail[own])
        if rows.empty:
            choice = _Choice([_NOT_RUN if dataset in unrun else _NOT_ENDED])
        else:
            choice = _choose(rows, scores) if insist else _choose_sound(results, rows, scores)
        found.append(_described(results, choice, shown, insist))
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


def _choose_sound(results: xr.Dataset, rows: pd.DataFrame, scores: Sequence[str] | None) -> _Choice:
    """Choose as `_choose` does, among the models that are not known to be bad."""
    is_far = rows.get("center_ratio", pd.Series(0.0, rows.index)) > FAR_CENTER
    rows = rows[~is_far & ~rows["_method"].isin(_UNPROVED)]
    reason = (
        "Every model that ran lies far from the flow's mean, or has no proof that it is bounded. "
        "Add langevin to the study, or raise N."
    )
    while not rows.empty:
        choice = _choose(rows, scores)
        if choice.rows.empty or not (faults := _faults(results, row := choice.rows.iloc[0])):
            return choice
        reason = f"Every model that ran fails a check, such as {_name(row)}: {' '.join(faults)}"
        rows = rows[(rows["stabilizer"] != row["stabilizer"]) | (rows["n_modes"] != row["n_modes"])]
    return _Choice([reason])


def _faults(results: xr.Dataset, row: pd.Series) -> tuple[str, ...]:
    """Check a row's model, as far as the store still has it."""
    own = results.isel(case=row["_row"], missing_dims="ignore")
    with suppress(LyapdistError):
        reduced = reduced_model(own)
        return reduced.faults or (() if reduced.is_certified else ("It is not certified.",))
    with suppress(LyapdistError):
        return case_faults(own, flow_model(own, row["dataset"]))
    return ()


def _choose(rows: pd.DataFrame, scores: Sequence[str] | None) -> _Choice:
    """Choose among `rows`, the distinct solves of one dataset whose runs were completed."""
    rows, cautions = _eligible(rows)
    errors, floors = _errors_and_floors(rows, scores)
    if errors.empty:
        return _Choice(["No model was scored against data. That needs the flow's coefficients."])
    rows = rows.loc[errors.index]
    errors = errors.fillna(errors.max())  # a missing score gains nothing
    mean_error = errors.mean(axis=1)
    best = mean_error.idxmin()
    is_tied = (errors <= errors.loc[best] + floors.loc[best]).all(axis=1)

    is_null = rows["_method"].isin(NULL_MODELS)
    leads = errors < -np.inf
    if is_null.any():  # each model's rival is the best null model of the nearest n
        nulls = mean_error[is_null].groupby(rows["n_modes"]).idxmin()
        nearest = {n: nulls.iloc[np.abs(nulls.index - n).argmin()] for n in set(rows["n_modes"])}
        rivals = rows["n_modes"].map(nearest)
        lead = errors.loc[rivals].to_numpy() - errors
        leads = (lead > floors).mul(lead.mean(axis=1) > 0, axis=0)
    beats_null = leads.any(axis=1)
    order = rows[["n_modes"]].assign(
        is_null=is_null, ties_with_null=~beats_null, mean_error=mean_error, case=rows["case"]
    )
    chosen = order[is_tied].sort_values(list(order)).index[0]

    reasons = [_rank(rows, chosen, best)]
    if not is_null.any():
        reasons.append("The study has no null model to beat: add oscillator or langevin_null.")
        return _Choice([*reasons, *cautions], rows.loc[[chosen]])
    null = _name(rows.loc[rivals[chosen]])
    if beats_null[chosen]:
        ahead = ", ".join(leads.columns[leads.loc[chosen]])
        reasons.append(f"It beats the null model {null} beyond the noise in {ahead}.")
    elif beats_null.any():
        winner = _name(rows.loc[mean_error[beats_null].idxmin()])
        standing = "is a null model" if is_null[chosen] else f"does not beat the null model {null}"
        reasons.append(f"It {standing}.")
        reasons.append(f"The best that beats the null model of its own n is {winner}.")
    elif is_null[chosen]:
        reasons.insert(0, "Nothing beats the null model, so use that.")
    else:
        reasons.insert(0, f"Nothing beats the null model: {null} does as well as this one.")
    return _Choice([*reasons, *cautions], rows.loc[[chosen, rivals[chosen]]], beats_null[chosen])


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


def _errors_and_floors(
    rows: pd.DataFrame, scores: Sequence[str] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give both as (model, score), for the models that have any of the errors.

    By default the scores are those of ERRORS that the data gives a floor.
    """
    errors, floors = (
        pd.DataFrame({name: readings(rows, name + suffix)["value"] for name in scores or ERRORS})
        for suffix in ("", "_floor")
    )
    is_used = errors.notna().any() & (bool(scores) | floors.notna().any())
    errors = errors.loc[:, is_used].dropna(how="all")
    return errors, floors.reindex_like(errors).fillna(0.0)


def _rank(rows: pd.DataFrame, chosen: Any, best: Any) -> str:
    if len(rows) == 1:
        return "It is the only model to choose from."
    if chosen != best:
        return (
            f"Of {len(rows):,} models, it is the smallest that noise cannot tell from the best, "
            f"{_name(rows.loc[best])}."
        )
    text = f"It has the lowest mean error of {len(rows):,} models"
    if rows["n_modes"].min() < rows.loc[best, "n_modes"]:
        text += ", and each smaller one is worse beyond the noise in some score"
    return f"{text}."


def _name(row: pd.Series) -> str:
    return f"{row['stabilizer']} (n = {row['n_modes']}, case {row['case']})"


def _described(results: xr.Dataset, choice: _Choice, shown: list[str], insist: bool) -> dict:
    """One dataset's values of the variables."""
    reasons = list(choice.reasons)
    if choice.rows.empty:
        return {"reason": " ".join(reasons)}
    row = choice.rows.iloc[0]
    dataset = row["dataset"]
    found = {name: row[name] for name in ("case", "stabilizer", "n_modes", "n_basis")}
    found["beats_null"] = choice.beats_null
    found["floor"] = [row.get(f"{score}_floor", np.nan) for score in shown]
    read = [readings(choice.rows, score) for score in shown]
    for place, name in enumerate(["value", "null_value"][: len(choice.rows)]):
        found[name] = [one["value"].iloc[place] for one in read]
        found[name + IS_BOUND] = [one["is_bound"].iloc[place] for one in read]
    if len(choice.rows) > 1:
        found["null_model"], found["null_case"] = choice.rows.iloc[1][["stabilizer", "case"]]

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
