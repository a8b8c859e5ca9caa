"""A study's models: finding them, and checking them before their cases run.

The driver finds each model and tests the study's limits on it. `check` audits it and finds the N
at which its searches begin. That runs on a worker unless it is quick, and a store keeps its answer.
"""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lyapdist.building import cache as builds
from lyapdist.building.recipes import SnapshotRecipe, parse_recipe
from lyapdist.errors import LyapdistError, LyapdistWarning, refuse, warn
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.formats import load_model
from lyapdist.galerkin.audit import audit_once, check_model
from lyapdist.galerkin.inertia import required_basis
from lyapdist.galerkin.model import FlowModel, energy_defect
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.methods.stabilization import _check_size, check_energy_defect
from lyapdist.store.chunks import DamageError
from lyapdist.store.commit import BuildIdentity, Commit, StoredDataset, model_group
from lyapdist.store.schema import Case
from lyapdist.study.search import start_of
from lyapdist.study.spec.expansion import Expansion, total
from lyapdist.study.spec.loading import Study
from lyapdist.study.spec.sources import Source

if TYPE_CHECKING:
    from lyapdist.building.cost import Cost

# Models stay in memory up to this size in all. The others are read again when they are needed.
_HELD_BYTES = 2**28
# The driver audits models itself up to this sum of N³, so that most refusals come before any work.
AUDITED_VALUES = 2**24

Bounds = dict[tuple[int, float], int | None]  # the N of `required_basis`, by its n and shift


class Checks(NamedTuple):
    """What `check` found. The `faults` are those that the user insists on."""

    faults: list[str]
    warnings: list[str]
    bounds: Bounds


def check(model: FlowModel, insist: bool, starts: Collection[tuple[int, float]]) -> Checks:
    """Refuse a model that is proved wrong, and find the N for each n and shift of `starts`."""
    faults = check_model(model, insist).faults
    audit = audit_once(model)
    bounds = {
        (n, shift): required_basis(model, n, shift)[n] if model.has_equations else n
        for n, shift in starts
    }
    return Checks(faults, [one for one in audit.warnings if one not in audit.faults], bounds)


@dataclass(frozen=True, eq=False)
class Dataset:
    """One dataset of a study. Until its recipe is built, it has a `cost` and no `about`."""

    cases: Expansion
    about: StoredDataset | None = None
    margins: dict[int, int] = field(default_factory=dict)  # the inertia margin at n = 0, by N
    held: FlowModel | None = None
    model_bytes: float = 0
    cost: "Cost | None" = None
    is_from_store: bool = False  # since its files are gone

    @property
    def name(self) -> str:
        return self.cases.dataset

    @property
    def source(self) -> Source:
        return self.cases.study.datasets[self.name]

    @property
    def fingerprint(self) -> str:
        return self.about["sha256"] if self.about else ""

    @cached_property
    def bounds(self) -> Bounds:
        listed = self.about.get("lower_bounds", []) if self.about else []
        return {(n, shift): size for n, shift, size in listed}

    @cached_property
    def missing_starts(self) -> set[tuple[int, float]]:
        """The n and shift of each search that has yet to learn where it begins."""
        rule = self.cases.study.search
        starts = {start_of(curve, rule) for curve in self.cases.curves()} if rule else set()
        return starts - self.bounds.keys()

    @property
    def is_ready(self) -> bool:
        return self.about is not None and "faults" in self.about and not self.missing_starts

    def with_checks(self, checks: Checks) -> "Dataset":
        assert self.about is not None
        for finding in checks.warnings:
            warn("audit", finding)
        about = self.about.copy()
        about["faults"] = checks.faults
        about["lower_bounds"] = [(*k, size) for k, size in (self.bounds | checks.bounds).items()]
        return replace(self, about=about)

    def load(self, commits: Sequence[Commit]) -> FlowModel:
        if self.held is not None:
            return self.held
        if self.is_from_store and (copy := _stored_model(self.name, commits, self.source.gave)):
            return copy[0]
        with warnings.catch_warnings(action="ignore", category=LyapdistWarning):
            model = _find_model(self.name, self.source, commits)
        if model is None or model.fingerprint != self.fingerprint:
            raise LyapdistError(f"Dataset {self.name!r} changed while it was read. Run again.")
        return model


class DatasetWarnings:
    """Names the dataset in errors and warnings, and gives one warning for each kind."""

    def __init__(self) -> None:
        self._kinds: dict[str, dict[str, list[str]]] = {}  # the messages, by kind and dataset

    @contextmanager
    def about(self, name: str) -> Iterator[None]:
        """Hold back the warnings of the block until `give`."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", LyapdistWarning)
                yield
        except LyapdistError as error:
            raise LyapdistError(f"Dataset {name!r}: {error}") from None
        for one in caught:
            kind = getattr(one.message, "kind", "") or str(one.message)
            self._kinds.setdefault(kind, {}).setdefault(name, []).append(str(one.message))

    def give(self) -> None:
        for kind, found in self._kinds.items():
            (name, messages), *others = found.items()
            text = f"Dataset {name!r}: {' '.join(dict.fromkeys(messages))}"
            if others:
                names = ", ".join(repr(other) for other, _ in others[:5])
                more = f" and {len(others) - 5:,} more" if len(others) > 5 else ""
                is_alike = all(theirs == messages for _, theirs in others)
                how = "" if is_alike else ", with other figures,"
                text += f" The same holds{how} for {names}{more}."
            warn(kind, text)
        self._kinds.clear()


def find_datasets(
    study: Study, commits: Sequence[Commit], found: DatasetWarnings, audit_all: bool = False
) -> list[Dataset]:
    """Load each model in turn, and check the small ones. The `commits` may hold built models."""
    datasets = []
    room = _HELD_BYTES
    audits = math.inf if audit_all else AUDITED_VALUES
    for name in study.datasets:
        with found.about(name):
            dataset = _find_dataset(study, name, commits)
            if dataset.held and not dataset.is_ready and dataset.cases.size**3 <= audits:
                audits -= dataset.cases.size**3
                at_the_mean = [start for start in dataset.missing_starts if not start[1]]
                checks = check(dataset.held, dataset.source.insist, at_the_mean)
                dataset = dataset.with_checks(checks)
        room -= int(dataset.model_bytes) if dataset.held else 0
        datasets.append(dataset if room > 0 else replace(dataset, held=None))
    count = total([dataset.cases.count() for dataset in datasets])
    if not count.cases and not count.searches:
        sizes = ", ".join(f"{one.name} has {one.cases.size}" for one in datasets[:5])
        raise LyapdistError(
            f"{study.origin}: [grid]: no case can exist. {count} Choose n ≤ N ≤ the "
            f"dataset's modes ({sizes}). Without n_basis or basis_ratio, N is 10n."
        )
    return datasets


def _find_dataset(study: Study, name: str, commits: Sequence[Commit]) -> Dataset:
    source = study.datasets[name]
    if source.absence:
        return _from_store(study, name, commits, source.absence)
    try:
        model = _find_model(name, source, commits)
        cost = builds.foresee(source.recipe) if source.recipe and model is None else None
    except LyapdistError as error:
        if not isinstance(source.recipe, SnapshotRecipe):
            raise
        return _from_store(study, name, commits, str(error))  # their folder may have been emptied
    if model is not None:
        return describe(study, name, model, commits)
    assert source.recipe is not None and cost is not None
    cases = Expansion(study, name, source.recipe.modes)
    # The limits of a study depend on a model's times, and not on its values.
    system = GalerkinSystem(np.ones(1), np.ones((1, 1)), np.ones((1, 1, 1)))
    data = np.ones((len(cost.times), 1))
    _check_limits(cases, FlowModel(system, np.ones(1), data, cost.times))
    return Dataset(cases, model_bytes=cost.model_bytes, cost=cost)


def _from_store(study: Study, name: str, commits: Sequence[Commit], problem: str) -> Dataset:
    """Take a store's copy of a model whose files have a `problem`, or else raise that."""
    copy = _stored_model(name, commits, study.datasets[name].gave)
    if copy is None:
        raise LyapdistError(problem)
    model, about = copy
    warn("stored model", f"The stored model is used. {problem}")
    dataset = describe(study, name, model, commits, stored_identity(about))
    return replace(dataset, is_from_store=True)


def _stored_model(
    name: str, commits: Sequence[Commit], is_wanted: Callable[[StoredDataset], bool]
) -> tuple[FlowModel, StoredDataset] | None:
    """Find an undamaged model whose record in a store `is_wanted`, and that record."""
    for commit, other in _stored_datasets(name, commits):
        if is_wanted(commit.datasets[other]):
            with suppress(DamageError):
                return commit.read_model(other), commit.datasets[other]
    return None


def _stored_datasets(name: str, commits: Sequence[Commit]) -> Iterator[tuple[Commit, str]]:
    """Yield each store's datasets, beginning with the one called `name`."""
    for commit in commits:
        for other in sorted(commit.datasets, key=lambda other: other != name):
            yield commit, other


def _find_model(name: str, source: Source, commits: Sequence[Commit]) -> FlowModel | None:
    """Load the source's model, or give None if its recipe has yet to be built."""
    if source.recipe is None:
        return load_model(source.location, **source.options)
    # A chaotic flow built on another machine differs, so a store's own copy comes first.
    wanted = build_identity(source)
    if copy := _stored_model(name, commits, lambda about: stored_identity(about) == wanted):
        return copy[0]
    model = builds.cached_model(source.recipe, builds.cache_folder())
    return model and prefer_stored(name, source, model, commits)


def prefer_stored(
    name: str, source: Source, built: FlowModel, commits: Sequence[Commit]
) -> FlowModel:
    """Give a store's model in place of a `built` one of its recipe, if only rounding differs."""
    recipe = build_identity(source)["recipe"]
    for commit in commits:
        if name in commit.datasets and commit.datasets[name].get("recipe") == recipe:
            with suppress(DamageError):
                if builds.agree(stored := commit.read_model(name), built):
                    return stored
    return built


def build_identity(source: Source) -> BuildIdentity:
    if source.recipe is None:
        return {}
    table = source.recipe.as_table()
    if isinstance(source.recipe, FlowRecipe):
        return {"recipe": table}
    del table["snapshots"]
    return {"recipe": table, "build": builds.build_name(source.recipe)}


def stored_identity(about: StoredDataset) -> BuildIdentity:
    """Read what decided a stored build. Settings that are newer than it take their defaults."""
    if "build" in about:
        return {"recipe": about["recipe"], "build": about["build"]}
    return {"recipe": parse_recipe(about["recipe"]).as_table()} if "recipe" in about else {}


def _check_limits(cases: Expansion, model: FlowModel) -> None:
    """Refuse cases that pass a limit, or that need what the model lacks."""
    setup = cases.study.setup
    search = cases.study.search
    settings = setup.simulation_of(model)
    for grid in cases.grids:
        sizes = cases.sizes(grid)
        if grid.is_searched:  # a search may never need the larger N
            sizes = [(n, cases.bases(grid, n)[0]) for n in {n for n, _ in sizes}]
        for key, stabilizer in grid.stabilizers.items():
            for options in (*grid.variants[key, False], *grid.variants[key, True]):
                case = Case(cases.dataset, key, 1, 1, 0.0, 0, options)
                stabilizer.check(model, setup.options_of(case))
            for n_modes, n_basis in sizes if grid.variants[key, True] else ():
                _check_size(n_modes, n_basis)
        runs = settings
        if settings.duration == 0 and any(one.tuned for one in grid.stabilizers.values()):
            runs = replace(settings, duration=None, alpha=0.0)  # a tuning runs its trials anyway
        for n_modes in {n for n, _ in sizes}:
            runs.check(model, n_modes)
    needs_xi = search and search.criterion == "xi" and any(cases.curves())
    if needs_xi and model.second_moments is None:
        raise LyapdistError(
            "It has neither POD eigenvalues nor coefficients, so it has no ξ to search by. "
            'Add them, or use criterion = "exists".'
        )


def describe(
    study: Study,
    name: str,
    model: FlowModel,
    commits: Sequence[Commit],
    identity: BuildIdentity | None = None,
) -> Dataset:
    """Make the dataset of a model, with what a store knows of it, unless the study cannot use it.

    `identity` is that of its build, if the source can no longer tell.
    """
    cases = Expansion(study, name, model.n_modes)
    setup = study.setup
    source = study.datasets[name]
    _check_limits(cases, model)
    for grid in cases.grids:
        for method in grid.stabilizers.values():
            check_energy_defect(model, method, setup.allow_energy_defect)
    if source.recipe:  # a store may give the model, although the user no longer insists on it
        refuse(model.faults, source.insist)
    builds.warn_of(model)
    if setup.simulation_of(model) != setup.simulation:
        warn(
            "not integrated",
            "It has neither POD eigenvalues nor coefficients, so its reduced models are not "
            "integrated. Set initial_energy under [simulation] to integrate them.",
        )
    arrays = model.to_arrays()
    about: StoredDataset = {
        "sha256": model.fingerprint,
        "parts": {part: digest[:16] for part, digest in model.digests.items()},
        "group": model_group(model.fingerprint),
        "source": source.written,
        "n_modes": model.n_modes,
        "reynolds": model.reynolds,
        "energy_defect": energy_defect(model),
        "has_energies": model.second_moments is not None,
        "has_coefficients": model.coefficients is not None,
        "flow": model.metadata.get("recipe", {}).get("flow"),
        "arrays": [key for key in arrays if key != "reynolds"],
        **(build_identity(source) if identity is None else identity),
    }
    for commit, other in _stored_datasets(name, commits):
        known = commit.datasets[other]
        if known["sha256"] == about["sha256"] and "faults" in known:
            refuse(known["faults"], source.insist or bool(model.faults))
            about["faults"] = model.faults or known["faults"]
            about["lower_bounds"] = known["lower_bounds"]
            break
    margins = {size: model.system.inertia_margin(0, size) for _, size in cases.sizes()}
    return Dataset(cases, about, margins, model, sum(one.nbytes for one in arrays.values()))
