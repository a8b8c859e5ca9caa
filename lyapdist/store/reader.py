"""Reading a store: as an xarray Dataset, and which scores each row has, as NaN cannot say."""

import json
import zlib
from collections.abc import Collection, Mapping
from functools import lru_cache
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from lyapdist.errors import LyapdistError
from lyapdist.files import expanded
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.chunks import StoredArray
from lyapdist.store.commit import (
    COMMIT_FILE,
    Commit,
    read_commit,
    require_all_chunks,
    stored_stabilizers,
)
from lyapdist.store.old_formats import FORMAT_1_SCORES, split_message
from lyapdist.store.rows import Places, Rows, blank
from lyapdist.store.schema import SKIPPED, TEXT, failure_column

_HASH_DIGITS = 16
_SERIES_AXES = {
    "time": ("tke_series", "series_interval", "time since the start of the run"),
    "frequency": ("spectrum", "frequency_step", "frequency, in cycles per unit time"),
}
# `xarray.concat` keeps the attributes of the first store alone, so the others are noted here.
_stores_of_model: dict[str, set[Path]] = {}
ScoreSet = Mapping[str, int]  # each score's version


def open_store(path: str | Path, without: Collection[str] = ()) -> xr.Dataset:
    """Read the last commit: single values in memory, arrays as lazy Dask arrays.

    Unlike `xarray.open_zarr`, this raises on a missing chunk, also when it is read later.
    """
    commit = read_commit(expanded(path).absolute())
    require_all_chunks(commit)
    # An attribute, unlike the encoding, survives `where`; the accessor finds the models by it.
    attributes = commit.attributes | {"store": str(commit.path)}
    coordinates = set(attributes.pop("coordinates").split()) - {"message", *without}
    variables = {
        name: _variable(commit, array)
        for name, array in commit.variables.items()
        if name not in without
    }
    if commit.record("scores") and "message" in variables:
        failures = _failure_variables(commit, variables["message"])
        variables |= failures
        coordinates -= failures.keys()
    for stabilizer in stored_stabilizers(attributes).values():  # format 1 did not mark its options
        for option, column in stabilizer.columns.items():
            if column in variables:
                variables[column].attrs.setdefault("option", option)
    hashes = _model_hashes(commit)
    for model_hash in hashes.values():
        _stores_of_model.setdefault(model_hash, set()).add(commit.path)
    by_row = np.array([hashes.get(name, "") for name in variables["dataset"].values], dtype=object)
    variables["model_hash"] = xr.Variable("case", by_row, {"long_name": "hash of the flow model"})
    coordinates.add("model_hash")
    for name, (series, step, long_name) in _SERIES_AXES.items():
        if series in variables and name not in variables:
            variables[name] = _series_axis(variables[series], variables[step].values, long_name)
            coordinates.add(name)
    return xr.Dataset(variables, attrs=attributes).set_coords(coordinates)


def _failure_variables(commit: Commit, message: xr.Variable) -> dict[str, xr.Variable]:
    """Make the variables that say why scores failed, and a `message` that repeats it."""
    rows = np.arange(commit.n_cases)
    texts = read_messages(commit, rows)
    variables = {}
    for name, reasons in sorted(read_failures(commit, rows).items()):
        about = {"long_name": f"why the score {name} failed"}
        variables[failure_column(name)] = xr.Variable("case", reasons, about)
        for row in np.flatnonzero(reasons != ""):
            texts[row] = f"{texts[row]} The score {name} failed ({reasons[row]}).".lstrip()
    return variables | {"message": message.copy(data=texts)}


def _series_axis(series: xr.Variable, steps: Array, long_name: str) -> xr.Variable:
    """Give each row's multiples of its step, as lazy as the `series` (case, point) itself."""
    lazy = dask.array.from_array(steps, series.chunks[0], name=False) if series.chunks else steps
    points = lazy[:, None] * np.arange(series.shape[1])
    return xr.Variable(series.dims, points.astype(series.dtype), {"long_name": long_name})


def _model_hashes(commit: Commit) -> dict[str, str]:
    return {name: about["sha256"][:_HASH_DIGITS] for name, about in commit.datasets.items()}


def stores_of(model_hash: str) -> list[Path]:
    """Give the stores that held a model when this process opened them."""
    return sorted(_stores_of_model.get(model_hash, ()))


@lru_cache(maxsize=2)
def _cached_commit(path: Path, _stamp: object) -> Commit:
    """Read a commit once, and not again for each of its many datasets."""
    return read_commit(path)


def read_model(path: Path, dataset: str, model_hash: str | None) -> FlowModel:
    """Read a store's model of that hash, or without a hash the one of that name."""
    stamp = (path / COMMIT_FILE).stat() if (path / COMMIT_FILE).exists() else None
    commit = _cached_commit(path, stamp and (stamp.st_ino, stamp.st_mtime_ns, stamp.st_size))
    for name, stored in _model_hashes(commit).items():
        if (name == dataset) if model_hash is None else (stored == model_hash[:_HASH_DIGITS]):
            return commit.read_model(name)
    raise LyapdistError(
        f"{path} does not hold the model that these rows of dataset {dataset!r} were made from. "
        "Name the store that they came from with store=PATH."
    )


def _variable(commit: Commit, array: StoredArray) -> xr.Variable:
    attributes = dict(array.attributes)
    dimensions = attributes.pop("_ARRAY_DIMENSIONS")
    if len(dimensions) == 1 or commit.n_cases == 0:
        return xr.Variable(dimensions, array.read(), attributes)
    band_rows = array.chunks[0]
    sizes = tuple(min(band_rows, commit.n_cases - at) for at in range(0, commit.n_cases, band_rows))
    name = f"{array.folder.name}-{tokenize(str(array.folder), array.folder.stat().st_mtime_ns)}"
    origin = (0,) * (len(dimensions) - 1)
    graph = {(name, band, *origin): (array.read_band, band) for band in range(len(sizes))}
    chunks = (sizes, *((width,) for width in array.shape[1:]))
    meta = np.empty((0,) * len(dimensions), array.dtype)
    return xr.Variable(dimensions, dask.array.Array(graph, name, chunks, meta=meta), attributes)


def number_of(scores: ScoreSet) -> int:
    """Give the value of `score_set` in rows that have these scores. Those of format 1 have 0."""
    return 1 + zlib.crc32(json.dumps(scores, sort_keys=True).encode())


def stored_sets(commit: Commit) -> dict[int, ScoreSet]:
    listed = commit.record("score_sets")
    return {0: dict.fromkeys(FORMAT_1_SCORES, 1)} | {int(key): one for key, one in listed.items()}


def lacking(has: ScoreSet, wanted: ScoreSet) -> list[str]:
    return [name for name, version in wanted.items() if has.get(name) != version]


def read_numbers(commit: Commit, rows: Places) -> Places:
    is_listed = "score_set" in commit.variables
    return commit.arrays["score_set"].read(rows) if is_listed else np.zeros(len(rows), np.int64)


def lacks_scores(commit: Commit, rows: Places, wanted: ScoreSet, or_failed: bool) -> np.ndarray:
    """Tell which `rows` were run, and lack one of the `wanted` scores or have another version.

    With `or_failed`, a score that failed is lacking too.
    """
    complete = [number for number, has in stored_sets(commit).items() if not lacking(has, wanted)]
    lacks = ~np.isin(read_numbers(commit, rows), complete)
    if lacks.any():
        lacks &= commit.arrays["simulation_status"].read(rows) != SKIPPED
    failures = read_failures(commit, rows) if or_failed else {}
    for name in failures.keys() & wanted:
        lacks |= failures[name] != ""
    return lacks


def read_messages(commit: Commit, rows: Places) -> np.ndarray:
    """Read what the `rows` say of their solves."""
    messages = commit.arrays["message"].read(rows)
    if commit.version < 3:
        messages[:] = [split_message(message)[0] for message in messages]
    return messages


def read_failures(commit: Commit, rows: Places) -> Rows:
    """Read why each of the user's scores failed in the `rows`: "" where it did not."""
    failures = {}
    for name in commit.record("scores"):
        array = commit.variables.get(failure_column(name))
        failures[name] = array.read(rows) if array else blank((len(rows),), TEXT)
    if failures and commit.version < 3:  # its upgrade may have been stopped halfway
        for place, message in enumerate(commit.arrays["message"].read(rows)):
            for name, reason in split_message(message)[1].items():
                if name in failures:
                    failures[name][place] = reason
    return failures
