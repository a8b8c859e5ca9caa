"""How the smallest N grows with n and with the Reynolds number."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.intervals import bootstrap_fit, bootstrap_mean, interval_names
from lyapdist.analysis.origins import flow_of
from lyapdist.analysis.table import case_table, to_dataset
from lyapdist.analysis.thresholds import minimum_basis, threshold_table
from lyapdist.galerkin.arrays import Array

LAWS = {"ratio": "N = c·n", "offset": "N = n + c", "power": "N = a·n^b"}
_UNMEASURED = ("not_reached", "at_smallest", "still_rising")
_LAW_NAMES = {
    **interval_names("ratio", "c in N = c·n"),
    **interval_names("offset", "c in N = n + c"),
    **interval_names("prefactor", "a in N = a·n^b"),
    **interval_names("exponent", "b in N = a·n^b"),
    **{f"{law}_error": f"leave-one-out rms error of {text} in log N" for law, text in LAWS.items()},
    "best_law": "the law with the smallest leave-one-out error, if the grid is fine enough",
    "measured": "thresholds that were measured",
    "unmeasured": "thresholds that were left out, because the grid only bounds them",
}


def _points(minimum: xr.DataArray) -> pd.DataFrame:
    """One row a threshold. Its N is at most `size`, and at least `least`."""
    points = threshold_table(minimum)
    points["least"] = points["last_insufficient"].where(points["size"].notna()) + 1
    return points[points["size"].notna() | points["outcome"].isin(_UNMEASURED)]


def _middle_and_slack(least: Any, most: Any) -> tuple[Any, Any]:
    return (most + least) / 2, (most - least) / 2


def fit_laws(
    results: xr.Dataset, minimum: xr.DataArray | None = None, pool: bool = False
) -> xr.Dataset:
    """Fit N = c·n, N = n + c and N = a·n^b to the measured thresholds.

    Parameters
    ----------
    minimum
        A result of `minimum_basis`. By default that of "exists".
    pool
        Fit all datasets together.

    Returns
    -------
    xarray.Dataset
        `ratio`, `offset`, `prefactor`, `exponent`, each law's error, the `best_law`, and the
        counts `measured` and `unmeasured`, over (dataset, stabilizer) or (stabilizer,).
    """
    minimum = minimum_basis(results) if minimum is None else minimum
    by = ["stabilizer"] if pool else ["dataset", "stabilizer"]
    fits = []
    for key, points in _points(minimum).groupby(by):
        measured = points.dropna(subset="size")
        # Datasets agree too closely at one n to count as independent, so each n is one point.
        logs = np.log(measured[["least", "size"]]).groupby(measured["n_modes"]).mean()
        fits.append(
            dict(zip(by, key, strict=True))
            | _fit(logs.index.to_numpy(float), *logs.to_numpy(float).T)
            | {"measured": len(measured), "unmeasured": len(points) - len(measured)}
        )
    table = pd.DataFrame(fits, columns=[*by, *_LAW_NAMES]).set_index(by)
    return to_dataset(table, _LAW_NAMES).assign_attrs(criterion=minimum.attrs.get("criterion", ""))


def _fit(n: Array, log_least: Array, log_most: Array) -> dict[str, Any]:
    design = np.column_stack([np.ones(len(n)), np.log(n)])
    logs, slack = _middle_and_slack(log_least, log_most)
    log_prefactor, exponent = bootstrap_fit(design, logs, slack)
    extra_modes = _middle_and_slack(np.exp(log_least) - n, np.exp(log_most) - n)
    fit: dict[str, Any] = {
        **bootstrap_mean(logs - np.log(n), slack).exp().columns("ratio"),
        **bootstrap_mean(*extra_modes).columns("offset"),
        **log_prefactor.exp().columns("prefactor"),
        **exponent.columns("exponent"),
        "best_law": "",
    }
    if len(n) >= 4:
        misses = np.array([_left_out_misses(n, np.exp(logs), design, i) for i in range(len(n))])
        errors = dict(zip(LAWS, np.sqrt(np.mean(misses**2, axis=0)).round(9), strict=True))
        fit |= {f"{law}_error": error for law, error in errors.items()}
        if slack.mean() <= min(errors.values()):  # else the grid's own law is what fits
            fit["best_law"] = min(errors, key=errors.__getitem__)  # a tie goes to the simpler
    return fit


def _left_out_misses(n: Array, sizes: Array, design: Array, left_out: int) -> Array:
    """How far each law, fitted without one point, misses that point's log N."""
    kept = np.arange(len(n)) != left_out
    ratio = np.log(n[left_out]) + np.log(sizes / n)[kept].mean()
    offset = np.log(n[left_out] + (sizes - n)[kept].mean())
    power = design[left_out] @ np.linalg.lstsq(design[kept], np.log(sizes[kept]))[0]
    return np.array([ratio, offset, power]) - np.log(sizes[left_out])


def reynolds_trend(results: xr.Dataset, minimum: xr.DataArray | None = None) -> xr.Dataset:
    """Fit how the smallest N grows with the Reynolds number, at fixed n.

    Parameters
    ----------
    minimum
        A result of `minimum_basis`. By default that of "exists".

    Returns
    -------
    xarray.Dataset
        The `exponent` g in N ∝ Re^g, over (flow, stabilizer).
    """
    minimum = minimum_basis(results) if minimum is None else minimum
    reynolds = case_table(results).groupby("dataset")["reynolds"].first().to_dict()
    flows = {name: flow_of(results, name) for name in reynolds}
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
        slopes = []
        slacks = []
        for _, same in family.groupby("n_modes"):
            if same["reynolds"].nunique() > 1:
                logs, slack = _middle_and_slack(np.log(same["least"]), np.log(same["size"]))
                weights = np.linalg.pinv(np.vander(np.log(same["reynolds"]), 2))[0]
                slopes.append(weights @ logs)
                slacks.append(np.abs(weights) @ slack)
        trends.append((flow, stabilizer, *bootstrap_mean(slopes, slacks), len(slopes)))
    table = pd.DataFrame(trends, columns=["flow", "stabilizer", *names])
    return to_dataset(table.set_index(["flow", "stabilizer"]), names)
