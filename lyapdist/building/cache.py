"""The build cache: each recipe is built once, by one process, and kept on disk.

`models/` holds finished models. `work/` holds the checkpoints and snapshots of simulations, which
recipes share when they differ only in their modes. Anything in it may be deleted between builds.
"""

import hashlib
import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lyapdist.building.recipes import Recipe, SnapshotOptions, SnapshotRecipe, parse_recipe
from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.flows.recipe import FlowRecipe, estimate_seconds, schedule_for
from lyapdist.lock import Lock
from lyapdist.projection.stages import Progress, silent
from lyapdist.readers.listing import files_behind, further_files
from lyapdist.scratch import remove_abandoned, scratch_folder

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from lyapdist.galerkin.arrays import Array
    from lyapdist.galerkin.model import FlowModel
    from lyapdist.readers.source import SnapshotSource

# Raise the first when the solvers' snapshots change, the second when the models made of them do,
# and the third when velocity fields are read or kept otherwise. Stores remember the first two.
SOLVER_VERSION = 1
PROJECTION_VERSION = 1
FIELDS_VERSION = 4
# Raise this when snapshots give other models. A store goes on with the model that it holds.
SNAPSHOTS_VERSION = 1


def default_cache_dir() -> Path:
    """$LYAPDIST_CACHE, or else `lyapdist` in the user's cache folder."""
    if chosen := os.environ.get("LYAPDIST_CACHE"):
        return Path(chosen).expanduser().absolute()
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "lyapdist"


def build_name(recipe: Recipe) -> str:
    """What a store remembers of a build. It changes with the recipe and the snapshots' files."""
    if isinstance(recipe, FlowRecipe):
        source = _work_name(recipe)
        name = source.rpartition("-")[0]
        settings = recipe.as_table()
    else:
        name = "snapshots"
        source = _identity(recipe, files_behind)
        settings = recipe.as_table() | {"snapshots": None}
    key = _digest([PROJECTION_VERSION, source, settings])
    return f"{name}-{recipe.basis}{recipe.modes}-{key}.npz"


def cached_model_path(recipe: Recipe, cache_dir: Path) -> Path:
    """Where the recipe's model is, once it has been built."""
    name = build_name(recipe)
    if isinstance(recipe, SnapshotRecipe):
        modes = recipe.modes if recipe.has_modes else ""
        further = _identity(recipe, further_files)
        key = _digest([FIELDS_VERSION, SNAPSHOTS_VERSION, name, further])
        name = f"snapshots-{recipe.basis}{modes}-{key}.npz"
    elif recipe.spatial_modes:
        name = f"{name.rpartition('-')[0]}-{_digest([FIELDS_VERSION, name])}.npz"
    return Path(cache_dir) / "models" / name


class Outlook(NamedTuple):
    """Roughly the `seconds` that one core takes for a build, and the `times` of its record."""

    seconds: float
    times: "Array"


def foresee(recipe: Recipe) -> Outlook:
    """What is known of a build before it starts. Checks the layout of its snapshots."""
    import numpy as np

    if isinstance(recipe, FlowRecipe):
        schedule = schedule_for(recipe)
        times = schedule.spacing * np.arange(recipe.n_samples or schedule.n_snapshots, dtype=float)
        return Outlook(estimate_seconds(recipe), times)
    from lyapdist.building.from_snapshots import estimate_snapshot_seconds
    from lyapdist.readers.source import open_source

    with open_source(recipe.snapshots, recipe) as source:
        return Outlook(estimate_snapshot_seconds(source, recipe), source.times)


def estimate_build_seconds(recipe: Recipe) -> float:
    return foresee(recipe).seconds


def build_cached(recipe: Recipe, cache_dir: Path, progress: Progress | None = None) -> Path:
    """The path of the recipe's model, after building it or waiting for the process that does.

    An interrupted simulation goes on from its checkpoint. Nothing is warned of here: what the user
    should know is in the model's `metadata["warnings"]`.
    """
    path = cached_model_path(recipe, cache_dir)
    remove_abandoned(Path(cache_dir, "work"))
    if path.exists():
        return path
    from lyapdist.formats import save_model

    report = progress or silent
    work = Path(
        cache_dir, "work", _work_name(recipe) if isinstance(recipe, FlowRecipe) else path.stem
    )

    def wait(holder: str) -> None:
        report(f"Waiting for {holder}, which builds the same flow", 0.0)

    with _disk_errors(cache_dir):
        work.parent.mkdir(parents=True, exist_ok=True)
        with Lock(work.with_name(f"{work.name}.lock"), wait) as lock:
            if not path.exists():
                model = _build(recipe, work, _holding(lock, report))
                lock.check()
                save_model(model, path)
    return path


def build_model(
    *, cache_dir: str | Path | None = None, progress: Progress | None = None, **recipe: Any
) -> "FlowModel":
    """Build the model of a built-in flow or of snapshots on disk, or take it from the cache.

    For example `build_model(flow="cavity", reynolds=20000, modes=50)`, or
    `build_model(snapshots="wake.nc", viscosity=0.01, modes=50)`.

    Parameters
    ----------
    cache_dir : path, optional
        The build cache. By default $LYAPDIST_CACHE, or `~/.cache/lyapdist`.
    progress : callable, optional
        Called with the name of each stage and the share of it that is done.
    **recipe
        The keys of a dataset in a study's spec: `flow` or `snapshots`, and their options.
        `snapshots` is a file, an OpenFOAM case, a folder or a pattern.

    Returns
    -------
    FlowModel
        Its `metadata` has the recipe, the checks and any warnings.
    """
    from lyapdist.formats import load_model

    return _warned(load_model(build_cached(parse_recipe(recipe), _folder(cache_dir), progress)))


def model_from_snapshots(
    dataset: "xr.Dataset",
    *,
    cache_dir: str | Path | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> "FlowModel":
    """Build the model of the velocity snapshots in an xarray Dataset. Nothing is cached.

    Parameters
    ----------
    dataset : xarray.Dataset
        The velocity over time on a rectilinear grid. It may be lazy and larger than memory.
    cache_dir : path, optional
        Where a working copy lies until the end. By default the build cache.
    progress : callable, optional
        Called with the name of each stage and the share of it that is done.
    **options
        Those of a snapshot recipe, such as `viscosity`, `modes` and `periodic`.

    Returns
    -------
    FlowModel
    """
    from lyapdist.readers.grids.dataset import dataset_source

    settings = SnapshotOptions.parse(options)
    source = dataset_source(dataset, settings)
    return _warned(_from_source(source, settings, _folder(cache_dir) / "work", progress))


def model_from_matrix(
    snapshots: "ArrayLike",
    times: "ArrayLike | None" = None,
    *,
    weights: "ArrayLike",
    gradient: Sequence[Any],
    laplacian: Any = None,
    cache_dir: str | Path | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> "FlowModel":
    """Build a model from snapshots in any discretisation, given its weights and derivatives.

    Parameters
    ----------
    snapshots : (time, component, point) array
        The velocity. A row may also hold one component after the other. A memory map or an
        HDF5 dataset is read a row at a time.
    times : (time,) array, optional
        Without them, give the option `spacing`.
    weights : (point,) array
        Such that `weights @ f` is the integral of f.
    gradient : list of two or three operators
        The derivative along each component's direction: a dense or sparse (point, point) matrix,
        or a function from (point,) to (point,).
    laplacian : operator, optional
        By default, each derivative is taken twice.
    cache_dir, progress
        As for `model_from_snapshots`.
    **options
        `viscosity`, `modes`, and the other options of a snapshot recipe that need no names.

    Returns
    -------
    FlowModel
    """
    from lyapdist.readers.matrix import matrix_source

    settings = SnapshotOptions.parse(options)
    source = matrix_source(snapshots, times, weights, gradient, laplacian, settings)
    return _warned(_from_source(source, settings, _folder(cache_dir) / "work", progress))


def _from_source(
    source: "SnapshotSource", options: SnapshotOptions, work: Path, progress: Progress | None
) -> "FlowModel":
    from lyapdist.building.from_snapshots import build_snapshot_model

    with _disk_errors(work), scratch_folder(work) as scratch:
        return build_snapshot_model(source, options, scratch, progress or silent)


def _build(recipe: Recipe, work: Path, progress: Progress) -> "FlowModel":
    if isinstance(recipe, FlowRecipe):
        from lyapdist.building.from_simulation import build_flow_model

        return build_flow_model(recipe, work, progress)
    from lyapdist.readers.source import open_source

    with open_source(recipe.snapshots, recipe) as source:
        return _from_source(source, recipe, work.parent, progress)


def _holding(lock: Lock, progress: Progress) -> Progress:
    """Stop a build at its next step, if another node took its lock while it was suspended."""
    checked = time.monotonic()

    def report(stage: str, done: float) -> None:
        nonlocal checked
        if time.monotonic() - checked > 1:
            lock.check()
            checked = time.monotonic()
        progress(stage, done)

    return report


def _warned(model: "FlowModel") -> "FlowModel":
    for message in model.metadata["warnings"]:
        warnings.warn(message, LyapdistWarning, stacklevel=3)
    return model


def _folder(cache_dir: str | Path | None) -> Path:
    return default_cache_dir() if cache_dir is None else Path(cache_dir).expanduser()


def _work_name(recipe: FlowRecipe) -> str:
    key = _digest([SOLVER_VERSION, asdict(schedule_for(recipe))])
    return f"{recipe.flow}_re{recipe.reynolds:g}-{key}"


def _digest(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def _identity(recipe: SnapshotRecipe, listed: Callable[[Path, Any], list[Path]]) -> str:
    """Changes when any of the `listed` files is moved or written. Reads no data."""
    source = recipe.snapshots.expanduser()
    try:
        files = listed(source.resolve(), recipe)
        stamps = [(str(file), file.stat()) for file in files]
    except OSError as error:
        raise LyapdistError(
            f"Cannot read the snapshots {source}: {error.strerror}. Check the path."
        ) from error
    return _digest([(name, stamp.st_size, stamp.st_mtime_ns) for name, stamp in stamps])


@contextmanager
def _disk_errors(cache_dir: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LyapdistError(
            f"Cannot build in the cache {cache_dir}: {error.strerror or error}. Set "
            "LYAPDIST_CACHE to a writable folder, on a disk that has room."
        ) from error
