"""The functions that build a flow model, from files, from a built-in flow or from arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lyapdist.building import cache
from lyapdist.building.recipes import SnapshotOptions, parse_recipe
from lyapdist.clusters import Placement
from lyapdist.errors import LyapdistError, refuse
from lyapdist.scratch import scratch_folder

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from lyapdist.galerkin.model import FlowModel
    from lyapdist.projection.stages import Progress
    from lyapdist.readers.source import SnapshotSource


def build_model(
    *,
    cache_dir: str | Path | None = None,
    progress: "Progress | None" = None,
    workers: int | None = None,
    cluster: str | Path | None = None,
    client: Any = None,
    **recipe: Any,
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
    workers : int, optional
        The cores of this machine to use. By default a large build uses all, and a small one one.
    cluster : path, optional
        A profile for Slurm, PBS, SGE or LSF. Its workers must see the cache and the snapshots.
    client : distributed.Client, optional
        A Dask cluster that is already up, likewise.
    **recipe
        The keys of a dataset in a study's spec: `flow` or `snapshots`, and their options.
        `snapshots` is a file, an OpenFOAM case, a folder or a pattern, or a list of those for
        several runs of one flow. `insist=True` returns a model that its checks prove wrong.

    Returns
    -------
    FlowModel
        Its `metadata` has the recipe, the checks, and any warnings and faults.
    """
    from lyapdist.formats import load_model

    parsed = parse_recipe(recipe)
    where = Placement.parse({"workers": workers, "cluster": cluster, "client": client})
    model = load_model(cache.build_cached(parsed, _folder(cache_dir), progress, placement=where))
    refuse(model.faults, parsed.insist)
    cache.warn_of(model)
    return model


def model_from_snapshots(
    dataset: "xr.Dataset | Sequence[xr.Dataset]",
    *,
    cache_dir: str | Path | None = None,
    progress: "Progress | None" = None,
    workers: int | None = None,
    cluster: str | Path | None = None,
    client: Any = None,
    **options: Any,
) -> "FlowModel":
    """Build the model of the velocity snapshots in an xarray Dataset. Nothing is cached.

    Parameters
    ----------
    dataset : xarray.Dataset, or a list of them for several runs of one flow
        The velocity over time on a rectilinear grid. It may be lazy and larger than memory.
    cache_dir : path, optional
        Where a working copy lies until the end. By default the build cache.
    progress, workers, cluster, client
        As for `build_model`. This process reads the Dataset.
    **options
        Those of a snapshot recipe, such as `viscosity`, `modes` and `periodic`. A component of
        `force` may also be a DataArray.

    Returns
    -------
    FlowModel
    """
    import xarray as xr

    from lyapdist.readers.grids.dataset import dataset_source

    datasets: list[Any] = list(dataset) if isinstance(dataset, list | tuple) else [dataset]
    given = options.get("force")
    parts = given if isinstance(given, list | tuple) else [given]
    fields = {f"force {index}": part for index, part in enumerate(parts)}
    if has_fields := any(isinstance(part, xr.DataArray) for part in parts):
        options["force"] = list(fields)
    settings = SnapshotOptions.parse(options)
    runs = [dataset_source(one, settings) for one in datasets]

    def force(names: tuple[str, ...]) -> "SnapshotSource":
        first = datasets[0].assign(fields) if has_fields else datasets[0]
        axes: Any = runs[0].space.geometry()
        zero = sum(0 * first[axis].variable for axis in axes)
        spread = {name: first[name] + zero for name in names if name in first}
        named = settings.model_copy(update={"velocity": names, "pressure": "none"})
        return dataset_source(first.assign(spread), named)

    where = Placement.parse({"workers": workers, "cluster": cluster, "client": client})
    return _from_runs(runs, force, settings, _folder(cache_dir), progress, where)


def model_from_matrix(
    snapshots: "ArrayLike",
    times: "ArrayLike | None" = None,
    *,
    weights: "ArrayLike",
    gradient: Sequence[Any],
    laplacian: Any = None,
    cache_dir: str | Path | None = None,
    progress: "Progress | None" = None,
    workers: int | None = None,
    cluster: str | Path | None = None,
    client: Any = None,
    **options: Any,
) -> "FlowModel":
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
    cache_dir, progress, workers, cluster, client
        As for `model_from_snapshots`. Operators that cannot be sent to a worker run here.
    **options
        `viscosity`, `modes`, and the other options of a snapshot recipe that need no names.
        `force` may be a (component, point) array.

    Returns
    -------
    FlowModel
    """
    from lyapdist.galerkin.arrays import real_array
    from lyapdist.readers.matrix import matrix_source, split_runs

    field = real_array("force", () if options.get("force") is None else options["force"])
    settings = SnapshotOptions.parse(options | ({"force": "given"} if field.ndim > 1 else {}))
    source = partial(matrix_source, weights=weights, gradient=gradient, laplacian=laplacian)
    runs = [source(*run, options=settings) for run in split_runs(snapshots, times, weights)]

    def force(names: tuple[str, ...]) -> "SnapshotSource":
        return source(field[None], [0.0], options=SnapshotOptions.parse({}))

    where = Placement.parse({"workers": workers, "cluster": cluster, "client": client})
    return _from_runs(runs, force, settings, _folder(cache_dir), progress, where)


def _from_runs(
    runs: list["SnapshotSource"],
    force: Callable[[tuple[str, ...]], "SnapshotSource"],
    options: SnapshotOptions,
    cache_dir: Path,
    progress: "Progress | None",
    where: Placement,
) -> "FlowModel":
    from lyapdist.building.sources import Reader
    from lyapdist.projection.stages import silent

    if not runs:
        raise LyapdistError("The list of runs is empty. Give the snapshots of at least one.")
    with cache.private_cache(cache_dir), scratch_folder(cache_dir / "work") as folder:
        start = partial(cache.start_stages, folder, progress or silent, None, where)
        model = cache.build_from(Reader(runs=runs, force=force), options, folder, start)
    refuse(model.faults, options.insist)
    cache.warn_of(model)
    return model


def _folder(cache_dir: str | Path | None) -> Path:
    return (
        cache.default_cache_dir() if cache_dir is None else Path(cache_dir).expanduser().absolute()
    )
