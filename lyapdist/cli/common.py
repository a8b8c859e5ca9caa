"""Arguments and output that several commands share."""

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

import click

Row = tuple[str, str]
_LABEL_WIDTH = 22

PATH = click.Path(path_type=Path)

store_argument = click.argument("store", type=PATH, callback=lambda _, __, path: path.expanduser())
out_store_option = click.option(
    "--out", type=PATH, metavar="STORE", help="The store. By default STUDY.zarr, beside the spec."
)
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace a file that is not an earlier output of this kind."
)
insist_option = click.option(
    "--insist", is_flag=True, help="Go on with a model that a check has found wrong."
)


def echo_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """Plain aligned columns: the first `text_columns` to the left, the others to the right."""
    lines = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        click.echo("  ".join(cells).rstrip())


def echo_rows(rows: Iterable[Row]) -> None:
    """Labels, each with its text wrapped beside it."""
    for label, text in rows:
        lines = textwrap.wrap(
            text, 100 - _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False
        )
        for index, line in enumerate(lines):
            click.echo(f"{'' if index else label:{_LABEL_WIDTH}}{line}")
