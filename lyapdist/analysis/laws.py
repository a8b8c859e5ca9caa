"""How the smallest N grows with n and with the Reynolds number."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.intervals import bootstrap_fit, bootstrap_mean, interval_names
from lyapdist.analysis.table import CURVE, to_dataset
from lyapdist.galerkin.arrays import Array

LAWS = {"ratio": "N = c·n", "offset": "N = n + c", "power": "N = a·n^b"}
_UNMEASURED = ("not_reached", "at_smallest", "still_rising")
_LAW_NAMES = {
    **interval_names("ratio", "c in N = c·n"),
    **interval_names("offset", "c in N = n + c"),
    **interval_names("prefactor", "a in N = a·n^b"),
    **interval_names("exponent", "b in N = a·n^b"),
    **{f"{law}_error": f"leave-one-out rms error of {text} in log N" for law, text in LAWS.items()},
    "best_law": "the law with the smallest leave-one-out error",
    "measured": "thresholds that were measured",
    "unmeasured": "thresholds that were left out, because the grid only bounds them",
}


def _points(minimum: xr.DataArray) -> pd.DataFrame:
    """One row a threshold. `size` is the middle of the N that the grid leaves possible."""
    minimum = minimum.expand_dims([name for name in CURVE if name not in minimum.dims])
    points = minimum.rename("size").to_dataframe().reset_index()
    if "outcome" not in points:
        return points.assign(outcome=np.where(points["size"].notna(), "measured", "not_reached"))
    points["size"] = (points["size"] + points["last_insufficient"] + 1) / 2
    return points[points["size"].notna() | points["outcome"].isin(_UNMEASURED)]


def fit_laws(minimum: xr.DataArray, pool: bool) -> xr.Dataset:
    by = ["stabilizer"] if pool else ["dataset", "stabilizer"]
    fits = []
    for key, points in _points(minimum).groupby(by):
        measured = points.dropna(subset="size")
        # Datasets agree too closely at one n to count as independent, so each n is one point.
        sizes = np.exp(np.log(measured["size"]).groupby(measured["n_modes"]).mean())
        fits.append(
            dict(zip(by, key, strict=True))
            | _fit(sizes.index.to_numpy(float), sizes.to_numpy(float))
            | {"measured": len(measured), "unmeasured": len(points) - len(measured)}
        )
    table = pd.DataFrame(fits, columns=[*by, *_LAW_NAMES]).set_index(by)
    return to_dataset(table, _LAW_NAMES).assign_attrs(criterion=minimum.attrs.get("criterion", ""))


def _fit(n: Array, sizes: Array) -> dict[str, Any]:
    design = np.column_stack([np.ones(len(n)), np.log(n)])
    log_prefactor, exponent = bootstrap_fit(design, np.log(sizes))
    fit: dict[str, Any] = {
        **bootstrap_mean(np.log(sizes / n)).exp().columns("ratio"),
        **bootstrap_mean(sizes - n).columns("offset"),
        **log_prefactor.exp().columns("prefactor"),
        **exponent.columns("exponent"),
        "best_law": "",
    }
    if len(n) >= 4:
        misses = np.array([_left_out_misses(n, sizes, design, i) for i in range(len(n))])
        errors = dict(zip(LAWS, np.sqrt(np.mean(misses**2, axis=0)), strict=True))
        fit |= {f"{law}_error": error for law, error in errors.items()}
        fit["best_law"] = min(errors, key=lambda law: round(errors[law], 9))  # ties: the simpler
    return fit


def _left_out_misses(n: Array, sizes: Array, design: Array, left_out: int) -> Array:
    """How far each law, fitted without one point, misses that point's log N."""
    kept = np.arange(len(n)) != left_out
    ratio = np.log(n[left_out]) + np.log(sizes / n)[kept].mean()
    offset = np.log(n[left_out] + (sizes - n)[kept].mean())
    power = design[left_out] @ np.linalg.lstsq(design[kept], np.log(sizes[kept]))[0]
    return np.array([ratio, offset, power]) - np.log(sizes[left_out])


def reynolds_trend(
    minimum: xr.DataArray, flows: Mapping[str, str], reynolds: Mapping[str, float]
) -> xr.Dataset:
    points = _points(minimum)
    points = points.assign(
        flow=points["dataset"].map(flows), reynolds=points["dataset"].map(reynolds).astype(float)
    )
    points = points[(points["size"] > 0) & (points["reynolds"] > 0)]
    names = interval_names("exponent", "g in N ∝ Re^g at fixed n") | {
        "n_values": "values of n that were measured at two or more Reynolds numbers"
    }
    trends = []
    for (flow, stabilizer), family in points.groupby(["flow", "stabilizer"]):
        slopes = [
            np.polyfit(np.log(same["reynolds"]), np.log(same["size"]), 1)[0]
            for _, same in family.groupby("n_modes")
            if same["reynolds"].nunique() > 1
        ]
        trends.append((flow, stabilizer, *bootstrap_mean(slopes), len(slopes)))
    table = pd.DataFrame(trends, columns=["flow", "stabilizer", *names])
    return to_dataset(table.set_index(["flow", "stabilizer"]), names)
