"""`lyapdist datasets`: list the models at hand, and build new ones."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lyapdist.cli.common import WithFields, echo_table, insist_option, overwrite_option
from lyapdist.errors import LyapdistError, refuse

if TYPE_CHECKING:
    from lyapdist.building.cost import Cost
    from lyapdist.galerkin.model import FlowModel
    from lyapdist.projection.stages import Progress

_CACHE = click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    help="The build cache.  [default: $LYAPDIST_CACHE, or ~/.cache/lyapdist]",
)
_CHECKS = {
    "captured_energy": ("Captured energy", ".1%"),
    "held_out_energy": ("Captured energy after the snapshots", ".1%"),
    "rhs_misfit": ("Right-hand side misfit", ".2%"),
    "unexplained_misfit": ("Misfit that the dropped modes do not explain", ".2%"),
    "divergence": ("Divergence / gradient, of the fluctuations", ".2g"),
    "mean_divergence": ("Divergence / gradient, of the mean flow", ".2g"),
    "best_viscosity": ("Viscosity that fits best", ".3g"),
    "energy_defect": ("Energy defect", ".2g"),
}


@click.group()
def datasets() -> None:
    """List flow models, and build new ones."""


@datasets.command("list")
@_CACHE
def list_models(cache: Path | None) -> None:
    """Show the bundled models and those in the build cache."""
    from lyapdist.building.cache import cache_folder
    from lyapdist.formats.loading import PREFIX, bundled_names

    cache = cache_folder(cache)
    built = sorted((cache / "models").glob("*.npz"))
    sources = {PREFIX + name: PREFIX + name for name in bundled_names()}
    sources |= {path.name: str(path) for path in built}
    header = ["Model", "Reynolds", "Modes", "Basis", "Snapshots", "Energy", "Misfit", ""]
    echo_table(header, ([name, *_summary(source)] for name, source in sources.items()), 1)
    if built:
        click.echo(f"\nBuilt models are in {cache / 'models'}.")
    if work := sum(path.stat().st_size for path in (cache / "work").rglob("*") if path.is_file()):
        click.echo(
            f"Working files take {work / 1e6:,.0f} MB in {cache / 'work'}; it may be deleted."
        )


@datasets.command(
    cls=WithFields,
    tables=[
        "lyapdist.flows.recipe:FlowRecipe",
        "lyapdist.building.recipes:SnapshotOptions",
        "lyapdist.clusters:Placement",
    ],
)
@click.argument("source", nargs=-1, required=True)
@click.option("--reynolds", type=float, multiple=True, help="Repeat it to build several models.")
@click.option(
    "--valid",
    metavar="COLUMN=0,2",
    multiple=True,
    help="The marks of good PIV vectors, or none. Repeat it for more columns.",
)
@click.option(
    "--periodic",
    type=(str, float),
    multiple=True,
    metavar="AXIS PERIOD",
    help="An axis of the snapshots that repeats. Repeat it for more.",
)
@click.option(
    "--box",
    type=(str, float, float),
    multiple=True,
    metavar="AXIS LOW HIGH",
    help="The part of the snapshots' axis to use. Repeat it for more.",
)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Save a copy here.")
@overwrite_option
@insist_option
@click.option("--dry-run", is_flag=True, help="Only say what would be built, and its cost.")
@_CACHE
def build(
    source: tuple[str, ...],
    reynolds: tuple[float, ...],
    out: Path | None,
    overwrite: bool,
    dry_run: bool,
    cache: Path | None,
    **settings: Any,
) -> None:
    """Build a model of a built-in flow, or of your snapshots.

    SOURCE is cavity, mixing_layer, kolmogorov or couette; an OpenFOAM case; a file of VTK, XDMF,
    EnSight, Nek5000, Tecplot, NetCDF, Zarr, HDF5, MATLAB or NumPy; or a folder or a
    "quoted*pattern" of such files or of PIV tables. Several are several runs of one flow.

    An interrupted build goes on from what it finished when the command is given again.
    """
    from lyapdist.building.builds import build_cached, take_placement
    from lyapdist.building.cache import cache_folder, cached_model_path, foresee, warn_of
    from lyapdist.building.recipes import parse_recipe
    from lyapdist.files import check_output
    from lyapdist.formats import load_model, save_model
    from lyapdist.formats.model_file import MODEL_FILE

    cache = cache_folder(cache)
    placement = take_placement(settings)
    table = _recipe_table(source, settings)
    recipes = [parse_recipe(table | {"reynolds": value}) for value in reynolds]
    recipes = recipes or [parse_recipe(table)]
    if out is not None:
        if len(recipes) > 1:
            raise LyapdistError("--out takes one model. Give one --reynolds, or leave --out out.")
        check_output(out, MODEL_FILE, overwrite)
    for recipe in recipes:
        given = {key: value for key, value in recipe.as_table().items() if value != []}
        if "snapshots" in given and "modes" not in table:
            del given["modes"]
        click.echo(f"Recipe: {json.dumps(given, ensure_ascii=False)}")
        path = cached_model_path(recipe, cache)
        if path.exists():
            click.echo("Already built.")
        else:
            cost = foresee(recipe)
            _print_cost(cost, placement.slots if placement.cluster else placement.workers)
            if not dry_run:
                with _progress_display(cost.stages) as progress:
                    path = build_cached(recipe, cache, progress, placement=placement)
        if dry_run:
            continue
        model = load_model(path)
        _print_checks(model)
        refuse(model.faults, recipe.insist)
        warn_of(model)
        click.echo(f"Model: {path}")
        if out is not None:
            save_model(model, out, overwrite=overwrite)
            click.echo(f"Saved: {out}")


def _print_cost(cost: "Cost", slots: int | None) -> None:
    from lyapdist.study.progress import duration_text

    slots = slots or cost.local_workers()
    spread = cost.serial_seconds + (cost.seconds - cost.serial_seconds) / slots
    more = f", or {duration_text(spread)} on {slots}" if slots > 1 else ""
    click.echo(
        f"A build from nothing takes about {duration_text(cost.seconds)} on one core{more}. It "
        f"needs {cost.memory_bytes / 1e9:,.1f} GB of memory for each core, and "
        f"{cost.disk_bytes / 1e9:,.2f} GB in the cache."
    )


def _recipe_table(source: tuple[str, ...], settings: dict[str, Any]) -> dict[str, Any]:
    from lyapdist.flows.definitions import FLOWS

    table = {key: value for key, value in settings.items() if value is not None and value != ()}
    if "valid" in table:
        entries = (entry.rpartition("=") for entry in table["valid"] if entry.lower() != "none")
        table["valid"] = {column.strip(): marks.split(",") for column, _, marks in entries}
    if "box" in table:
        table["box"] = {axis: ends for axis, *ends in table["box"]}
    first = source[0]
    looks_like_path = os.path.exists(first) or any(mark in first for mark in "./*?")
    if len(source) == 1 and (first in FLOWS or not looks_like_path):
        return table | {"flow": first}
    return table | {"snapshots": source}


def _summary(source: str) -> list[str]:
    from lyapdist.formats import load_model

    try:
        model = load_model(source)
    except LyapdistError:
        return [*6 * ["-"], "cannot be read; delete it to have it built again"]
    facts = model.metadata
    reynolds = "-" if model.reynolds is None else f"{model.reynolds:g}"
    basis = "pod" if model.covariance is None else "dmd"
    snapshots = "-" if model.times is None else str(len(model.times))
    energy, misfit = (
        f"{facts[key]:.1%}" if key in facts else "-" for key in ("captured_energy", "rhs_misfit")
    )
    note = "failed its checks" if model.faults else ""
    return [reynolds, str(model.n_modes), basis, snapshots, energy, misfit, note]


def _print_checks(model: "FlowModel") -> None:
    if model.times is not None:
        span = f"from t = {model.times[0]:g} to {model.times[-1]:g}"
        click.echo(f"{model.n_modes} modes, {len(model.times):,} snapshots {span}")
    for subject, assumption in model.metadata.get("assumptions", {}).items():
        click.echo(f"{subject.capitalize()}: {assumption}")
    for key, (label, style) in _CHECKS.items():
        if key in model.metadata:
            click.echo(f"{label}: {model.metadata[key]:{style}}")


@contextmanager
def _progress_display(stages: dict[str, float]) -> Iterator["Progress"]:
    """Show one bar, on which each stage has its expected seconds. A log gets a line a quarter."""
    from rich import console, progress

    terminal = console.Console(stderr=True)
    starts = dict(zip(stages, accumulate(stages.values(), initial=0.0), strict=False))
    columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
    shown = set()
    with progress.Progress(
        *columns, progress.TimeRemainingColumn(), console=terminal, disable=not terminal.is_terminal
    ) as bar:
        task = bar.add_task("Starting", total=sum(stages.values()))

        def draw(stage: str, done: float) -> None:
            completed = starts[stage] + done * stages[stage] if stage in stages else None
            bar.update(task, description=stage, completed=completed)
            if not terminal.is_terminal and (stage, int(4 * done)) not in shown:
                shown.add((stage, int(4 * done)))
                click.echo(f"{stage}: {done:.0%}", err=True)

        yield draw
        bar.update(task, description="Built", completed=sum(stages.values()))
