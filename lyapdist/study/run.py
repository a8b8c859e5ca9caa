"""Running a study: from a spec to a store."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from lyapdist.clusters import Placement
from lyapdist.clusters.signals import deferred_stop
from lyapdist.errors import warn
from lyapdist.store.commit import Commit, read_commit, require_all_chunks
from lyapdist.store.summary import failure_notes
from lyapdist.store.writer import StoreWriter, is_unwritten
from lyapdist.study.datasets import Dataset, DatasetWarnings, find_datasets
from lyapdist.study.progress import Reporter
from lyapdist.study.recording import manifest
from lyapdist.study.recording.index import RowIndex, open_reused
from lyapdist.study.recording.recorder import Recorder
from lyapdist.study.recording.repair import mark_damage
from lyapdist.study.spec.expansion import Count, total
from lyapdist.study.spec.loading import Spec, Study, load_study, store_beside
from lyapdist.study.task_queue import TaskQueue

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def log_folder(store: Path) -> Path:
    return store.absolute().with_suffix(".logs")


def existing_commit(path: Path, use_backup: bool = False) -> Commit | None:
    return None if is_unwritten(path) else read_commit(path, use_backup)


def run_study(
    study: Study | Spec,
    out: str | Path | None = None,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    cluster: str | Path | None = None,
    retry_failed: bool = False,
    repair: bool = False,
    progress: bool = True,
    dashboard: bool = False,
) -> "xr.Dataset":
    """Compute the cases that the store at `out` lacks, and return all of its results.

    Parameters
    ----------
    study : Study, path or mapping
        What `load_study` returns or takes.
    out : path, optional
        The store. By default STUDY.zarr, beside STUDY.toml.
    client : distributed.Client, optional
        A cluster of your own to run on.
    workers : int, optional
        The number of cases to run at once on this machine, by default one a core.
    cluster : path, optional
        A profile for Slurm, PBS, SGE or LSF, to run on batch jobs.
    retry_failed : bool
        Compute again the cases, and the scores of your own, that raised, crashed or timed out.
    repair : bool
        Compute again the cases in missing or damaged chunks.
    dashboard : bool
        Serve Dask's dashboard on loopback, and print its address. It needs bokeh.

    Returns
    -------
    xarray.Dataset
        Every row of the store, as `open_results` gives them.
    """
    from lyapdist.store.reader import open_store

    study = load_study(study, out)
    path = store_beside(study.path, out)
    where = {"client": client, "workers": workers, "cluster": cluster, "dashboard": dashboard}
    fill_store(study, path, Placement.parse(where), Reporter(progress), retry_failed, repair)
    for note in failure_notes(read_commit(path)):
        warn("failures", note)
    return open_store(path)


def fill_store(
    study: Study,
    path: Path,
    placement: Placement,
    reporter: Reporter,
    retry_failed: bool = False,
    repair: bool = False,
) -> None:
    """Compute what the store lacks. What the driver can refuse, it does before it writes."""
    placement.require_commands()
    earlier = existing_commit(path, use_backup=repair)
    reused = open_reused(study, path)
    commits = [one for one in (earlier, *(store.commit for store in reused)) if one]
    warnings = DatasetWarnings()
    datasets = find_datasets(study, commits, warnings)
    is_ready = all(dataset.is_ready for dataset in datasets)
    count = total([dataset.cases.count() for dataset in datasets])
    with ExitStack() as stack:
        stack.callback(warnings.give)
        if is_ready:  # or else they wait for those of the other datasets
            warnings.give()
        writer = stack.enter_context(StoreWriter(path, use_backup=repair))
        marked = _prepare_store(study, datasets, writer, commits, repair)
        reporter.note(f"{study.name}: {count}")
        if repair:
            reporter.note(f"Cases in damaged chunks: {marked:,}.")
        index = RowIndex(study, writer.commit, reused, retry_failed)
        stop = stack.enter_context(deferred_stop())
        recorder = Recorder(writer, index, study, lambda: stop.requested)
        queue = TaskQueue(study, index, recorder)
        for dataset in recorder.until_stopped(datasets):
            queue.admit(dataset)
        recorder.commit()
        if stop.requested:
            return
        _announce(queue, count, is_ready, reporter)
        if queue.open_datasets or not is_ready:
            from lyapdist.study.dispatch.runner import Runner

            planned = writer.commit.n_cases + queue.tally.to_compute - index.rows_to_redo
            writer.declare({}, {"planned_cases": planned})
            with reporter, placement.start(log_folder(path), reporter.alert) as cluster:
                Runner(queue, cluster, reporter, warnings).run(stop)
        if not stop.requested:
            writer.declare({}, {"is_complete": 1, "planned_cases": writer.commit.n_cases})


def _prepare_store(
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
    manifest.declare_study(study, datasets, writer)
    manifest.keep_models(datasets, writer, commits, damaged_models)
    return marked


def _announce(queue: TaskQueue, count: Count, is_ready: bool, reporter: Reporter) -> None:
    tally = queue.tally
    if queue.study.reuse:
        so_far = " so far" if queue.is_searching or not is_ready else ""
        reporter.note(
            f"Reused{so_far}: {tally.copied:,} whole cases, and {tally.reused_solves:,} solves."
        )
    stored = count.cases - tally.to_compute - tally.copied
    if stored > 0 and is_ready and not count.searches:
        reporter.note(f"{stored:,} are stored already, and {tally.to_compute:,} remain.")
    if tally.to_score:
        reporter.note(f"{tally.to_score:,} stored cases lack a score, which is filled in.")
