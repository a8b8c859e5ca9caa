"""Flags that are derived from the pydantic fields that they set."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import click

if TYPE_CHECKING:
    from lyapdist.galerkin.model import FlowModel

READ_OPTIONS = "lyapdist.formats.options:ReadOptions"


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
    from lyapdist.errors import AS_FLAGS
    from lyapdist.formats import load_model

    click.get_current_context().call_on_close(partial(AS_FLAGS.reset, AS_FLAGS.set(True)))
    return load_model(source, **flags)
