"""A study's models: finding them, and checking them before any case runs."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from lyapdist.building import cache as builds
from lyapdist.building.recipes import SnapshotRecipe, parse_recipe
from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.formats import load_model
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.audit import audit_model
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.scales import energy_defect
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.methods.faults import check_energy_defect
from lyapdist.methods.stabilization import _check_size
from lyapdist.store.chunks import DamageError
from lyapdist.store.commit import Commit, model_group
from lyapdist.store.identity import Case
from lyapdist.store.records import BuildIdentity, StoredDataset
from lyapdist.study.search import expected_thresholds
from lyapdist.study.spec.expansion import Expansion, total
from lyapdist.study.spec.loading import Study
from lyapdist.study.spec.sources import Source

# Models stay in memory up to this size in all. The others are read again when they are needed.
_HELD_BYTES = 2**28


@dataclass(frozen=True)
class Dataset:
    """A checked dataset. `about` is None until its recipe is built."""

    cases: Expansion
    about: StoredDataset | None = None
    margins: dict[int, int] = field(default_factory=dict)  # the inertia margin at n = 0, by N
    held: FlowModel | None = None
    build_seconds: float = 0.0
    is_from_store: bool = False  # since its files are gone
    expected: dict[tuple[str, int], int | None] = field(default_factory=dict)  # by the searches

    @property
    def name(self) -> str:
        return self.cases.dataset

    @property
    def source(self) -> Source:
        return self.cases.study.datasets[self.name]

    @property
    def fingerprint(self) -> str:
        return self.about["sha256"] if self.about else ""

    def load(self, commits: Sequence[Commit]) -> FlowModel:
        if self.held is not None:
            return self.held
        if self.is_from_store and (copy := _stored_copy(self.name, self.source, commits)):
            return copy[0]
        with warnings.catch_warnings(action="ignore", category=LyapdistWarning):
            model = _find_model(self.name, self.source, commits)
        if model is None or model.fingerprint != self.fingerprint:
            raise LyapdistError(f"Dataset {self.name!r} changed while it was read. Run again.")
        return model


def check_datasets(study: Study, commits: Sequence[Commit]) -> list[Dataset]:
    """Load and check each model in turn. `commits` are the stores that may hold built ones."""
    datasets = []
    room = _HELD_BYTES
    findings = Findings()
    for name in study.datasets:
        with findings.about(name):
            dataset = _find_dataset(study, name, commits)
        if dataset.held is not None:
            room -= sum(array.nbytes for array in dataset.held.to_arrays().values())
        datasets.append(dataset if room > 0 else replace(dataset, held=None))
    findings.warn()
    count = total([dataset.cases.count() for dataset in datasets])
    if not count.cases and not count.searches:
        sizes = ", ".join(f"{one.name} has {one.cases.size}" for one in datasets[:5])
        raise LyapdistError(
            f"{study.origin}: [grid]: no case can exist. {count} Choose n ≤ N ≤ the "
            f"dataset's modes ({sizes})."
        )
    return datasets


def _find_dataset(study: Study, name: str, commits: Sequence[Commit]) -> Dataset:
    source = study.datasets[name]
    if source.absence:
        return _from_store(study, name, commits, source.absence)
    try:
        model = _find_model(name, source, commits)
        outlook = builds.foresee(source.recipe) if source.recipe and model is None else None
    except LyapdistError as error:
        if not isinstance(source.recipe, SnapshotRecipe):
            raise
        return _from_store(study, name, commits, str(error))  # their folder may have been emptied
    if model is not None:
        return check_dataset(study, name, model)
    assert source.recipe is not None and outlook is not None
    cases = Expansion(study, name, source.recipe.modes)
    _check_cases(cases, _stand_in(outlook.times))
    return Dataset(cases, build_seconds=outlook.seconds)


def _stand_in(times: Array) -> FlowModel:
    """A model of one mode. The limits of a study depend on its times, and not on its values."""
    system = GalerkinSystem(np.ones(1), np.ones((1, 1)), np.ones((1, 1, 1)))
    return FlowModel(system, np.ones(1), np.ones((len(times), 1)), times)


def _from_store(study: Study, name: str, commits: Sequence[Commit], problem: str) -> Dataset:
    """A dataset whose files have a `problem`, which is an error unless a store keeps its model."""
    copy = _stored_copy(name, study.datasets[name], commits)
    if copy is None:
        raise LyapdistError(problem)
    model, about = copy
    warnings.warn(f"The stored model is used. {problem}", LyapdistWarning, stacklevel=2)
    dataset = check_dataset(study, name, model, stored_identity(about))
    return replace(dataset, is_from_store=True)


def _stored_copy(
    name: str, source: Source, commits: Sequence[Commit]
) -> tuple[FlowModel, StoredDataset] | None:
    """The model that the same entry of a spec gave a store, and the store's record of it."""
    for commit, other in _stored_datasets(name, commits):
        if commit.datasets[other]["source"] == source.written:
            with suppress(DamageError):
                return commit.read_model(other), commit.datasets[other]
    return None


def _stored_datasets(name: str, commits: Sequence[Commit]) -> Iterator[tuple[Commit, str]]:
    """In each store, the dataset called `name` comes first."""
    for commit in commits:
        for other in sorted(commit.datasets, key=lambda other: other != name):
            yield commit, other


def _find_model(name: str, source: Source, commits: Sequence[Commit]) -> FlowModel | None:
    """The source's model, or None if its recipe has yet to be built."""
    if source.recipe is None:
        return load_model(source.location, **source.options)
    # A chaotic flow built on another machine differs, so a store's own copy comes first.
    wanted = build_identity(source)
    for commit, other in _stored_datasets(name, commits):
        if stored_identity(commit.datasets[other]) == wanted:
            with suppress(DamageError):
                return commit.read_model(other)
    return builds.cached_model(source.recipe, builds.default_cache_dir())


def build_identity(source: Source) -> BuildIdentity:
    if source.recipe is None:
        return {}
    table = source.recipe.as_table()
    if isinstance(source.recipe, FlowRecipe):
        return {"recipe": table}
    del table["snapshots"]
    return {"recipe": table, "build": builds.build_name(source.recipe)}


def stored_identity(about: StoredDataset) -> BuildIdentity:
    """Settings that are newer than the store take their defaults."""
    if "build" in about:
        return {"recipe": about["recipe"], "build": about["build"]}
    return {"recipe": parse_recipe(about["recipe"]).as_table()} if "recipe" in about else {}


def _check_cases(cases: Expansion, model: FlowModel) -> None:
    """Refuse cases that pass a limit, or that need what the model lacks."""
    setup = cases.study.setup
    search = cases.study.search
    settings = setup.simulation_of(model)
    for grid in cases.grids:
        sizes = cases.sizes(grid)
        if grid.is_searched:  # a search may never need the larger N
            sizes = [(n, cases.bases(grid, n)[0]) for n in {n for n, _ in sizes}]
        for key, stabilizer in grid.stabilizers.items():
            for options in (*grid.variants(key, False), *grid.variants(key, True)):
                case = Case(cases.dataset, key, 1, 1, 0.0, 0, options)
                stabilizer.check(model, setup.options_of(case))
            for n_modes, n_basis in sizes if grid.variants(key, True) else ():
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


def check_dataset(
    study: Study, name: str, model: FlowModel, identity: BuildIdentity | None = None
) -> Dataset:
    """Refuse a model that the study cannot use, and warn of what its user should know.

    `identity` is that of its build, if the source can no longer tell.
    """
    cases = Expansion(study, name, model.n_modes)
    setup = study.setup
    source = study.datasets[name]
    for method in setup.stabilizers.values():
        check_energy_defect(model, method, setup.allow_energy_defect)
    _check_cases(cases, model)
    findings = [*audit_model(model).warnings, *model.metadata.get("warnings", [])]
    if setup.simulation_of(model) != setup.simulation:
        findings.append(
            "It has neither POD eigenvalues nor coefficients, so its reduced models are not "
            "integrated. Set initial_energy under [simulation] to integrate them."
        )
    for finding in findings:
        warnings.warn(finding, LyapdistWarning, stacklevel=2)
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
        "arrays": [key for key in model.to_arrays() if key != "reynolds"],
        **(build_identity(source) if identity is None else identity),
    }
    bases = {size for _, size in cases.sizes()}
    margins = {size: model.system.inertia_margin(0, size) for size in bases}
    expected = expected_thresholds(model, cases.curves(), study.search) if study.search else {}
    return Dataset(cases, about, margins, model, expected=expected)


class Findings:
    """Errors and warnings with their dataset's name. One that many datasets share is said once."""

    def __init__(self) -> None:
        self._kinds: dict[str, dict[str, warnings.WarningMessage]] = {}
        self._said: dict[str, int] = {}  # for how many datasets

    @contextmanager
    def about(self, name: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", LyapdistWarning)
                yield
        except LyapdistError as error:
            raise LyapdistError(f"Dataset {name!r}: {error}") from None
        for text, warning in {str(one.message): one for one in caught}.items():
            kind = re.sub(r"\S*[\d/]\S*", "", text)  # whatever its figures and paths
            while name in self._kinds.setdefault(kind, {}):
                kind += "+"
            self._kinds[kind][name] = warning

    def warn(self, is_last: bool = True) -> None:
        """Datasets that come after their warning was said are named only at the last call."""
        for kind, found in self._kinds.items():
            if kind in self._said and (not is_last or self._said[kind] == len(found)):
                continue
            (name, warning), *others = found.items()
            text = f"Dataset {name!r}: {warning.message}"
            if others:
                names = ", ".join(repr(other) for other, _ in others[:5])
                if len(others) > 5:
                    names += f" and {len(others) - 5:,} more"
                if all(str(one.message) == str(warning.message) for _, one in others):
                    text += f" The same holds for {names}."
                else:
                    text += f" The same holds, with other figures, for {names}."
            warnings.warn(text, warning.category, stacklevel=2)
            self._said[kind] = len(found)
