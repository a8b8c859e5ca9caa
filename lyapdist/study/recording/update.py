"""Bringing a store in line with a study, short of its rows."""

import json
from collections.abc import Collection, Sequence

from lyapdist.store.commit import Commit
from lyapdist.store.layout import SMALL_WIDTHS
from lyapdist.store.verify import require_all_chunks
from lyapdist.store.writer import StoreWriter
from lyapdist.study.datasets import Dataset
from lyapdist.study.recording import manifest
from lyapdist.study.recording.repair import mark_damage
from lyapdist.study.spec.loading import Study


def prepare_store(
    study: Study,
    datasets: Sequence[Dataset],
    writer: StoreWriter,
    commits: Sequence[Commit],
    repair: bool,
) -> int:
    """Commit the study's variables and models. Returns the number of rows that a repair marked."""
    earlier = None if writer.is_new else writer.commit
    manifest.require_compatible(study, datasets, earlier)
    marked = 0
    damaged_models: set[str] = set()
    if earlier and repair:
        marked, damaged_models = mark_damage(writer, datasets, manifest.stabilizers(study, earlier))
    elif earlier:
        require_all_chunks(earlier)
    variables = manifest.variables(study, earlier)
    is_small = all(
        n <= SMALL_WIDTHS["mode"] and size <= SMALL_WIDTHS["basis_mode"]
        for dataset in datasets
        for n, size in dataset.cases.sizes()
    )
    writer.declare(variables, manifest.attributes(study, earlier), is_small)
    if earlier and not earlier.n_cases:
        writer.drop_variables_but(variables)
    keep_models(datasets, writer, commits, damaged_models)
    return marked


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
