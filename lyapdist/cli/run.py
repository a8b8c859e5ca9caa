"""`lyapdist run` and `lyapdist demo`."""

import shlex
import signal
from pathlib import Path
from typing import Any

import click

from lyapdist.cli.common import PATH, cluster_option, out_store_option, workers_option


@click.command()
@click.argument("spec", metavar="STUDY.toml", type=PATH)
@out_store_option
@workers_option
@cluster_option
@click.option("--scheduler", metavar="ADDRESS", help="A running Dask scheduler, or its file.")
@click.option("--tls-ca-file", type=PATH, help="With --scheduler: the CA's certificate.")
@click.option("--tls-cert", type=PATH, help="With --scheduler: this client's certificate.")
@click.option("--tls-key", type=PATH, help="With --scheduler: this client's key.")
@click.option("--retry-failed", is_flag=True, help="Redo the cases and the scores that failed.")
@click.option("--repair", is_flag=True, help="Redo the cases in missing or damaged chunks.")
@click.option("--dashboard", is_flag=True, help="Serve Dask's dashboard, on loopback.")
def run(
    spec: Path,
    out: Path | None,
    workers: int | None,
    cluster: Path | None,
    scheduler: str | None,
    retry_failed: bool,
    repair: bool,
    dashboard: bool,
    **tls: Any,
) -> None:
    """Run a study, or the part that its store lacks."""
    from lyapdist.cli.store import echo_summary
    from lyapdist.clusters import choose_cluster
    from lyapdist.store.commit import read_commit
    from lyapdist.study.progress import Reporter
    from lyapdist.study.run import fill_store, store_path
    from lyapdist.study.spec.loading import load_study

    study = load_study(spec, out)
    store = store_path(study, out)
    files = {name.removeprefix("tls_"): path for name, path in tls.items() if path}
    start_cluster = choose_cluster(None, workers, cluster, scheduler, files, dashboard)
    try:
        fill_store(study, store, start_cluster, Reporter(enabled=True), retry_failed, repair)
    except (KeyboardInterrupt, SystemExit) as stop:
        click.echo("Stopped. Finished cases are stored; the same command resumes.", err=True)
        raise SystemExit(getattr(stop, "code", 128 + signal.SIGINT)) from None
    echo_summary(read_commit(store))
    click.echo(f"\nResults: {shlex.quote(str(store))}")


@click.command()
@click.option("--out", type=PATH, default="quickstart.zarr", show_default=True, help="The store.")
@workers_option
@click.pass_context
def demo(context: click.Context, out: Path, workers: int | None) -> None:
    """Run the quickstart study, and write its report."""
    from lyapdist.cli.results import report
    from lyapdist.study.spec.loading import QUICKSTART

    context.invoke(run, spec=QUICKSTART, out=out, workers=workers)
    context.invoke(report, store=out.expanduser())
