"""Commands that take results out of a store: `report`, `table` and `export`."""

import textwrap
from pathlib import Path

import click

from lyapdist.cli.common import PATH, insist_option, overwrite_option, store_argument

_AXES = ("case", "dataset", "stabilizer", "perturbation", "seed")
_OUTCOME = ("status", "xi", "center_ratio", "residual")


def _beside(store: Path, suffix: str) -> Path:
    return store.resolve().with_suffix(suffix)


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

    path = check_output(out or _beside(store, ".html"), REPORT, overwrite)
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

    path = out or _beside(store, ".csv")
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
