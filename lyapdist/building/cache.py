"""The build cache: each recipe is built once, by one process, and kept on disk.

`models/` holds finished models. `work/` holds the checkpoints and snapshots of simulations, which
recipes share when they differ only in their modes, and the finished stages of builds that were
interrupted. Anything in it may be deleted between builds.
"""

import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lyapdist.building.recipes import Recipe, SnapshotRecipe
from lyapdist.errors import LyapdistError, refuse, warn
from lyapdist.flows.recipe import FlowRecipe, schedule_for
from lyapdist.formats import load_model
from lyapdist.galerkin.model import FlowModel
from lyapdist.lock import TOKENS_SUFFIX, Lock
from lyapdist.readers.listing import files_behind, further_files

if TYPE_CHECKING:
    from lyapdist.building.cost import Cost

# Raise the first when the solvers' snapshots change, the second when the models made of them do,
# and the third when velocity fields are read or kept otherwise. Stores remember the first two.
SOLVER_VERSION = 1
PROJECTION_VERSION = 1
FIELDS_VERSION = 4
# Raise this when snapshots give other models. A store goes on with the model that it holds.
SNAPSHOTS_VERSION = 2


def cache_folder(chosen: str | Path | None = None) -> Path:
    """Return the `chosen` one, or $LYAPDIST_CACHE, or `lyapdist` in the user's cache folder."""
    if chosen := chosen or os.environ.get("LYAPDIST_CACHE"):
        return Path(chosen).expanduser().absolute()
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual, "lyapdist").expanduser().absolute()


def build_name(recipe: Recipe) -> str:
    """Name a build for a store. The name changes with the recipe and the snapshots' files."""
    if isinstance(recipe, FlowRecipe):
        source = simulation_name(recipe)
        name = source.rpartition("-")[0]
        settings = recipe.as_table()
    else:
        name = "snapshots"
        source = _identity(recipe, files_behind)
        settings = recipe.as_table() | {"snapshots": None}
    key = digest([PROJECTION_VERSION, source, settings])
    return f"{name}-{recipe.basis}{recipe.modes}-{key}.npz"


def cached_model_path(recipe: Recipe, cache_dir: Path) -> Path:
    """Return where the recipe's model is, once it has been built."""
    name = build_name(recipe)
    if isinstance(recipe, SnapshotRecipe):
        modes = recipe.modes if recipe.has_modes else ""
        further = _identity(recipe, further_files)
        key = digest([FIELDS_VERSION, SNAPSHOTS_VERSION, name, further])
        name = f"snapshots-{recipe.basis}{modes}-{key}.npz"
    elif recipe.spatial_modes:
        name = f"{name.rpartition('-')[0]}-{digest([FIELDS_VERSION, name])}.npz"
    return Path(cache_dir) / "models" / name


def foresee(recipe: Recipe) -> "Cost":
    """Estimate what a build costs. That also checks its options and its snapshots' layout."""
    from lyapdist.building.cost import cost_of_flow, cost_of_snapshots
    from lyapdist.building.sources import Reader

    if isinstance(recipe, FlowRecipe):
        return cost_of_flow(recipe)
    with closing(Reader(recipe)) as reader:
        return cost_of_snapshots(reader)


def cached_model(recipe: Recipe, cache_dir: Path) -> FlowModel | None:
    """Load the recipe's model if it has been built. Refuse its faults, unless it insists."""
    path = cached_model_path(recipe, cache_dir)
    if not path.exists():
        return None
    model = load_model(path)
    refuse(model.faults, recipe.insist)
    return model


def warn_of(model: FlowModel) -> None:
    """Give the warnings that the model's build recorded."""
    messages = model.metadata.get("warnings", ())
    kinds = model.metadata.get("warning_kinds", messages)  # older files have none
    for kind, message in zip(kinds, messages, strict=False):
        warn(kind, message, stacklevel=4)


def agree(stored: FlowModel, built: FlowModel) -> bool:
    """Tell whether two builds differ only by rounding, as those of two releases may."""

    def sizes(model: FlowModel) -> np.ndarray:
        """Modes of equal energy may have turned in their plane, which these do not depend on."""
        arrays = model.to_arrays()
        norms = [np.linalg.norm(arrays[key]) for key in "CLQ"]
        return np.r_[norms, arrays["pod_eigenvalues"], arrays["t"], arrays["tke"]]

    first, second = sizes(stored), sizes(built)
    rounding = 1e-11 * max(first[1], first[3])  # of L, and of the first eigenvalue
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=rounding)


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


@contextmanager
def locked(path: Path, progress: Callable[[str, float], None]) -> Iterator[Lock]:
    """Hold a build's lock, and at the end remove its files unless another process has it."""

    def wait(holder: str) -> None:
        progress(f"Waiting for {holder}, which builds the same flow", 0.0)

    with Lock(path, wait) as lock:
        try:
            yield lock
        finally:
            lock.check()
            path.unlink(missing_ok=True)
    with suppress(OSError):
        path.with_name(path.name + TOKENS_SUFFIX).rmdir()


def simulation_name(recipe: FlowRecipe) -> str:
    key = digest([SOLVER_VERSION, asdict(schedule_for(recipe))])
    return f"{recipe.flow}_re{recipe.reynolds:g}-{key}"


def digest(values: Any) -> str:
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
    return digest([(name, stamp.st_size, stamp.st_mtime_ns) for name, stamp in stamps])
