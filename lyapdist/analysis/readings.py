"""A score's values together with what is known of them: which are only bounds, and which are
missing because the run broke down."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lyapdist.store.schema import SOLVED

BREAKDOWNS = ("blew_up", "step_budget")


def bound_mark(score: str) -> str:
    """The variable that is 1 where the score is only a lower bound."""
    return f"{score}_is_lower_bound"


def companions(scores: Iterable[str]) -> list[str]:
    """The variables that are read with these scores, where they exist."""
    return [name for score in scores for name in (f"{score}_floor", bound_mark(score))]


def readings(rows: pd.DataFrame, score: str, places: ArrayLike | None = None) -> pd.DataFrame:
    """The `value` of a score in the rows at `places`, with `is_bound` and `broke_down`.

    An error loses its sign, and a solve that failed has no value.
    """
    missing = pd.Series(np.nan, rows.index)
    value = rows.get(score, missing).astype(float).where(rows["status"].isin(SOLVED))
    found = pd.DataFrame(
        {
            "value": value.abs() if score.endswith("_error") else value,
            "is_bound": (rows.get(bound_mark(score), missing) == 1) & value.notna(),
            "broke_down": rows.get("simulation_status", missing).isin(BREAKDOWNS),
        }
    )
    return found if places is None else found.iloc[np.asarray(places)].reset_index(drop=True)


def gaps(minuend: pd.DataFrame, subtrahend: pd.DataFrame) -> pd.DataFrame:
    """The `value` of the difference of two readings, and the `least` and `most` that it can be."""
    gap = minuend["value"] - subtrahend["value"]
    return pd.DataFrame(
        {
            "value": gap,
            "least": gap.mask(subtrahend["is_bound"] & gap.notna(), -np.inf),
            "most": gap.mask(minuend["is_bound"] & gap.notna(), np.inf),
        }
    )


def median_of(some: pd.DataFrame, name: str) -> dict[str, float]:
    """The median of some readings as `name`, and its mark: whether raising a bound can raise it."""
    median = some["value"].median()
    highest = some["value"].mask(some["is_bound"], np.inf).median()
    return {name: median, bound_mark(name): float(highest > median)}
