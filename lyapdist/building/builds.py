"""Building a flow model, from files, from a built-in flow or from arrays."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lyapdist._version import __version__
from lyapdist.building import cache
from lyapdist.building.cost import Cost, cost_of_flow, cost_of_snapshots
from lyapdist.building.from_simulation import build_flow_model
from lyapdist.building.from_snapshots import build_snapshot_model
from lyapdist.building.recipes import Recipe, SnapshotOptions, parse_recipe
from lyapdist.building.sources import Reader
from lyapdist.clusters import Alert, Placement
from lyapdist.errors import LyapdistError, exceeds, refuse
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.formats import load_model, save_model
from lyapdist.galerkin.arrays import real_array
from lyapdist.galerkin.model import FlowModel
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.projection.stages import Interrupted, Progress, Stages, silent
from lyapdist.readers.grids.dataset import dataset_source
from lyapdist.readers.matrix import matrix_source, split_runs
from lyapdist.readers.source import SnapshotSource
from lyapdist.scratch import remove_abandoned, scratch_folder

StartCluster = Callable[[Path, Alert], AbstractContextManager[Any]]
_KEPT_SECONDS = 7 * 86_400  # the finished stages of a build that nobody goes on with


def build_model(
    *, cache_dir: str | Path | None = None, progress: Progress | None = None, **recipe: Any
) -> FlowModel:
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
        `snapshots` is a file, an OpenFOAM case, a folder or a pattern, or a list of those for
        several runs of one flow. `insist=True` returns a model that its checks prove wrong.

        One more key may say where to build: `workers`, the cores of this machine, of which a large
        build takes all by default; `cluster`, a profile; or `client`, a `distributed.Client`. A
        cluster's workers must see the cache and the snapshots.

    Returns
    -------
    FlowModel
        Its `metadata` has the recipe, the checks, and any warnings and faults.
    """
    placement = take_placement(recipe)
    parsed = parse_recipe(recipe)
    path = build_cached(parsed, cache.cache_folder(cache_dir), progress, placement=placement)
    return _handed_over(load_model(path), parsed.insist)


def model_from_snapshots(
    dataset: xr.Dataset | Sequence[xr.Dataset],
    *,
    cache_dir: str | Path | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> FlowModel:
    """Build the model of the velocity snapshots in an xarray Dataset. Nothing is cached.

    Parameters
    ----------
    dataset : xarray.Dataset, or a list of them for several runs of one flow
        The velocity over time on a rectilinear grid. It may be lazy and larger than memory.
    cache_dir : path, optional
        Where a working copy lies until the end. By default the build cache.
    progress : callable, optional
        As for `build_model`.
    **options
        Those of `build_model` for snapshots, such as `viscosity`, `periodic` and `workers`. A
        component of `force` may also be a DataArray.
    """
    runs: list[Any] = list(dataset) if isinstance(dataset, list | tuple) else [dataset]
    force = options.get("force")
    parts = force if isinstance(force, list | tuple | np.ndarray) else ()
    if any(isinstance(part, np.ndarray) and part.ndim for part in parts):
        raise LyapdistError("The force's axes have no names. Give a DataArray for each component.")
    fields = {}
    if any(isinstance(part, xr.DataArray) for part in parts):
        fields = {f"force {index}": part for index, part in enumerate(parts)}
        options["force"] = list(fields)

    def open_runs(settings: SnapshotOptions) -> list[SnapshotSource]:
        is_force = fields and settings.velocity == settings.force
        return [dataset_source(run.assign(fields) if is_force else run, settings) for run in runs]

    return _in_memory(open_runs, options, cache_dir, progress)


def model_from_matrix(
    snapshots: ArrayLike,
    times: ArrayLike | None = None,
    *,
    weights: ArrayLike,
    gradient: Sequence[Any],
    laplacian: Any = None,
    cache_dir: str | Path | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> FlowModel:
    """Build a model from snapshots in any discretisation, given its weights and derivatives.

    Parameters
    ----------
    snapshots : (time, component, point) array
        The velocity. A row may also hold one component after the other. A memory map or an
        HDF5 dataset is read a row at a time. Several runs of one flow are a list of such arrays.
    times : (time,) array, optional
        Or a list with each run's. Without them, give the option `spacing`.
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
        `viscosity`, `modes`, and the other options of `build_model` that need no names. `force`
        may be a (component, point) array. Operators that cannot be sent to a worker run here.
    """
    source = partial(matrix_source, weights=weights, gradient=gradient, laplacian=laplacian)
    force = real_array("force", () if options.get("force") is None else options["force"])
    if force.ndim > 1:
        options["force"] = "given"

    def open_runs(settings: SnapshotOptions) -> list[SnapshotSource]:
        if settings.velocity == ("given",):
            return [source(force[None], [0.0], options=SnapshotOptions.parse({}))]
        return [source(*run, options=settings) for run in split_runs(snapshots, times, weights)]

    return _in_memory(open_runs, options, cache_dir, progress)


def build_cached(
    recipe: Recipe,
    cache_dir: Path,
    progress: Progress | None = None,
    start_cluster: StartCluster | None = None,
    placement: Placement | None = None,
) -> Path:
    """Build the recipe's model, or wait for the process that does, and return its path.

    An interrupted build goes on from what it finished. Nothing is refused or warned of here: the
    model carries its faults and its warnings. `_stages` says where it runs.
    """
    path = cache.cached_model_path(recipe, cache_dir)
    work = Path(cache_dir, "work")
    remove_abandoned(work)
    for stale in work.glob("*.stages"):
        with suppress(OSError):
            if time.time() - stale.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(stale)
    if path.exists():
        return path
    show = progress or silent
    name = cache.simulation_name(recipe) if isinstance(recipe, FlowRecipe) else path.stem
    folder = work / f"{path.stem}-{__version__}.stages"
    checked = time.monotonic()

    def report(stage: str, done: float) -> None:
        """Also stop, if another node took the lock while this process was suspended."""
        nonlocal checked
        if time.monotonic() - checked > 1:
            lock.check()
            checked = time.monotonic()
        show(stage, done)

    with cache.private_cache(cache_dir), cache.locked(work / f"{name}.lock", show) as lock:
        if path.exists():
            return path
        is_resumed = folder.exists()
        start = partial(_stages, folder, report, start_cluster, placement)
        try:
            if isinstance(recipe, FlowRecipe):
                cost = _checked(cost_of_flow(recipe), folder, work / name)
                model = build_flow_model(recipe, work / name, report, partial(start, cost))
            else:
                with closing(Reader(recipe)) as reader:
                    cost = _checked(cost_of_snapshots(reader), folder)
                    with start(cost) as stages:
                        model = build_snapshot_model(reader, stages)
        except LyapdistError as error:
            lock.check()
            # A wrong address or a full disk must not cost what an earlier try has finished.
            if not (is_resumed or isinstance(error, Interrupted)):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        lock.check()
        save_model(model, path)
        shutil.rmtree(folder, ignore_errors=True)
    return path


def _in_memory(
    open_runs: Callable[[SnapshotOptions], list[SnapshotSource]],
    options: dict[str, Any],
    cache_dir: str | Path | None,
    progress: Progress | None,
) -> FlowModel:
    cache_dir = cache.cache_folder(cache_dir)
    placement = take_placement(options)
    reader = Reader(SnapshotOptions.parse(options), open_runs)
    with cache.private_cache(cache_dir), scratch_folder(cache_dir / "work") as folder:
        cost = _checked(cost_of_snapshots(reader), folder)
        with _stages(folder, progress or silent, None, placement, cost) as stages:
            model = build_snapshot_model(reader, stages)
    return _handed_over(model, reader.options.insist)


@contextmanager
def _stages(
    folder: Path,
    progress: Progress,
    start_cluster: StartCluster | None,
    placement: Placement | None,
    cost: Cost,
) -> Iterator[Stages]:
    """Start the workers that the user's `placement` names, or a study's if the build is large.

    Local workers are threads of this process. Without either choice, there is one.
    """
    folder.mkdir(0o700, exist_ok=True)
    start = start_cluster if cost.is_large else None
    if placement and (placement.cluster or placement.scheduler or placement.client):
        start = placement.start
    with one_blas_thread():
        if start is None:
            threads = (placement.workers or cost.local_workers()) if placement else 1
            yield Stages(folder, progress, threads)
            return
        with start(folder / "logs", partial(print, file=sys.stderr)) as cluster:
            stages = Stages(folder, progress, cluster=cluster)
            stages.slots()
            yield stages


def _checked(cost: Cost, *folders: Path) -> Cost:
    """Refuse a build that the disk cannot hold, beside what its `folders` already have of it."""
    held = sum(512 * file.stat().st_blocks for folder in folders for file in folder.glob("*"))
    if (needed := cost.disk_bytes - held) > (free := shutil.disk_usage(folders[0].parent).free):
        wanted, left = exceeds(needed / 1e9, free / 1e9, 4)
        raise LyapdistError(
            f"The build needs {wanted} GB in {folders[0].parent}, where {left} GB are free. Set "
            "LYAPDIST_CACHE to a folder on a larger disk."
        )
    return cost


def take_placement(options: dict[str, Any]) -> Placement:
    """Take the keys that say where to build out of `options`."""
    placement = Placement.parse({key: options.pop(key, None) for key in Placement.model_fields})
    placement.require_commands()
    return placement


def _handed_over(model: FlowModel, insist: bool) -> FlowModel:
    refuse(model.faults, insist)
    cache.warn_of(model)
    return model
