"""One [grid] table of a spec."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from lyapdist.errors import LyapdistError, suggest
from lyapdist.methods import Stabilizer, get_stabilizer, stabilizer_names
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.store.identity import AXES, SCORING_OPTIONS, Values
from lyapdist.store.schema import PAPER_RATIO, basis_size
from lyapdist.study.spec.axes import as_whole, parse_axis
from lyapdist.study.spec.sources import Source
from lyapdist.study.spec.toml_input import Section
from lyapdist.validation import positive_number, real_number, text_value, truth_value, whole_number

GRID_KEYS = (*AXES, "basis_ratio", "search")
_MOST_PROBES = 30  # of one search
_SEARCHED_SIZES = 10_000
_MAX_SIZE = 10**6
_MAX_SEED = 2**53

Axes = Mapping[str, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Grid:
    """One of `n_basis` and `basis_ratio` is empty.

    `own_axes` and `scoring_axes` have, by stabilizer, the values of each option that it uses.
    """

    n_modes: tuple[int, ...]
    n_basis: tuple[int, ...]
    basis_ratio: tuple[float, ...]
    perturbation: tuple[float, ...]
    seed: tuple[int, ...]
    stabilizers: Mapping[str, Stabilizer]
    options: Axes  # those that the spec states
    own_axes: Mapping[str, Axes]
    scoring_axes: Mapping[str, Axes]
    datasets: Collection[str]
    is_searched: bool

    def bases(self, n_modes: int) -> tuple[int, ...]:
        """The distinct N that go with one n."""
        by_ratio = {basis_size(ratio, n_modes) for ratio in self.basis_ratio}
        return self.n_basis or tuple(sorted(by_ratio))

    def variants(self, stabilizer: str, rotates: bool) -> Collection[Values]:
        """The combinations of a stabilizer's options with which it rotates, or does not."""
        return self._variants[stabilizer, rotates]

    def scorings(self, stabilizer: str) -> Collection[Values]:
        return self._scorings[stabilizer]

    def starts(self) -> Iterator[tuple[float, int]]:
        """Each distinct perturbation and seed of a stabilizer that rotates."""
        return ((one, seed) for one in self.perturbation for seed in (self.seed if one else [0]))

    def count_starts(self) -> int:
        return sum(len(self.seed) if one else 1 for one in self.perturbation)

    def count_points(self) -> int:
        """The most cases that there can be, before those that cannot exist are left out."""
        variants = sum(
            math.prod(map(len, [*self.own_axes[name].values(), *self.scoring_axes[name].values()]))
            for name in self.stabilizers
        )
        bases = len(self.n_basis or self.basis_ratio)
        sizes = len(self.n_modes) * (min(bases, _MOST_PROBES) if self.is_searched else bases)
        return len(self.datasets) * sizes * variants * len(self.perturbation) * len(self.seed)

    @cached_property
    def _variants(self) -> dict[tuple[str, bool], dict[Values, None]]:
        return {
            (name, rotates): {
                v: None
                for v in _combinations(self.own_axes[name])
                if one.rotates_with(dict(v)) == rotates
            }
            for name, one in self.stabilizers.items()
            for rotates in (False, True)
        }

    @cached_property
    def _scorings(self) -> dict[str, dict[Values, None]]:
        return {name: _combinations(axes) for name, axes in self.scoring_axes.items()}


def _combinations(axes: Axes) -> dict[Values, None]:
    pairs = ([(name, value) for value in axes[name]] for name in sorted(axes))
    return dict.fromkeys(itertools.product(*pairs))


def parse_stabilizers(section: Section) -> dict[str, Stabilizer]:
    check: Any = partial(parse_axis, check=_stabilizer_name)
    names = section.get("stabilizer", check, ("newton",))
    return {name: get_stabilizer(name) for name in names}


def parse_grid(
    section: Section,
    simulation: SimulationSettings,
    sources: Mapping[str, Source],
    has_search: bool,
    homes: dict[str, str],
) -> Grid:
    """`homes` says where the spec's other keys belong."""
    stated: dict[str, tuple[float, ...]] = {}

    def axis(key: str, check: Any, default: tuple[Any, ...] = ()) -> tuple[Any, ...]:
        return tuple(sorted(section.get(key, partial(parse_axis, check=check), default)))

    def option(key: str, default: float, check: Any) -> tuple[float, ...]:
        if key not in section.values:
            return (float(default),)
        stated[key] = axis(key, check)
        return stated[key]

    stabilizers, own_axes = parse_stabilizers(section), {}
    scoring_axes: dict[str, dict[str, tuple[float, ...]]] = {}
    for name, one in stabilizers.items():
        own_axes[name] = {
            key: option(_key_of(key), default, partial(_option, default=default))
            for key, default in one.options.items()
        }
        relaxes = one.conservative and ("alpha" in section.values or _is_single(simulation.alpha))
        scoring_axes[name] = {}
        for key in ("alpha", "energy_scale") if relaxes else ("energy_scale",):
            default = getattr(simulation, key)
            if key not in one.options:  # the stabilizer's own option takes the grid's key
                scoring_axes[name][key] = option(key, default, _setting)
            elif _is_single(default):
                scoring_axes[name][key] = (default,)
    for key in set(SCORING_OPTIONS) & stated.keys():
        owners = [name for name, one in stabilizers.items() if key in one.options]
        if owners and any(key in scoring_axes[name] for name in stabilizers.keys() - owners):
            section.warn(key, f"sets {owners[0]}'s own option, and the others' [simulation] {key}.")

    if unused := [key for key in section.values if key not in (*GRID_KEYS, *stated)]:
        others = {key for name in stabilizer_names() for key in get_stabilizer(name).options}
        section.allow_only(sorted({*GRID_KEYS, *SCORING_OPTIONS, *stated, *others}), homes)
        for key in unused:
            section.warn(key, "none of the study's stabilizers uses it, so it is left out.")
    n_modes = section.require("n_modes", partial(parse_axis, check=_size), "[4, 6, 8]")
    if "n_basis" in section.values and "basis_ratio" in section.values:
        raise section.error("basis_ratio", "n_basis is given too. Keep one of the two.")
    if (is_searched := section.get("search", truth_value, has_search)) and not has_search:
        raise section.error("search", "the spec has no [search] table. Add one.")
    # Unless it is told otherwise, a search may go to every N that a model has.
    every_size = tuple(range(1, _SEARCHED_SIZES + 1)) if is_searched else ()
    n_basis = axis("n_basis", _size, () if "basis_ratio" in section.values else every_size)
    chosen = set(axis("dataset", partial(_dataset_name, sources=sources), tuple(sources)))
    return Grid(
        n_modes=tuple(sorted(n_modes)),
        n_basis=n_basis,
        basis_ratio=() if n_basis else axis("basis_ratio", _ratio, (PAPER_RATIO,)),
        perturbation=axis("perturbation", _perturbation, (0.0,)),
        seed=axis("seed", _seed, (0,)),
        stabilizers=stabilizers,
        options=stated,
        own_axes=own_axes,
        scoring_axes=scoring_axes,
        datasets={name for name, source in sources.items() if {name, source.entry} & chosen},
        is_searched=is_searched,
    )


def _key_of(option: str) -> str:
    return f"option_{option}" if option in GRID_KEYS else option


def _is_single(setting: object) -> bool:
    """An α for each mode is no value of a row."""
    return not isinstance(setting, tuple)


def _stabilizer_name(name: str, value: Any) -> str:
    return get_stabilizer(text_value(name, value)).name


def _dataset_name(name: str, value: Any, sources: Mapping[str, Source]) -> str:
    known = [*sources, *(source.entry for source in sources.values())]
    if text_value(name, value) not in known:
        raise LyapdistError(f"there is no dataset {value!r}. {suggest(value, known)}")
    return value


def _size(name: str, value: Any) -> int:
    return whole_number(name, as_whole(value), 1, _MAX_SIZE)


def _ratio(name: str, value: Any) -> float:
    return real_number(name, positive_number(name, value), 0, _MAX_SIZE)


def _perturbation(name: str, value: Any) -> float:
    return abs(real_number(name, value, 0, 1e6))  # abs turns -0.0 into 0.0


def _seed(name: str, value: Any) -> int:
    return whole_number(name, as_whole(value), 0, _MAX_SEED)


def _option(name: str, value: Any, default: Any) -> float:
    if isinstance(default, bool):
        return float(truth_value(name, value))
    if isinstance(default, int):
        return float(whole_number(name, as_whole(value), -_MAX_SEED, _MAX_SEED))
    return real_number(name, value) + 0.0


def _setting(name: str, value: Any) -> float:
    setting: dict[str, Any] = {name: real_number(name, value) + 0.0}
    return getattr(SimulationSettings(**setting), name)
