"""Arguments, flags and output that several commands share."""

import textwrap
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import click

from lyapdist.errors import AS_FLAGS, LyapdistError
from lyapdist.files import expanded

if TYPE_CHECKING:
    from lyapdist.galerkin.model import FlowModel

Row = tuple[str, str]
_LABEL_WIDTH = 22

PATH = click.Path(path_type=Path)

store_argument = click.argument("store", type=PATH, callback=lambda _, __, path: expanded(path))
out_store_option = click.option(
    "--out", type=PATH, metavar="STORE", help="The store. By default STUDY.zarr, beside the spec."
)
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace a file that is not an earlier output of this kind."
)
insist_option = click.option(
    "--insist", is_flag=True, help="Go on with a model that a check has found wrong."
)
READ_OPTIONS = "lyapdist.formats.options:ReadOptions"


def _setting(setting: str) -> tuple[str, Any]:
    key, _, text = setting.partition("=")
    try:
        return key.strip(), tomllib.loads(f"value = {text.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        raise LyapdistError(
            f"--option {setting} needs a number, true or false, as in max_iterations=200."
        ) from None


stabilizer_options = click.option(
    "--option",
    "options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=lambda _, __, settings: dict(map(_setting, settings)),
    help="An option of the stabilizer. Repeat it for more.",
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


class WithFields(click.Command):
    """A command with a flag for each field of its `tables` that has a description.

    Each table is named as "module:Class", and is imported only once the command is used. A flag
    that is not given is None. One that the command declares itself takes its field's place.
    """

    def __init__(self, *arguments: Any, tables: Sequence[str], **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._tables = list(tables)

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        while self._tables:
            taken = {parameter.name for parameter in self.params}
            for name, field in resolve_name(self._tables.pop(0)).model_fields.items():
                if field.description and name not in taken:
                    self.params.append(_flag(name, field.annotation, field.description))
        return super().get_params(ctx)


def _flag(name: str, annotation: Any, description: str) -> click.Option:
    """Make the flag of one field, whose type gives the kind of value. The field checks it."""
    flag = name.replace("_", "-")
    kinds = list(_kinds(annotation))
    if bool in kinds:
        return click.Option([f"--{flag}/--no-{flag}"], default=None, help=description)
    option = partial(click.Option, [f"--{flag}"], help=description)
    if choices := [
        word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)
    ]:
        return option(metavar="|".join(choices))
    if any(get_origin(kind) is tuple for kind in kinds):
        return option(metavar="LIST", callback=_split if str in kinds else None)
    if float in kinds or int in kinds:
        return option(type=float if float in kinds else int)
    return option(metavar="FILE" if Path in kinds or name.endswith("_file") else "NAME")


def _kinds(annotation: Any) -> Iterator[Any]:
    """Yield a type and all the types inside it."""
    yield annotation
    for part in get_args(annotation):
        yield from _kinds(part)


def _split(_: click.Context, __: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",")]


def load_with_flags(source: str, flags: dict[str, Any]) -> "FlowModel":
    """Read a model. From here to the end of the command, messages spell options as flags."""
    from lyapdist.formats import load_model

    click.get_current_context().call_on_close(partial(AS_FLAGS.reset, AS_FLAGS.set(True)))
    return load_model(source, **flags)
