"""Which flow model stands behind each row."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.errors import LyapdistError, suggest
from lyapdist.files import expanded
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.reader import read_model, stores_of


def record(results: xr.Dataset, name: str) -> Any:
    """An attribute that holds JSON. Some xarray operations drop attributes, so it may be empty."""
    return json.loads(results.attrs.get(name, "{}"))


def flow_of(results: xr.Dataset, dataset: str) -> str:
    """The built-in flow behind a dataset, or else its name without a suffix such as _re40."""
    flow = record(results, "datasets").get(dataset, {}).get("flow")
    return flow or re.sub(r"(_(re|nu|seed|snapshots)[\d.e+-]+)+$", "", dataset)


def flow_model(results: xr.Dataset, dataset: str, store: str | Path | None = None) -> FlowModel:
    """Read the model that a dataset's rows were made from: the largest, if they differ in size.

    `store` says where the store is now, if it has moved since it was opened.
    """
    hashes = [record(results, "datasets").get(dataset, {}).get("sha256")]
    if "dataset" in results.variables:
        is_own = results.variables["dataset"] == dataset
        if not is_own.any() and hashes == [None]:
            names = map(str, pd.unique(results["dataset"].values.ravel()))
            raise LyapdistError(f"There is no dataset {dataset!r}. {suggest(dataset, names)}")
        if is_own.any() and "model_hash" in results.variables:
            stored = results.variables["model_hash"].where(is_own, "").values.ravel()
            hashes = [one for one in pd.unique(stored) if one] or hashes
    models = [_find(results, dataset, model_hash, store) for model_hash in hashes]
    largest = max(models, key=lambda model: model.n_modes)
    if not all(model is largest or _is_leading_part(model, largest) for model in models):
        raise _mixed(dataset)
    return largest


def _find(
    results: xr.Dataset, dataset: str, model_hash: str | None, store: str | Path | None
) -> FlowModel:
    own = [results.attrs.get("store") or results.encoding.get("source")]
    own += [about["store"] for about in record(results, "stores").values()]
    paths = [store] if store else [*filter(None, own), *stores_of(model_hash or "")]
    if not paths:
        raise LyapdistError("These results no longer know their store. Add store=PATH.")
    errors = []
    for path in paths:
        try:
            return read_model(expanded(path), dataset, model_hash)
        except LyapdistError as error:
            errors.append(error)
    raise errors[0]


def _is_leading_part(part: FlowModel, whole: FlowModel) -> bool:
    """Whether the two agree, to single precision, in all that both have of the smaller's modes."""
    theirs = whole.to_arrays()
    for name, own in part.to_arrays().items():
        if name in theirs and name != "spatial_modes":
            other = theirs[name][tuple(map(slice, own.shape))]
            if other.shape != own.shape or np.linalg.norm(own - other) > 1e-5 * np.linalg.norm(own):
                return False
    return True


def require_one_flow_a_name(results: xr.Dataset, table: pd.DataFrame) -> None:
    """Refuse rows that give one dataset name to different flows."""
    # Rows from a bare `open_zarr` have no hash, and then the Reynolds number may still tell.
    for mark in table.columns.intersection(["model_hash", "reynolds"]):
        kinds = table.groupby("dataset")[mark].nunique()
        for dataset in kinds.index[kinds > 1]:
            if "model_hash" not in table:
                raise _mixed(dataset)
            try:
                flow_model(results, dataset)
            except LyapdistError:
                raise _mixed(dataset) from None


def _mixed(dataset: str) -> LyapdistError:
    return LyapdistError(
        f"The rows of dataset {dataset!r} come from different flow models, which must not be "
        'pooled. Give them different names: open_results({"a": first, "b": second}) calls them '
        f'"a/{dataset}" and "b/{dataset}".'
    )
