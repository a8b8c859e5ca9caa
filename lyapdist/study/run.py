"""Running a study: from a spec to a store."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from lyapdist.clusters import Placement
from lyapdist.clusters.signals import deferred_stop
from lyapdist.errors import LyapdistWarning
from lyapdist.store.commit import Commit, read_commit
from lyapdist.store.schema import MODEL_TERMS
from lyapdist.store.summary import failure_notes
from lyapdist.store.writer import StoreWriter, is_unwritten
from lyapdist.study.agenda import Agenda
from lyapdist.study.datasets import check_datasets
from lyapdist.study.progress import Reporter
from lyapdist.study.recording import manifest
from lyapdist.study.recording.ledger import Ledger
from lyapdist.study.recording.recorder import Recorder
from lyapdist.study.recording.reuse import open_donors
from lyapdist.study.recording.update import prepare_store
from lyapdist.study.spec.expansion import Count, total
from lyapdist.study.spec.loading import Spec, Study, load_study
from lyapdist.study.spec.stores import store_beside

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def store_path(study: Study, out: str | Path | None) -> Path:
    return store_beside(study.path, out)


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
    progress : bool
    dashboard : bool
        Serve Dask's dashboard on loopback, and print its address. It needs bokeh.

    Returns
    -------
    xarray.Dataset
        Every row of the store, as `open_results` gives them.
    """
    from lyapdist.store.reader import open_store

    study = load_study(study, out)
    path = store_path(study, out)
    where = {"client": client, "workers": workers, "cluster": cluster, "dashboard": dashboard}
    fill_store(study, path, Placement.parse(where), Reporter(progress), retry_failed, repair)
    for note in failure_notes(read_commit(path)):
        warnings.warn(note, LyapdistWarning, stacklevel=2)
    return open_store(path)


def fill_store(
    study: Study,
    path: Path,
    placement: Placement,
    reporter: Reporter,
    retry_failed: bool = False,
    repair: bool = False,
) -> None:
    """Everything is checked before the store is touched, and before a cluster starts."""
    placement.require_commands()
    earlier = existing_commit(path, use_backup=repair)
    donors = open_donors(study, path)
    commits = [one for one in (earlier, *(donor.commit for donor in donors)) if one]
    datasets = check_datasets(study, commits)
    count = total([dataset.cases.count() for dataset in datasets])
    with StoreWriter(path, use_backup=repair) as writer:
        marked = prepare_store(study, datasets, writer, commits, repair)
        reporter.note(f"{study.name}: {count}")
        if repair:
            reporter.note(f"Cases in damaged chunks: {marked:,}.")
        stabilizers = manifest.stabilizers(study, writer.commit)
        scores = study.setup.score_versions
        ledger = Ledger(writer.commit, stabilizers, scores, donors, retry_failed)
        with deferred_stop() as stop:
            recorder = Recorder(writer, ledger, study, lambda: stop.requested)
            agenda = Agenda(study, ledger, recorder)
            agenda.admit_refills(retry_failed)
            with _without_collector():
                for dataset in recorder.until_stopped(datasets):
                    agenda.admit(dataset)
            recorder.commit()
            if not stop.requested:
                _announce(agenda, count, reporter)
            if (agenda.open_datasets or agenda.unbuilt) and not stop.requested:
                from lyapdist.study.dispatch.runner import Runner

                planned = writer.commit.n_cases + agenda.tally.to_compute - ledger.rows_to_redo
                writer.declare({}, {"planned_cases": planned})
                with reporter, placement.start(log_folder(path), reporter.alert) as cluster:
                    Runner(agenda, cluster, reporter).run(stop)
            if not stop.requested:
                writer.declare({}, {"is_complete": 1, "planned_cases": writer.commit.n_cases})


@contextmanager
def _without_collector() -> Iterator[None]:
    """Copying rows makes millions of tuples and no cycles. Looking for some takes a fifth of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _announce(agenda: Agenda, count: Count, reporter: Reporter) -> None:
    tally = agenda.tally
    if agenda.study.reuse:
        so_far = " so far" if agenda.is_searching or agenda.unbuilt else ""
        reporter.note(
            f"Reused{so_far}: {tally.copied:,} whole cases, and {tally.reused_solves:,} solves."
        )
    stored = count.cases - tally.to_compute - tally.copied
    if stored > 0 and not count.searches:
        reporter.note(f"{stored:,} are stored already, and {tally.to_compute:,} remain.")
    if tally.to_refill:
        keeps_models = set(MODEL_TERMS) <= set(agenda.study.setup.arrays)
        how = (
            "running their stored models" if keeps_models else "solving again, as no model was kept"
        )
        reporter.note(f"{tally.to_refill:,} stored cases lack a score. It is filled in by {how}.")
