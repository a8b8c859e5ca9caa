"""The build cache: each recipe is built once, by one process, and kept on disk.

`models/` holds finished models. `work/` holds the checkpoints and snapshots of simulations, which
recipes share when they differ only in their modes, and the finished stages of builds that were
interrupted. Anything in it may be deleted between builds.
"""

import hashlib
import json
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lyapdist._version import __version__
from lyapdist.building.recipes import Recipe, SnapshotOptions, SnapshotRecipe
from lyapdist.errors import LyapdistError, exceeds, refuse, warn
from lyapdist.flows.recipe import FlowRecipe, schedule_for
from lyapdist.lock import TOKENS_SUFFIX, Lock, read_holder
from lyapdist.readers.listing import files_behind, further_files
from lyapdist.scratch import remove_abandoned

if TYPE_CHECKING:
    from lyapdist.building.cost import Cost
    from lyapdist.building.sources import Reader
    from lyapdist.clusters import Alert, Placement
    from lyapdist.clusters.cluster import Cluster
    from lyapdist.galerkin.model import FlowModel
    from lyapdist.projection.stages import Progress, Stages

    StartCluster = Callable[[Path, Alert], AbstractContextManager[Cluster]]

# Raise the first when the solvers' snapshots change, the second when the models made of them do,
# and the third when velocity fields are read or kept otherwise. Stores remember the first two.
SOLVER_VERSION = 1
PROJECTION_VERSION = 1
FIELDS_VERSION = 4
# Raise this when snapshots give other models. A store goes on with the model that it holds.
SNAPSHOTS_VERSION = 2

_STAGES = ".stages"
_KEPT_SECONDS = 7 * 86_400


def default_cache_dir() -> Path:
    """Return $LYAPDIST_CACHE, or else `lyapdist` in the user's cache folder."""
    if chosen := os.environ.get("LYAPDIST_CACHE"):
        return Path(chosen).expanduser().absolute()
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "lyapdist"


def build_name(recipe: Recipe) -> str:
    """Name a build for a store. The name changes with the recipe and the snapshots' files."""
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
    """Return where the recipe's model is, once it has been built."""
    name = build_name(recipe)
    if isinstance(recipe, SnapshotRecipe):
        modes = recipe.modes if recipe.has_modes else ""
        further = _identity(recipe, further_files)
        key = _digest([FIELDS_VERSION, SNAPSHOTS_VERSION, name, further])
        name = f"snapshots-{recipe.basis}{modes}-{key}.npz"
    elif recipe.spatial_modes:
        name = f"{name.rpartition('-')[0]}-{_digest([FIELDS_VERSION, name])}.npz"
    return Path(cache_dir) / "models" / name


def foresee(recipe: Recipe) -> "Cost":
    """Estimate what a build costs. That also checks its options and its snapshots' layout."""
    from lyapdist.building.cost import cost_of_flow, cost_of_snapshots
    from lyapdist.building.sources import Reader

    if isinstance(recipe, FlowRecipe):
        return cost_of_flow(recipe)
    with closing(Reader(recipe)) as reader:
        return cost_of_snapshots(reader, recipe)


def cached_model(recipe: Recipe, cache_dir: Path) -> "FlowModel | None":
    """Load the recipe's model if it has been built. Refuse its faults, unless it insists."""
    from lyapdist.formats import load_model

    path = cached_model_path(recipe, cache_dir)
    if not path.exists():
        return None
    model = load_model(path)
    refuse(model.faults, recipe.insist)
    return model


def build_cached(
    recipe: Recipe,
    cache_dir: Path,
    progress: "Progress | None" = None,
    start_cluster: "StartCluster | None" = None,
    placement: "Placement | None" = None,
) -> Path:
    """Build the recipe's model, or wait for the process that does, and return its path.

    `start_stages` says where it runs. An interrupted build goes on from what it
    finished. Nothing is refused or warned of here: the model carries its faults and its warnings.
    """
    path = cached_model_path(recipe, cache_dir)
    work = Path(cache_dir, "work")
    _remove_stale(work)
    if path.exists():
        return path
    from lyapdist.building.cost import cost_of_flow
    from lyapdist.building.from_simulation import build_flow_model
    from lyapdist.building.sources import Reader
    from lyapdist.formats import save_model
    from lyapdist.projection.stages import Interrupted, silent

    report = progress or silent
    name = _work_name(recipe) if isinstance(recipe, FlowRecipe) else path.stem
    folder = work / f"{name}.{_digest([__version__, path.name])}{_STAGES}"

    def wait(holder: str) -> None:
        report(f"Waiting for {holder}, which builds the same flow", 0.0)

    with private_cache(cache_dir), _locked(work / f"{name}.lock", wait) as lock:
        if path.exists():
            return path
        folder.mkdir(0o700, exist_ok=True)
        holding = _holding(lock, report)
        start = partial(start_stages, folder, holding, start_cluster, placement)
        try:
            if isinstance(recipe, FlowRecipe):
                cost = cost_of_flow(recipe)
                _check_room(cost, folder, work / name)
                model = build_flow_model(recipe, work / name, holding, partial(start, cost))
            else:
                with closing(Reader(recipe)) as reader:
                    model = build_from(reader, recipe, folder, start)
        except LyapdistError as error:
            lock.check()
            if not isinstance(error, Interrupted):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        lock.check()
        save_model(model, path)
        shutil.rmtree(folder, ignore_errors=True)
    return path


def build_from(
    reader: "Reader",
    options: SnapshotOptions,
    folder: Path,
    start: Callable[["Cost"], AbstractContextManager["Stages"]],
) -> "FlowModel":
    """Build the model of some snapshots, with its working files in `folder`."""
    from lyapdist.building.cost import cost_of_snapshots
    from lyapdist.building.from_snapshots import build_snapshot_model

    cost = cost_of_snapshots(reader, options)
    _check_room(cost, folder)
    with start(cost) as stages:
        return build_snapshot_model(reader, options, stages)


@contextmanager
def start_stages(
    folder: Path,
    progress: "Progress",
    start_cluster: "StartCluster | None",
    placement: "Placement | None",
    cost: "Cost",
) -> Iterator["Stages"]:
    """Start the workers that the user's `placement` names, or a study's if the build is large.

    Local workers are threads of this process. Without either choice, there is one.
    """
    from lyapdist.kernels.threads import one_blas_thread
    from lyapdist.projection.stages import Stages

    start = start_cluster if cost.is_large else None
    if placement and (placement.cluster or placement.scheduler or placement.client):
        placement.require_commands()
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


def warn_of(model: "FlowModel") -> None:
    """Give the warnings that the model's build recorded."""
    kinds = model.metadata.get("warning_kinds", ())
    for kind, message in zip(kinds, model.metadata.get("warnings", ()), strict=False):
        warn(kind, message, stacklevel=4)


def agree(stored: "FlowModel", built: "FlowModel") -> bool:
    """Tell whether two builds differ only by rounding, as those of two releases may."""
    import numpy as np

    first, second = (one.without_fields().to_arrays() for one in (stored, built))
    if {key: one.shape for key, one in first.items()} != {k: v.shape for k, v in second.items()}:
        return False
    # Modes of equal energy may have turned in their plane, which these do not depend on.
    sizes = [[np.linalg.norm(arrays[key]) for key in "CLQ"] for arrays in (first, second)]
    pairs = [np.array([first[key], second[key]]) for key in ("pod_eigenvalues", "t", "tke")]
    pairs.append(np.array(sizes))
    return all(np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.abs(b).max()) for a, b in pairs)


@contextmanager
def private_cache(cache_dir: Path) -> Iterator[None]:
    """Make the cache's folders, for their owner alone, and word the disk's errors in the block."""
    try:
        Path(cache_dir).mkdir(0o700, parents=True, exist_ok=True)
        for folder in (Path(cache_dir, "models"), Path(cache_dir, "work")):
            folder.mkdir(0o700, exist_ok=True)
            if folder.stat().st_mode & 0o077:
                folder.chmod(0o700)
        yield
    except OSError as error:
        raise LyapdistError(
            f"Cannot build in the cache {cache_dir}: {error.strerror or error}. Set "
            "LYAPDIST_CACHE to a folder of your own, on a disk that has room."
        ) from error


def _check_room(cost: "Cost", *folders: Path) -> None:
    """Refuse a build that the disk cannot hold, beside what its `folders` already have of it."""
    held = sum(512 * file.stat().st_blocks for folder in folders for file in folder.glob("*"))
    if (needed := cost.disk_bytes - held) > (free := shutil.disk_usage(folders[0]).free):
        wanted, left = exceeds(needed / 1e9, free / 1e9, 4)
        raise LyapdistError(
            f"The build needs {wanted} GB in {folders[0].parent}, where {left} GB are free. Set "
            "LYAPDIST_CACHE to a folder on a larger disk."
        )


@contextmanager
def _locked(path: Path, on_taken: Callable[[str], None]) -> Iterator[Lock]:
    """Hold a lock, and remove its files unless another process has taken it since."""
    with Lock(path, on_taken) as lock:
        try:
            yield lock
        finally:
            with suppress(LyapdistError):
                lock.check()
                path.unlink(missing_ok=True)
    with suppress(OSError):
        path.with_name(path.name + TOKENS_SUFFIX).rmdir()


def _remove_stale(work: Path) -> None:
    """Remove the working files of builds that were killed, and that nobody went on with."""
    remove_abandoned(work)
    for folder in work.glob(f"*{_STAGES}"):
        with suppress(OSError):
            lock = work / f"{folder.name.rsplit('.', 2)[0]}.lock"
            is_held = (holder := read_holder(lock)) and holder.seems_alive()
            if time.time() - folder.stat().st_mtime > _KEPT_SECONDS and not is_held:
                shutil.rmtree(folder)


def _holding(lock: Lock, progress: "Progress") -> "Progress":
    """Stop a build at its next step, if another node took its lock while it was suspended."""
    checked = time.monotonic()

    def report(stage: str, done: float) -> None:
        nonlocal checked
        if time.monotonic() - checked > 1:
            lock.check()
            checked = time.monotonic()
        progress(stage, done)

    return report


def _work_name(recipe: FlowRecipe) -> str:
    key = _digest([SOLVER_VERSION, asdict(schedule_for(recipe))])
    return f"{recipe.flow}_re{recipe.reynolds:g}-{key}"


def _digest(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def _identity(recipe: SnapshotRecipe, listed: Callable[[Path, Any], list[Path]]) -> str:
    """Digest the `listed` files' names, sizes and times. It reads no data."""
    stamps = []
    try:
        for source in map(Path.expanduser, recipe.paths):
            stamps += [(str(file), file.stat()) for file in listed(source.resolve(), recipe)]
    except OSError as error:
        raise LyapdistError(
            f"Cannot read the snapshots {source}: {error.strerror}. Check the path."
        ) from error
    return _digest([(name, stamp.st_size, stamp.st_mtime_ns) for name, stamp in stamps])
