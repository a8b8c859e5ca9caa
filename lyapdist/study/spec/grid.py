"""One [grid] table of a spec, whose axes are each a value, a range, or a list of both."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from lyapdist.errors import LyapdistError, suggest
from lyapdist.methods import Stabilizer, get_stabilizer, stabilizer_names
from lyapdist.simulation.settings import Alpha, EnergyScale, SimulationSettings
from lyapdist.store.schema import PAPER_RATIO, SCORING_OPTIONS, Values, basis_size
from lyapdist.toml_input import AS_WHOLE, MAX_AXIS_VALUES, Rounded, Section
from lyapdist.validation import (
    MAX_WHOLE,
    Positive,
    Table,
    Text,
    Truth,
    positive_up_to,
    table_of,
    within,
)

_RANGE_KEYS = ({"from", "to"}, {"from", "to", "step"}, {"from", "to", "factor"})
_MOST_PROBES = 30  # of one search
# Unless it is told otherwise, a search may go to every N that a model has.
_SEARCHED_SIZES = tuple(range(1, 10_001))
_MAX_SIZE = 10**6

Axes = Mapping[str, tuple[float, ...]]


@dataclass(frozen=True)
class Range:
    """`length` values from `first` to `last`, which add `step` or else multiply by it."""

    first: Decimal
    last: Decimal
    step: Decimal
    length: int
    multiplies: bool

    def values(self) -> list[float]:
        # Decimal arithmetic gives 0.3, as the user would type it, and not 0.30000000000000004.
        steps = range(self.length - 1)
        if self.multiplies:
            return [*(Rounded(self.first * self.step**i) for i in steps), Rounded(self.last)]
        return [*(float(self.first + i * self.step) for i in steps), float(self.last)]


def parse_range(written: dict[str, Any]) -> Range:
    """Check a range, without listing its values."""
    if set(written) not in _RANGE_KEYS:
        raise LyapdistError(
            f"a range cannot have the keys {', '.join(written) or '(none)'}. Write it as "
            "{ from = 2, to = 12, step = 2 } or { from = 0.1, to = 100, factor = 10 }, which "
            "include both ends; step is 1 by default."
        )
    multiplies = "factor" in written
    key = "factor" if multiplies else "step"
    end = Positive if multiplies else Annotated[float, within()]
    table = table_of((("from", end), ("to", end), (key, Positive)))
    numbers = table.parse({key: 1} | written).given()
    first, last, step = (Decimal(repr(numbers[name])) for name in ("from", "to", key))
    if multiplies and step == 1:
        raise LyapdistError("a factor of 1 never moves. Give one such as 2 or 10.")
    steps = (last / first).ln() / step.ln() if multiplies else (last - first) / step
    if steps < 0:
        raise LyapdistError(f"the range runs backwards, from {first} to {last}. Swap its ends.")
    # A step such as 1/3 or √10 cannot be written exactly, and still has to reach the end.
    reaches_end = steps == 0 or (steps > 0.5 and abs(steps - round(steps)) < 1e-4)
    taken = round(steps) if reaches_end else int(steps)
    _check_length(taken + 1)
    if not reaches_end:
        if key not in written:
            raise LyapdistError(f"steps of 1 from {first:g} never reach {last:g}. Give a step.")
        if taken == 0:
            other_way = "" if multiplies else ", or write factor for a range that multiplies"
            raise LyapdistError(
                f"a {key} of {float(step):g} from {first:g} passes {last:g} at once. Give a "
                f"smaller one{other_way}."
            )
        last = first * step**taken if multiplies else first + taken * step
    return Range(first, last, step, taken + 1, multiplies)


def range_values(written: Any) -> int:
    """Count how many values an axis' ranges hold, counting repeats."""
    return sum(parse_range(item).length for item in _items(written) if isinstance(item, dict))


def _items(written: Any) -> list[Any]:
    return written if isinstance(written, list) else [written]


def _listed(written: Any) -> tuple[Any, ...]:
    _check_length(range_values(written))
    values: list[Any] = []
    for item in _items(written):
        values += parse_range(item).values() if isinstance(item, dict) else [item]
    if not values:
        raise LyapdistError("the list is empty. Give at least one value.")
    return tuple(values)


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    distinct = tuple(dict.fromkeys(values))
    _check_length(len(distinct))
    return distinct


def _check_length(length: int) -> None:
    if length > MAX_AXIS_VALUES:
        shown = f"{length:,}" if length < 10**12 else f"{Decimal(length):.1e}"
        raise LyapdistError(
            f"the axis has {shown} values, and the limit is {MAX_AXIS_VALUES:,}. "
            "Narrow it, or raise its step."
        )


T = TypeVar("T")
# The distinct values of the kind T, in the order written.
Axis = Annotated[
    tuple[T, ...], Field(fail_fast=True), BeforeValidator(_listed), AfterValidator(_distinct)
]


def _datasets_called(word: str, info: ValidationInfo) -> tuple[str, ...]:
    """Find the datasets of a word. Letter case counts only where it tells two words apart."""
    assert info.context is not None
    names = info.context["names"]
    alike = [word] if word in names else [w for w in names if w.lower() == word.strip().lower()]
    if len(alike) != 1:
        raise LyapdistError(f"there is no dataset {word!r}. {suggest(word, names)}")
    return tuple(names[alike[0]])


_Size = Annotated[int, within(1, _MAX_SIZE, whole=True), AS_WHOLE]
_Seed = Annotated[int, within(0, MAX_WHOLE, whole=True), AS_WHOLE]
_StabilizerName = Annotated[Text, AfterValidator(lambda name: get_stabilizer(name).name)]
_STORABLE = Field(ge=-MAX_WHOLE, le=MAX_WHOLE)
_SCORING_KINDS = {"alpha": Alpha, "energy_scale": EnergyScale}


class _StabilizerAxis(Table):
    stabilizer: Axis[_StabilizerName] = ("max_xi",)


class GridTable(_StabilizerAxis):
    """The keys of every grid. The others are options of its stabilizers and of their runs."""

    dataset: Axis[Annotated[Text, AfterValidator(_datasets_called)]] = ()
    n_modes: Axis[_Size] = Field(examples=["[4, 6, 8]"])
    n_basis: Axis[_Size] = ()
    basis_ratio: Axis[Annotated[float, positive_up_to(_MAX_SIZE)]] = (PAPER_RATIO,)
    perturbation: Axis[Annotated[float, within(0, 1e6)]] = (0.0,)
    seed: Axis[_Seed] = (0,)
    search: Truth | None = None


GRID_KEYS = tuple(GridTable.known_keys())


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
    own_axes: Mapping[str, Axes]
    scoring_axes: Mapping[str, Axes]
    datasets: Collection[str]
    is_searched: bool

    def bases(self, n_modes: int) -> tuple[int, ...]:
        """Give the distinct N that go with one n."""
        if self.n_basis:
            return self.n_basis
        return tuple(sorted({basis_size(ratio, n_modes) for ratio in self.basis_ratio}))

    def starts(self) -> Iterator[tuple[float, int]]:
        """Yield each distinct perturbation and seed of a stabilizer that rotates."""
        for perturbation in self.perturbation:
            for seed in self.seed if perturbation else [0]:
                yield perturbation, seed

    def count_starts(self) -> int:
        unperturbed = int(self.perturbation[0] == 0)
        return unperturbed + (len(self.perturbation) - unperturbed) * len(self.seed)

    def count_points(self) -> int:
        """Give the most cases that there can be, before those that cannot exist are left out."""
        variants = 0
        for name in self.stabilizers:
            axes = [*self.own_axes[name].values(), *self.scoring_axes[name].values()]
            variants += math.prod(len(axis) for axis in axes)
        bases = len(self.n_basis or self.basis_ratio)
        if self.is_searched:
            bases = min(bases, _MOST_PROBES)
        sizes = len(self.n_modes) * bases
        return len(self.datasets) * sizes * variants * len(self.perturbation) * len(self.seed)

    @cached_property
    def variants(self) -> dict[tuple[str, bool], list[Values]]:
        """The combinations of options, by stabilizer and by whether it rotates with them."""
        variants = defaultdict(list)
        for name, stabilizer in self.stabilizers.items():
            for options in _combinations(self.own_axes[name]):
                variants[name, stabilizer.rotates_with(dict(options))].append(options)
        return variants

    @cached_property
    def scorings(self) -> dict[str, list[Values]]:
        return {name: _combinations(axes) for name, axes in self.scoring_axes.items()}


def _combinations(axes: Axes) -> list[Values]:
    pairs = ([(name, value) for value in axes[name]] for name in sorted(axes))
    return list(itertools.product(*pairs))


def parse_stabilizers(section: Section) -> dict[str, Stabilizer]:
    names = section.only(["stabilizer"]).parse(_StabilizerAxis).stabilizer
    return {name: get_stabilizer(name) for name in names}


def parse_grid(
    section: Section,
    simulation: SimulationSettings,
    names: Mapping[str, list[str]],
    has_search: bool,
    homes: Mapping[str, str],
) -> Grid:
    """Check one grid. `names` is `by_word`, and `homes` says where the other keys belong."""
    stabilizers = parse_stabilizers(section)
    own_axes = {name: _own_axes(section, one) for name, one in stabilizers.items()}
    scoring_axes = {
        name: _scoring_axes(section, one, simulation) for name, one in stabilizers.items()
    }
    _check_option_keys(section, stabilizers, scoring_axes, homes)
    table = section.only(GRID_KEYS).parse(GridTable, names=names)
    if table.n_basis and "basis_ratio" in section.values:
        raise section.error("basis_ratio", "n_basis is given too. Keep one of the two.")
    if table.search and not has_search:
        raise section.error("search", "the spec has no [search] table. Add one.")
    is_searched = has_search if table.search is None else table.search
    n_basis = tuple(sorted(table.n_basis))
    if is_searched and not n_basis and "basis_ratio" not in section.values:
        n_basis = _SEARCHED_SIZES
    chosen = table.dataset or names.values()
    return Grid(
        n_modes=tuple(sorted(table.n_modes)),
        n_basis=n_basis,
        basis_ratio=() if n_basis else _sorted(table.basis_ratio),
        perturbation=_sorted(table.perturbation),
        seed=tuple(sorted(table.seed)),
        stabilizers=stabilizers,
        own_axes=own_axes,
        scoring_axes=scoring_axes,
        datasets={name for called in chosen for name in called},
        is_searched=is_searched,
    )


def _own_axes(section: Section, stabilizer: Stabilizer) -> Axes:
    axes = {}
    for option, default in stabilizer.options.items():
        kind = stabilizer.kind_of(option)
        if type(default) is int:
            kind = Annotated[kind, _STORABLE, AS_WHOLE]
        axes[option] = _option_axis(section, _key_of(option), kind, default)
    return axes


def _scoring_axes(section: Section, stabilizer: Stabilizer, simulation: SimulationSettings) -> Axes:
    axes = {}
    for key in SCORING_OPTIONS:
        if key == "alpha" and not stabilizer.conservative:
            continue
        default = getattr(simulation, key)
        # A stabilizer's own option of that name takes the grid's key.
        if key in section.values and key not in stabilizer.options:
            axes[key] = _option_axis(section, key, _SCORING_KINDS[key], default)
        elif not isinstance(default, tuple):  # an α for each mode is no value of a row
            axes[key] = (float(default),)
    return axes


def _option_axis(section: Section, key: str, kind: Any, default: Any) -> tuple[float, ...]:
    if key not in section.values:
        return (float(default),)
    table = table_of(((key, Axis[kind]),))
    return _sorted(section.only([key]).parse(table).given()[key])


def _check_option_keys(
    section: Section,
    stabilizers: Mapping[str, Stabilizer],
    scoring_axes: Mapping[str, Axes],
    homes: Mapping[str, str],
) -> None:
    """Refuse a key that nothing has. Warn of one that this grid leaves out."""
    used = set(GRID_KEYS)
    for name, stabilizer in stabilizers.items():
        used.update(map(_key_of, stabilizer.options), scoring_axes[name])
    if unused := [key for key in section.values if key not in used]:
        others = {key for name in stabilizer_names() for key in get_stabilizer(name).options}
        known = sorted({*used, *SCORING_OPTIONS, *others})
        section.allow_only(known, homes)
        for key in unused:
            section.warn(key, "none of the study's stabilizers uses it, so it is left out.")


def _key_of(option: str) -> str:
    return f"option_{option}" if option in GRID_KEYS else option


def _sorted(values: Collection[float]) -> tuple[float, ...]:
    return tuple(sorted({value + 0.0 for value in values}))  # adding turns -0.0 into 0.0
