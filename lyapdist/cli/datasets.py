"""`lyapdist datasets`: list the models at hand, and build new ones."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lyapdist.cli.common import overwrite_option
from lyapdist.errors import LyapdistError, LyapdistWarning

if TYPE_CHECKING:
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
    "divergence": ("Divergence / gradient", ".2g"),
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
    from lyapdist.building.cache import default_cache_dir
    from lyapdist.formats.bundled import PREFIX, bundled_names

    cache = cache or default_cache_dir()
    built = sorted((cache / "models").glob("*.npz"))
    sources = {PREFIX + name: PREFIX + name for name in bundled_names()}
    sources |= {path.name: str(path) for path in built}
    width = max(map(len, ["Model", *sources]))
    click.echo(f"{'Model':{width}}  Reynolds  Modes  Basis  Snapshots  Energy  Misfit")
    for name, source in sources.items():
        click.echo(f"{name:{width}}  {_summary(source)}")
    if built:
        click.echo(f"\nBuilt models are in {cache / 'models'}.")
    if work := sum(path.stat().st_size for path in (cache / "work").rglob("*") if path.is_file()):
        click.echo(f"Simulations take {work / 1e6:,.0f} MB in {cache / 'work'}; it may be deleted.")


@datasets.command()
@click.argument("source")
@click.option("--reynolds", type=float, multiple=True, help="Repeat it to build several models.")
@click.option("--modes", type=int, help="Up to 300.  [default: 120, or all that snapshots give]")
@click.option("--basis", type=click.Choice(["pod", "dmd"]), help="[default: pod]")
@click.option("--spatial-modes", is_flag=True, help="Keep the mean flow and the modes' velocity.")
@click.option(
    "--homogeneous",
    metavar="X[,Z]",
    help="Periodic axes along which the statistics do not change, or none.",
)
@click.option("--spacing", type=float, help="The time between snapshots.")
@click.option("--resolution", type=int, help="Flows: functions or points along a side.")
@click.option("--time-step", type=float, help="Flows: the largest time step.")
@click.option("--spin-up", type=float, help="Flows: record after exactly this much time.")
@click.option("--n-snapshots", type=int, help="Flows: how many snapshots the modes come from.")
@click.option("--n-samples", type=int, help="Flows: the length of the whole record, if longer.")
@click.option("--seed", type=int, help="Flows: another seed gives an independent run.")
@click.option("--viscosity", type=float, help="Snapshots: kinematic, in the units of the data.")
@click.option("--velocity", metavar="U,V[,W]", help="Snapshots: the velocity's variables.")
@click.option("--pressure", metavar="NAME", help="Snapshots: the pressure's variable, or none.")
@click.option("--region", metavar="NAME", help="Snapshots: the region of an OpenFOAM case.")
@click.option(
    "--valid",
    metavar="COLUMN=0,2",
    multiple=True,
    help="Snapshots: the marks of good PIV vectors, or none. Repeat it for more columns.",
)
@click.option("--axes", metavar="X,Y[,Z]", help="Snapshots: the coordinates, in the same order.")
@click.option("--time", metavar="NAME", help="Snapshots: the time coordinate.")
@click.option("--dimensions", metavar="time,Y,X", help="Snapshots: the order of a plain array.")
@click.option(
    "--periodic",
    type=(str, float),
    multiple=True,
    metavar="AXIS PERIOD",
    help="Snapshots: an axis that repeats. Repeat it for more.",
)
@click.option("--start", type=float, help="Snapshots: the first time to use.")
@click.option("--stop", type=float, help="Snapshots: the last time to use.")
@click.option("--stride", type=int, help="Snapshots: use only one in this many.")
@click.option(
    "--box",
    type=(str, float, float),
    multiple=True,
    metavar="AXIS LOW HIGH",
    help="Snapshots: the part of an axis to use. Repeat it for more.",
)
@click.option("--mode-snapshots", type=int, help="Snapshots: how many of them the modes come from.")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Save a copy here.")
@overwrite_option
@click.option("--dry-run", is_flag=True, help="Only say what would be built, and its cost.")
@_CACHE
def build(
    source: str,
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
    "quoted*pattern" of such files or of PIV tables.

    An interrupted simulation goes on from its checkpoint when the command is given again.
    """
    from lyapdist.building import cache as builds
    from lyapdist.building.recipes import parse_recipe
    from lyapdist.files import check_output
    from lyapdist.formats import load_model, save_model
    from lyapdist.formats.model_file import MODEL_FILE

    cache = cache or builds.default_cache_dir()
    table = _recipe_table(source, settings)
    recipes = [parse_recipe(table | {"reynolds": value}) for value in reynolds]
    recipes = recipes or [parse_recipe(table)]
    if out is not None and len(recipes) > 1:
        raise LyapdistError("--out takes one model. Give one --reynolds, or leave --out out.")
    if out is not None:
        check_output(out, MODEL_FILE, overwrite)
    for recipe in recipes:
        given = {key: value for key, value in recipe.as_table().items() if value != []}
        if "snapshots" in given and "modes" not in table:
            del given["modes"]
        click.echo(f"Recipe: {json.dumps(given, ensure_ascii=False)}")
        if builds.cached_model_path(recipe, cache).exists():
            click.echo("Already built.")
        else:
            seconds = builds.estimate_build_seconds(recipe)
            cost = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
            click.echo(f"A build from nothing takes about {cost} on one core.")
        if dry_run:
            continue
        with _progress_display() as progress:
            path = builds.build_cached(recipe, cache, progress)
        model = load_model(path)
        _print_checks(model)
        click.echo(f"Model: {path}")
        if out is not None:
            save_model(model, out, overwrite=overwrite)
            click.echo(f"Saved: {out}")


def _recipe_table(source: str, settings: dict[str, Any]) -> dict[str, Any]:
    from lyapdist.flows.definitions import FLOWS

    table = {key: value for key, value in settings.items() if value is not None and value != ()}
    for key in table.keys() & {"velocity", "axes", "dimensions", "homogeneous"}:
        table[key] = [name.strip() for name in table[key].split(",")]
    if table.get("homogeneous") == ["none"]:
        table["homogeneous"] = []
    if "valid" in table:
        entries = (entry.rpartition("=") for entry in table["valid"] if entry.lower() != "none")
        table["valid"] = {column.strip(): marks.split(",") for column, _, marks in entries}
    if "box" in table:
        table["box"] = {axis: ends for axis, *ends in table["box"]}
    looks_like_path = os.path.exists(source) or any(mark in source for mark in "./*?")
    is_flow = source in FLOWS or not looks_like_path
    return table | {"flow" if is_flow else "snapshots": source}


def _summary(source: str) -> str:
    from lyapdist.formats import load_model

    try:
        model = load_model(source)
    except LyapdistError:
        return "cannot be read; delete it to have it built again"
    facts = model.metadata
    reynolds = "-" if model.reynolds is None else f"{model.reynolds:g}"
    basis = "pod" if model.covariance is None else "dmd"
    snapshots = "-" if model.times is None else len(model.times)
    energy, misfit = (
        f"{facts[key]:.1%}" if key in facts else "-" for key in ("captured_energy", "rhs_misfit")
    )
    return f"{reynolds:>8}  {model.n_modes:5}  {basis:>5}  {snapshots:>9}  {energy:>6}  {misfit:>6}"


def _print_checks(model: "FlowModel") -> None:
    if model.times is not None:
        span = f"from t = {model.times[0]:g} to {model.times[-1]:g}"
        click.echo(f"{model.n_modes} modes, {len(model.times):,} snapshots {span}")
    for subject, assumption in model.metadata.get("assumptions", {}).items():
        click.echo(f"{subject.capitalize()}: {assumption}")
    for key, (label, style) in _CHECKS.items():
        if key in model.metadata:
            click.echo(f"{label}: {model.metadata[key]:{style}}")
    for message in model.metadata["warnings"]:
        warnings.warn(message, LyapdistWarning, stacklevel=1)


@contextmanager
def _progress_display() -> Iterator["Progress"]:
    """Bars on a terminal; in a log, a line for each quarter of a stage."""
    import rich.console
    import rich.progress

    console = rich.console.Console(stderr=True)
    if not console.is_terminal:
        quarters: dict[str, int] = {}

        def log(stage: str, done: float) -> None:
            if quarters.get(stage) != int(4 * done):
                quarters[stage] = int(4 * done)
                click.echo(f"{stage}: {done:.0%}", err=True)

        yield log
        return
    with rich.progress.Progress(console=console) as bars:
        tasks: dict[str, rich.progress.TaskID] = {}

        def draw(stage: str, done: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1)
            bars.update(tasks[stage], completed=done)

        yield draw
