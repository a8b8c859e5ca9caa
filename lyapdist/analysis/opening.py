"""`open_results`: one store, or several as one set of results."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from lyapdist.analysis.origins import record, require_one_flow_a_name
from lyapdist.analysis.table import plain_table
from lyapdist.errors import LyapdistError, warn
from lyapdist.store.commit import stored_stabilizers
from lyapdist.store.reader import open_store
from lyapdist.store.rows import blank
from lyapdist.store.schema import stored_settings


def open_results(store: str | Path | Iterable[str | Path] | Mapping[str, str | Path]) -> xr.Dataset:
    """Open the results of a study, or of several together, with one row a case.

    Parameters
    ----------
    store : path, list of paths, or dict of paths
        One store, or several. Joined rows are numbered on from store to store, and the coordinates
        `store` and `store_case` say where each came from. One dataset name must mean one flow.
        Where it does not, give a dict: `{"old": path}` calls that store's datasets "old/NAME".

    Returns
    -------
    xarray.Dataset
        The last commit, along the dimension `case`. Single values are in memory, and arrays are
        read when they are used. `ds.lyapdist` holds the analyses.
    """
    if isinstance(store, str | os.PathLike):
        return open_store(store)
    if isinstance(store, xr.Dataset) or not isinstance(store, Iterable):
        raise LyapdistError(f"The store is a {type(store).__name__}. Give one path or several.")
    has_names = isinstance(store, Mapping)
    stores = store if isinstance(store, Mapping) else {str(path): path for path in store}
    if not stores:
        raise LyapdistError("The list of stores is empty. Name at least one.")
    parts = {name: open_store(path) for name, path in stores.items()}
    differences = _differences(parts)
    first_case = 0
    for name, part in parts.items():
        if has_names:
            part = _prefix_datasets(part, f"{name}/")
        cases = part["case"].variable
        part = part.assign_coords(
            store=_text(name, len(cases), "store that the row came from"),
            store_case=("case", cases.values, {"long_name": "case number in its own store"}),
            case=("case", cases.values + first_case, cases.attrs),
        )
        if any(differences.values()):
            settings = _text(differences[name], len(cases), "settings in which the stores differ")
            settings.attrs["option"] = "store_settings"
            part = part.assign_coords(store_settings=settings)
        first_case += int(cases.values.max(initial=-1)) + 1
        parts[name] = part
    joined = _concatenate(list(parts.values())).assign_attrs(_attributes(parts))
    require_one_flow_a_name(joined, plain_table(joined))
    if any(differences.values()):
        stated = "; ".join(f"{name} has {text}" for name, text in differences.items())
        warn(
            "unlike stores",
            f"The stores were not made alike: {stated}. A stabilizer that was run both ways gets "
            "a label for each, but different stabilizers are still compared with each other.",
        )
    return joined


def _text(text: str, size: int, long_name: str) -> xr.Variable:
    return xr.Variable("case", np.full(size, text, dtype=object), {"long_name": long_name})


def _prefix_datasets(part: xr.Dataset, prefix: str) -> xr.Dataset:
    names, places = np.unique(part["dataset"].values, return_inverse=True)
    datasets = {prefix + name: about for name, about in record(part, "datasets").items()}
    renamed = part["dataset"].variable.copy(data=(prefix + names)[places])
    return part.assign_coords(dataset=renamed).assign_attrs(datasets=json.dumps(datasets))


def _differences(parts: Mapping[str, xr.Dataset]) -> dict[str, str]:
    """For each store, its value of each setting and version on which the stores disagree."""
    facts = {}
    for store, part in parts.items():
        versions = {name: one.version for name, one in stored_stabilizers(part.attrs).items()}
        facts[store] = asdict(stored_settings(part.attrs)[0]) | {
            f"{name} version": version
            for name, version in (versions | record(part, "scores")).items()
        }
    differing = {
        key
        for own in facts.values()
        for key, value in own.items()
        if any(other.get(key, value) != value for other in facts.values())
    }
    return {
        store: ", ".join(f"{key}={_shown(own[key])}" for key in sorted(differing & own.keys()))
        for store, own in facts.items()
    }


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return "default" if value is None else json.dumps(value)


def _concatenate(parts: list[xr.Dataset]) -> xr.Dataset:
    """Like `xarray.concat`, but what a part lacks is blank, and narrower arrays are padded."""
    widths = {
        dim: max(one.sizes.get(dim, 0) for one in parts) for part in parts for dim in part.dims
    }
    patterns = {name: one for part in reversed(parts) for name, one in part.variables.items()}
    variables = {}
    for name, pattern in patterns.items():
        pieces = []
        for part in parts:
            shape = (part.sizes["case"], *(widths[dim] for dim in pattern.dims[1:]))
            if name in part.variables:
                own = part.variables[name].data
                padding = [(0, wide - has) for wide, has in zip(shape, own.shape, strict=True)]
                if own.shape != shape:
                    own = dask.array.pad(dask.array.asarray(own), padding, constant_values=np.nan)
            elif len(shape) > 1:
                own = dask.array.full(shape, np.nan, dtype=pattern.dtype, chunks={0: 256})
            else:  # a whole number that is missing must not read as 0
                own = blank(shape, float if pattern.dtype.kind == "i" else pattern.dtype)
            pieces.append(own)
        variables[name] = xr.Variable(pattern.dims, np.concatenate(pieces), pattern.attrs)
    return xr.Dataset(variables).set_coords({name for part in parts for name in part.coords})


def _attributes(parts: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    each = list(parts.values())
    ratios = [record(part, "basis_ratios") for part in each]
    tables = {
        "stores": {
            name: {key: part.attrs[key] for key in ("store", "settings")}
            for name, part in parts.items()
        },
        "runs": [run for part in each for run in record(part, "runs")],
        "basis_ratios": sorted(set().union(*ratios)) if all(ratios) else [],
        **{
            table: {name: one for part in each for name, one in record(part, table).items()}
            for table in ("datasets", "stabilizers", "scores")
        },
    }
    return {
        **each[0].attrs,
        **{name: json.dumps(table) for name, table in tables.items()},
        "name": " + ".join(dict.fromkeys(part.attrs["name"] for part in each)),
        "planned_cases": sum(part.attrs.get("planned_cases", part.sizes["case"]) for part in each),
    }
