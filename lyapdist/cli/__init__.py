"""The `lyapdist` command. Each command imports what it needs, so that --help is instant."""

import warnings
from importlib import import_module
from typing import Any

import click

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError, LyapdistWarning

# The module of each command, in the order of --help.
_HOMES = {
    **dict.fromkeys(("demo", "run", "plan"), "run"),
    **dict.fromkeys(("status", "rerun", "spec", "report", "table", "export"), "store"),
    **{name: name for name in ("inspect", "stabilize", "forecast", "interpolate", "datasets")},
}


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_HOMES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _HOMES:
            return None
        return getattr(import_module(f"lyapdist.cli.{_HOMES[cmd_name]}"), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            show_others = warnings.showwarning

            def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
                if issubclass(category, LyapdistWarning):
                    click.echo(f"Warning: {message}", err=True)
                else:
                    show_others(message, category, *rest)

            warnings.showwarning = show  # type: ignore[assignment]
            try:
                return super().invoke(ctx)
            except LyapdistError as error:
                raise _BadInput(str(error)) from error
            except MemoryError as error:
                raise _BadInput(
                    "The memory ran out. Use fewer modes, snapshots or cases, or a larger machine."
                ) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="lyapdist")
def main() -> None:
    """Distributed parameter studies of Lyapunov-stable Galerkin models."""
