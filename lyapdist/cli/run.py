"""Commands that take a spec: `plan`, `run` and `demo`."""

import shlex
import signal
from pathlib import Path
from typing import Any

import click

from lyapdist.cli.common import PATH, WithFields, echo_table, out_store_option
from lyapdist.files import expanded


@click.command(cls=WithFields, tables=["lyapdist.clusters:Placement"])
@click.argument("spec", metavar="STUDY.toml", type=PATH)
@out_store_option
@click.option("--retry-failed", is_flag=True, help="Redo the cases and the scores that failed.")
@click.option("--repair", is_flag=True, help="Redo the cases in missing or damaged chunks.")
def run(spec: Path, out: Path | None, retry_failed: bool, repair: bool, **where: Any) -> None:
    """Run a study, or the part that its store lacks."""
    from lyapdist.cli.store import echo_summary
    from lyapdist.clusters import Placement
    from lyapdist.store.commit import read_commit
    from lyapdist.study.progress import Reporter
    from lyapdist.study.run import fill_store
    from lyapdist.study.spec.loading import load_study, store_beside

    study = load_study(spec, out)
    store = store_beside(study.path, out)
    placement = Placement.parse(where)
    try:
        fill_store(study, store, placement, Reporter(enabled=True), retry_failed, repair)
    except (KeyboardInterrupt, SystemExit) as stop:
        click.echo("Stopped. Finished cases are stored; the same command resumes.", err=True)
        raise SystemExit(getattr(stop, "code", 128 + signal.SIGINT)) from None
    echo_summary(read_commit(store))
    click.echo(f"\nResults: {shlex.quote(str(store))}")


@click.command(cls=WithFields, tables=["lyapdist.clusters:Cores"])
@click.option("--out", type=PATH, default="quickstart.zarr", show_default=True, help="The store.")
@click.pass_context
def demo(context: click.Context, out: Path, **where: Any) -> None:
    """Run the quickstart study, and write its report."""
    from lyapdist.cli.store import report
    from lyapdist.study.spec.loading import QUICKSTART

    context.invoke(run, spec=QUICKSTART, out=out, **where)
    context.invoke(report, store=expanded(out))


@click.command(cls=WithFields, tables=["lyapdist.clusters:Cores"])
@click.argument("spec", metavar="STUDY.toml", type=PATH)
@out_store_option
def plan(spec: Path, out: Path | None, **where: Any) -> None:
    """Check a study, and estimate its time and size.

    The estimate comes from a few seconds of sample cases. Nothing is stored or submitted.
    """
    from lyapdist.clusters import Placement
    from lyapdist.study.plan import plan_study
    from lyapdist.study.progress import counted, duration_text
    from lyapdist.study.run import log_folder
    from lyapdist.study.spec.expansion import Count
    from lyapdist.study.spec.loading import load_study

    placement = Placement.parse(where)
    workers = placement.slots
    on_workers = counted(workers, "worker")
    study = load_study(spec, out)
    found = plan_study(study, out)
    count = Count(found.cases, found.solves, 0, found.too_small, found.too_large, found.searches)
    click.echo(f"{found.name}: {count}\n")
    columns = ["modes", "cases", "solves", *(["searches"] if found.searches else [])]
    rows = []
    for name, one in found.datasets.items():
        state = "ready" if one.build_seconds is None else "to build"
        rows.append([name, state, *(f"{getattr(one, key):,}" for key in columns)])
    echo_table(["dataset", "model", *columns], rows, text_columns=2)
    builds = {name: one for name, one in found.datasets.items() if one.build_seconds is not None}
    work = sum(one.build_seconds or 0 for one in builds.values())
    building = work / workers
    for name, one in builds.items():
        serial = one.build_serial_seconds
        alone = serial + ((one.build_seconds or 0) - serial) / workers
        building = max(building, alone)
        click.echo(
            f"\nBuilding {name} takes about {duration_text(alone)} on {on_workers}, "
            f"{one.build_memory_bytes / 1e9:.2g} GB of memory a slot, and "
            f"{one.build_disk_bytes / 1e6:,.0f} MB of disk in the cache."
        )
    _echo_required(
        "The N that a stable model is predicted to need (required_basis)",
        {name: one.required_basis for name, one in found.datasets.items()},
    )
    _echo_required(
        "A lower bound on N for a conservative model near the mean (shift=0.3)",
        {name: one.lower_bound for name, one in found.datasets.items()},
    )
    if found.stored:
        click.echo(f"\n{found.store} has {found.stored:,} of them; {found.remaining:,} remain.")
    if study.reuse:
        click.echo(
            f"\nReused: {found.copied:,} whole cases, and {found.reused_solves:,} solves that are "
            f"scored again. {found.remaining_solves:,} solves remain."
            + (" The searches also reuse what they can." if found.searches else "")
        )
    if found.refills:
        click.echo(f"\n{found.refills:,} stored cases lack a score, which a run fills in.")

    elapsed = building + (found.core_seconds - work) / min(workers, found.busy_slots)
    click.echo(
        f"\nEstimated time: {duration_text(found.core_seconds)} of one core, or "
        f"{duration_text(elapsed)} on {on_workers} (from {found.sample_size} sample cases).\n"
        f"The study can keep about {counted(found.busy_slots, 'slot')} busy, each of one core.\n"
        f"Estimated size: {max(found.store_bytes / 1e6, 1):,.0f} MB."
    )
    if found.failures:
        click.echo(
            f"Both are lower bounds: {len(found.failures)} of the sample cases gave no result. "
            f"The first said: {found.failures[0]}"
        )
    if profile := placement.profile:
        from lyapdist.clusters.batch import job_script

        script = job_script(profile, log_folder(found.store))
        click.echo(f"\nEach of the {profile.jobs} jobs runs:\n\n{script}")


def _echo_required(title: str, required: dict[str, dict[int, int | None]]) -> None:
    if sizes := sorted({n for one in required.values() for n in one}):
        shown = sorted({*sizes[:: 1 + len(sizes) // 15], sizes[-1]})
        click.echo(f"\n{title}:\n")
        rows = [
            [name, *(str(one.get(n, "-") or "none") for n in shown)]
            for name, one in required.items()
            if one
        ]
        echo_table(["dataset", *(f"n={n}" for n in shown)], rows, text_columns=1)
        if any(None in one.values() for one in required.values()):
            click.echo("none: the dataset has too few modes for that n.")
