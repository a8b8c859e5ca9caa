"""A study's models: finding them, and checking them before any case runs."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.flows import builds
from lyapdist.flows.recipe import FlowRecipe, parse_recipe
from lyapdist.formats import load_model
from lyapdist.formats.audit import audit_model
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.scales import energy_defect
from lyapdist.methods import check_energy_defect
from lyapdist.store.chunks import DamageError
from lyapdist.store.commit import Commit, model_group
from lyapdist.store.identity import Case
from lyapdist.store.records import BuildIdentity, StoredDataset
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
        with warnings.catch_warnings(action="ignore", category=LyapdistWarning):
            model = _find_model(self.name, self.source, commits)
        if model is None or model.fingerprint != self.fingerprint:
            raise LyapdistError(f"Dataset {self.name!r} changed while it was read. Run again.")
        return model


def check_datasets(study: Study, commits: Sequence[Commit]) -> list[Dataset]:
    """Load and check each model in turn. `commits` are the stores that may hold built ones."""
    datasets, room, findings = [], _HELD_BYTES, Findings()
    for name, source in study.datasets.items():
        with findings.about(name):
            if (model := _find_model(name, source, commits)) is not None:
                room -= sum(array.nbytes for array in model.to_arrays().values())
                datasets.append(check_dataset(study, name, model, hold=room > 0))
            elif source.recipe is not None:  # the estimate also checks the layout of snapshots
                seconds = builds.estimate_build_seconds(source.recipe)
                cases = Expansion(study, name, source.recipe.modes)
                datasets.append(Dataset(cases, build_seconds=seconds))
    findings.warn()
    count = total([dataset.cases.count() for dataset in datasets])
    if not count.cases and not count.searches:
        sizes = ", ".join(f"{one.name} has {one.cases.size}" for one in datasets[:5])
        raise LyapdistError(
            f"{study.origin}: [grid]: no case can exist. {count} Choose n ≤ N ≤ the "
            f"dataset's modes ({sizes})."
        )
    return datasets


def _find_model(name: str, source: Source, commits: Sequence[Commit]) -> FlowModel | None:
    """The source's model, or None if its recipe has yet to be built."""
    if source.recipe is None:
        return load_model(source.location, **source.options)
    # A chaotic flow built on another machine differs, so a store's own copy comes first.
    wanted = build_identity(source)
    for commit in commits:
        for other in sorted(commit.datasets, key=lambda other: other != name):
            if stored_identity(commit.datasets[other]) == wanted:
                with suppress(DamageError):
                    return commit.read_model(other)
    path = builds.cached_model_path(source.recipe, builds.default_cache_dir())
    return load_model(path) if path.exists() else None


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


def check_dataset(study: Study, name: str, model: FlowModel, hold: bool = True) -> Dataset:
    """Refuse a model that the study cannot use, and warn of what its user should know."""
    cases, setup, source = Expansion(study, name, model.n_modes), study.setup, study.datasets[name]
    sizes = cases.sizes()
    check_energy_defect(model, setup.allow_energy_defect)
    for grid in cases.grids:
        for key, stabilizer in grid.stabilizers.items():
            for options in (*grid.variants(key, False), *grid.variants(key, True)):
                stabilizer.check(model, setup.options_of(Case(name, key, 1, 1, 0.0, 0, options)))
    needs_xi = study.search and study.search.criterion == "xi" and any(cases.curves())
    if needs_xi and model.second_moments is None:
        raise LyapdistError(
            "It has neither POD eigenvalues nor coefficients, so it has no ξ to search by. "
            'Add them, or use criterion = "exists".'
        )
    settings = setup.simulation_of(model)
    for n_modes in {n_modes for n_modes, _ in sizes}:
        settings.check(model, n_modes)
    findings = [*audit_model(model).warnings, *model.metadata.get("warnings", [])]
    if settings != setup.simulation:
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
        **build_identity(source),
    }
    margins = {size: model.system.inertia_margin(0, size) for size in {size for _, size in sizes}}
    return Dataset(cases, about, margins, model if hold else None)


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
                more = f" and {len(others) - 5:,} more" * (len(others) > 5)
                differ = any(str(one.message) != str(warning.message) for _, one in others)
                text += f" The same holds{', with other figures,' * differ} for {names}{more}."
            warnings.warn(text, warning.category, stacklevel=2)
            self._said[kind] = len(found)
