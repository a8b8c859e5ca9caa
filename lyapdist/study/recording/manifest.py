"""What a store records about its study, and how another study may join it."""

import json
import platform
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import SIGNAL_PREFIX
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.store import schema
from lyapdist.store.chunks import SMALL_WIDTHS, DamageError, bands
from lyapdist.store.commit import Commit, StoredStabilizer, stored_stabilizers
from lyapdist.store.reader import number_of, read_failures, read_messages, stored_sets
from lyapdist.store.schema import TEXT, Column
from lyapdist.store.writer import StoreWriter
from lyapdist.study.datasets import Dataset, build_identity, stored_identity
from lyapdist.study.spec.loading import Study

_PACKAGES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr", "numcodecs")
_HINTS = {"held_out": " (a tuned stabilizer turns it on, unless [simulation] states held_out)"}


def declare_study(study: Study, datasets: Sequence[Dataset], writer: StoreWriter) -> None:
    """Commit the study's variables and attributes, after what the stored rows need for them."""
    earlier = None if writer.is_new else writer.commit
    wanted = variables(study, earlier)
    if earlier:
        _upgrade_failures(writer)
        _record_versions(writer, stabilizers(study, earlier))
    is_small = all(
        n <= SMALL_WIDTHS["mode"] and size <= SMALL_WIDTHS["basis_mode"]
        for dataset in datasets
        for n, size in dataset.cases.sizes()
    )
    writer.declare(wanted, attributes(study, earlier), is_small)
    if earlier and not earlier.n_cases:
        writer.drop_variables_but(wanted)


def _upgrade_failures(writer: StoreWriter) -> None:
    """Move failed scores out of an old format's messages. It can be stopped and done again."""
    if writer.commit.version >= 3 or not writer.commit.record("scores"):
        return
    writer.declare(_failure_columns(writer.commit.record("scores")), {})
    for rows in bands(np.arange(writer.commit.n_cases)):
        failures = read_failures(writer.commit, rows)
        values = {schema.failure_column(name): why for name, why in failures.items()}
        writer.amend(rows, values | {"message": read_messages(writer.commit, rows)}, ["message"])


def _record_versions(writer: StoreWriter, records: dict[str, StoredStabilizer]) -> None:
    """Give the stored rows of each stabilizer that has changed the version that made them."""
    for name, was in stored_stabilizers(writer.commit.attributes).items():
        if name in records and records[name].has_other_versions and not was.has_other_versions:
            writer.declare({schema.VERSION: schema.VERSION_COLUMN}, {})
            rows = np.flatnonzero(writer.commit.arrays["stabilizer"].read() == name)
            writer.amend(rows, {schema.VERSION: np.full(len(rows), float(was.version))}, [])


def keep_models(
    datasets: Sequence[Dataset],
    writer: StoreWriter,
    commits: Sequence[Commit] = (),
    damaged: Collection[str] = (),
) -> None:
    """Name the datasets that have a model, and write the models that the store lacks."""
    about = {dataset.name: dataset.about for dataset in datasets if dataset.about}
    lacking = {}
    for dataset in datasets:
        if dataset.about:
            group = dataset.about["group"]
            arrays = {f"{group}/{name}" for name in dataset.about["arrays"]}
            if group in damaged or not arrays <= writer.commit.arrays.keys():
                lacking[group] = dataset
    models = (dataset.load(commits) for dataset in lacking.values())
    writer.add_models(models, {"datasets": json.dumps(writer.commit.datasets | about)}, damaged)


def stabilizers(study: Study, commit: Commit | None) -> dict[str, StoredStabilizer]:
    """Give the store's stabilizers once `study` has joined it.

    An option keeps its variable and its first default, which stands in for rows older than it.
    """
    records = stored_stabilizers(commit.attributes) if commit and commit.n_cases else {}
    for name, one in study.setup.stabilizers.items():
        was = records.get(name, StoredStabilizer(one.version, one.rotates, False, {}, {}))
        columns = {key: was.columns.get(key) or schema.option_column(key) for key in one.options}
        options = {key: was.options.get(key, float(value)) for key, value in one.options.items()}
        is_mixed = was.has_other_versions or was.version != one.version
        records[name] = StoredStabilizer(
            one.version, one.rotates, one.conservative, options, columns, one.rotates_if, is_mixed
        )
    return records


def variables(study: Study, commit: Commit | None) -> dict[str, Column]:
    records = stabilizers(study, commit)
    arrays = {name: schema.ARRAYS[name] for name in study.setup.arrays}
    wanted = schema.COORDINATES | schema.RESULTS | arrays
    for name, one in study.setup.stabilizers.items():
        scoring = {key: key for grid in study.grids for key in grid.scoring_axes.get(name, ())}
        for option, column in [*records[name].columns.items(), *scoring.items()]:
            wanted[column] = Column(f"option {option}", is_coordinate=True, option=option)
        for parameter in one.parameters:
            wanted[schema.parameter_column(parameter)] = Column(f"tuned value of {parameter}")
    wanted |= {
        one.name: Column(f"score {one.name}: {one.description}".removesuffix(": "))
        for one in study.setup.scores
    }
    wanted |= _failure_columns(one.name for one in study.setup.scores)
    if any(one.has_other_versions for one in records.values()):
        wanted[schema.VERSION] = schema.VERSION_COLUMN
    return wanted | (schema.ORIGINS if study.reuse else {})


def _failure_columns(scores: Iterable[str]) -> dict[str, Column]:
    return {
        schema.failure_column(name): Column(f"why the score {name} failed", TEXT, (), True)
        for name in scores
    }


def attributes(study: Study, commit: Commit | None) -> dict[str, Any]:
    """Make the root attributes once `study` has joined. Tables are JSON, as NetCDF needs."""
    versions = {"lyapdist": __version__, "python": platform.python_version()}
    run = {"spec": study.text, "package_versions": versions | {p: version(p) for p in _PACKAGES}}
    runs = commit.record("runs") if commit else []
    if not runs or any(runs[-1][key] != value for key, value in run.items()):
        runs.append(run | {"started": datetime.now(UTC).isoformat(timespec="seconds")})
    # The ratios are an axis of the store as long as every run has been stated in ratios.
    ratios = {ratio for grid in study.grids for ratio in grid.basis_ratio}
    if not all(grid.basis_ratio for grid in study.grids):
        ratios = set()
    if commit and commit.n_cases:
        earlier = commit.record("basis_ratios")
        ratios = ratios.union(earlier) if ratios and earlier else set()
    scores = study.setup.score_versions
    earlier_sets = stored_sets(commit) if commit else {}
    # Rows that are filled in keep the scores that they have.
    sets = [scores, *({**one, **scores} for one in earlier_sets.values())]
    own_scores = commit.record("scores") if commit else {}
    reused = commit.record("reused", "[]") if commit else []
    tables = {
        "scores": own_scores | {one.name: one.version for one in study.setup.scores},
        "score_sets": earlier_sets | {number_of(one): one for one in sets},
        "reused": reused + [path for path in map(str, study.reuse) if path not in reused],
        "package_versions": run["package_versions"],
        "runs": runs,
        "settings": asdict(shared_settings(study)) | {"arrays": study.setup.arrays},
        "stabilizers": {name: asdict(one) for name, one in stabilizers(study, commit).items()},
        "datasets": commit.datasets if commit else {},
        "basis_ratios": sorted(ratios),
    }
    encoded = {key: json.dumps(table) for key, table in tables.items()}
    plain = {"schema_version": schema.SCHEMA_VERSION, "name": study.name, "spec": study.text}
    return {**plain, "is_complete": 0, **encoded}


def shared_settings(study: Study) -> SimulationSettings:
    """Give the simulation's settings, without the options that each row records for itself."""
    settings = study.setup.simulation
    alpha = settings.alpha if isinstance(settings.alpha, tuple) else 0.0
    return replace(settings, alpha=alpha, energy_scale=1.0)


def require_compatible(study: Study, datasets: Sequence[Dataset], commit: Commit | None) -> None:
    """Refuse to add cases that would not be comparable with the stored ones."""
    if commit is None or not commit.n_cases:
        return
    settings, arrays = schema.stored_settings(commit.attributes)
    differences = _changes(
        asdict(settings) | {"arrays": arrays},
        asdict(shared_settings(study)) | {"arrays": study.setup.arrays},
    )
    line = f"reuse = {json.dumps([str(commit.path.absolute())], ensure_ascii=False)}"
    way_out = (
        f" A new store keeps the solves if the spec starts with {line}." if differences else ""
    )
    terms = {
        term: schema.TERM_COLUMNS[term]
        for one in study.setup.stabilizers.values()
        for term in one.terms
    }
    for name, column in (variables(study, commit) | terms).items():
        if name in commit.variables and commit.variables[name].is_option != bool(column.option):
            differences.append(f"{name} names both an option and a result")
    changed = {one.name: changes for one in datasets if (changes := _dataset_changes(one, commit))}
    with_cases = _with_cases(commit) if changed else set()
    differences += [one for name in changed if name in with_cases for one in changed[name]]
    if differences:
        raise LyapdistError(
            f"{commit.path} holds cases made with other data or settings: "
            f"{'; '.join(differences)}. "
            "Restore them, give a changed dataset a new name, or choose a new store with --out."
            f"{way_out} `lyapdist spec STORE` prints the stored spec."
        )


def _with_cases(commit: Commit) -> set[str]:
    try:
        return set(commit.arrays["dataset"].read())
    except DamageError:
        return set(commit.datasets)


def _changes(was: dict[str, Any], now: dict[str, Any]) -> list[str]:
    def show(value: Any) -> str:
        return "unset" if value is None else json.dumps(value)

    return [
        f"{key} was {show(was.get(key))} and is now {show(now.get(key))}{_HINTS.get(key, '')}"
        for key in sorted(was.keys() | now.keys())
        if was.get(key) != now.get(key)
    ]


def _dataset_changes(dataset: Dataset, commit: Commit) -> list[str]:
    was = commit.datasets.get(dataset.name)
    if was is None or (dataset.about and dataset.about["sha256"] == was["sha256"]):
        return []
    old, new = stored_identity(was).get("recipe"), build_identity(dataset.source).get("recipe")
    if old and new and (changes := _changes(old, new)):
        return [f"in the recipe of dataset {dataset.name!r}, {change}" for change in changes]
    if dataset.about is None:
        return []  # checked again once it is built
    parts = dataset.about["parts"]
    changed = [part for part in parts | was["parts"] if parts.get(part) != was["parts"].get(part)]
    if all(part.startswith(SIGNAL_PREFIX) and part not in was["parts"] for part in changed):
        return []  # no stored row can depend on a new signal
    return [f"the data of dataset {dataset.name!r} differs in {', '.join(changed)}"]
