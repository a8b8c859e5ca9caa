"""`lyapdist run` and `lyapdist demo`."""

import shlex
import signal
from pathlib import Path
from typing import Any

import click

from lyapdist.cli.common import PATH, out_store_option
from lyapdist.cli.flags import WithFields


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
    from lyapdist.cli.results import report
    from lyapdist.study.spec.loading import QUICKSTART

    context.invoke(run, spec=QUICKSTART, out=out, **where)
    context.invoke(report, store=out.expanduser())
