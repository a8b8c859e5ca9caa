"""Commands that take a store: `status`, `rerun`, `spec`, `report`, `table` and `export`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lyapdist.cli.common import PATH, echo_table, insist_option, overwrite_option, store_argument

if TYPE_CHECKING:
    from lyapdist.store.commit import Commit

_LISTED = 10
_AXES = ("case", "dataset", "stabilizer", "perturbation", "seed")
_OUTCOME = ("status", "xi", "center_ratio", "residual", "simulation_status")


def echo_summary(commit: "Commit") -> None:
    from lyapdist.store.summary import HEADER, summarize

    rows, notes = summarize(commit)
    if rows:
        click.echo()
        echo_table(HEADER, rows, text_columns=2)
    for note in notes:
        click.echo(f"\n{note}")


@click.command()
@store_argument
@click.option("--verify", is_flag=True, help="Read every chunk. Exits with 1 if any is bad.")
def status(store: Path, verify: bool) -> None:
    """Show how far a study is, and how its cases ended.

    "far centre" counts the stable models that lie far from the flow's mean. ξ and the covariance
    error are medians over the solved cases.
    """
    from lyapdist.lock import read_holder
    from lyapdist.store.commit import find_damage, read_commit
    from lyapdist.store.writer import LOCK_FILE

    commit = read_commit(store, use_backup=True)
    planned = max(commit.attributes.get("planned_cases", 0), commit.n_cases)
    is_complete = planned == commit.n_cases > 0 and commit.attributes.get("is_complete", 1)
    if (writer := read_holder(store / LOCK_FILE)) and writer.seems_alive():
        state = f"being written by {writer}"
    else:
        state = "complete" if is_complete else "stopped; run it again to resume"
    click.echo(f"{commit.attributes['name']}: {commit.n_cases:,} of {planned:,} cases, {state}.")
    damage = find_damage(commit, read_chunks=verify)
    if damage.files:
        click.echo(f"\nMissing or damaged chunks: {len(damage.files):,}")
        for path in damage.files[:_LISTED]:
            click.echo(f"  {path.relative_to(store)}")
        click.echo(
            f"They hold parts of {damage.mask(commit.n_cases).sum():,} cases and of "
            f"{len(damage.model_groups)} models. Run the study again with --repair to redo those."
        )
        raise SystemExit(1)
    echo_summary(commit)
    if verify:
        click.echo("\nEvery chunk is present and passes its checksum.")


@click.command()
@store_argument
@click.argument("case", type=int)
def rerun(store: Path, case: int) -> None:
    """Repeat one case here, and compare it with the store.

    It tells rounding, also where chaos has amplified it, from a real difference. Exits with 1 if
    there is a real one.
    """
    import faulthandler

    from lyapdist.store.commit import read_commit
    from lyapdist.study.rerun import Verdict, rerun_case

    faulthandler.enable(2)
    parameters, comparisons = rerun_case(read_commit(store), case)
    values = parameters._asdict()
    options = [*values.pop("options"), *values.pop("scoring")]
    click.echo(f"Case {case}: {', '.join(f'{k} = {v}' for k, v in [*values.items(), *options])}\n")
    real = [one for one in comparisons if one.verdict == Verdict.REAL]
    rounded = [one for one in comparisons if one.verdict == Verdict.ROUNDING]
    rows = [
        [one.name, _cell(one.stored), _cell(one.repeated), one.verdict, f"{one.difference:.1e}"]
        for one in comparisons
        if one.difference or one.name in ("status", "xi", "tke_mean")
    ]
    header = ["variable", "stored", "now", "difference", "relative size"]
    echo_table(header, rows, text_columns=4)
    count = len(comparisons)
    if real:
        click.echo(f"\n{len(real)} of {count} variables differ by more than rounding explains.")
        raise SystemExit(1)
    if not rounded:
        click.echo(f"\nAll {count} variables are identical.")
        return
    click.echo(
        f"\nThe case reproduces: {len(rounded)} of {count} variables differ only by rounding."
    )
    if max(one.difference for one in rounded) > 1e-6:
        click.echo(
            "The larger differences are no more than a change of the model's last digits makes."
        )


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value[:40]
    return "(array)" if getattr(value, "ndim", 0) else f"{float(value):.10g}"


@click.command()
@store_argument
@click.option("--all", "every_run", is_flag=True, help="Print the spec of every run.")
def spec(store: Path, every_run: bool) -> None:
    """Print the spec of a store's latest run."""
    from lyapdist.store.commit import read_commit

    runs = read_commit(store, use_backup=True).record("runs")
    for run in runs if every_run else runs[-1:]:
        if every_run:
            click.echo(f"# ---- run of {run['started']} ----")
        click.echo(run["spec"], nl=not run["spec"].endswith("\n"))


@click.command()
@store_argument
@click.option("--out", type=PATH, metavar="FILE.html", help="By default beside the store.")
@overwrite_option
def report(store: Path, out: Path | None, overwrite: bool) -> None:
    """Write a store's results as one HTML page.

    The page needs no network and runs no script, so you can mail it. The study may still be
    running.
    """
    from lyapdist.analysis.report import REPORT, write_report
    from lyapdist.analysis.report.findings import UNUSED
    from lyapdist.files import check_output
    from lyapdist.store.reader import open_store

    path = check_output(out or store.resolve().with_suffix(".html"), REPORT, overwrite)
    answer, *cautions = write_report(open_store(store, without=UNUSED), path, overwrite)
    if cautions:
        count = "warning" if len(cautions) == 1 else f"{len(cautions)} warnings"
        answer += f" Read the {count} at the top of the report before you rely on this."
    click.echo(f"\n{textwrap.fill(answer, 100)}\nReport: {path}")


@click.command()
@store_argument
@click.option("--out", type=PATH, metavar="FILE.csv", help="By default beside the store.")
@overwrite_option
def table(store: Path, out: Path | None, overwrite: bool) -> None:
    """Write a store's single values as CSV, one line a case.

    The file is UTF-8 with a byte-order mark, which Excel needs. Text that a spreadsheet would take
    for a formula gets a leading apostrophe.
    """
    from lyapdist.analysis import open_results

    path = out or store.resolve().with_suffix(".csv")
    results = open_results(store)
    results.lyapdist.to_csv(path, overwrite=overwrite)
    click.echo(f"Wrote {results.sizes['case']:,} cases to {path}.")


@click.command()
@store_argument
@click.argument("case", type=int)
@click.option("--out", type=PATH, required=True, metavar="FILE", help="Ends in .mat, .npz or .nc.")
@overwrite_option
@insist_option
def export(store: Path, case: int, out: Path, overwrite: bool, insist: bool) -> None:
    """Write one case's reduced model to a file, with all that it needs to run and forecast.

    A solve that failed, lies far from the flow's mean or splits a pair of modes is refused.
    """
    from lyapdist.analysis import open_results, rows
    from lyapdist.formats.export import export_model

    row = rows.select_row(open_results(store), case)
    about = {name: rows.value(row, name) for name in (*_AXES, *_OUTCOME)}
    reduced = rows.reduced_model(row)
    export_model(reduced, out, attributes=about, overwrite=overwrite, insist=insist)
    click.echo(f"Wrote case {case} ({about['dataset']}, {about['stabilizer']}) to {out}.")
    if not reduced.is_certified:
        ending = ", and its run blew up" if about["simulation_status"] == "blew_up" else ""
        click.echo(f"Nothing proves that it is bounded{ending}.")
