"""The cases of a study, counted without listing them and listed without storing them."""

import itertools
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import and_
from typing import NamedTuple

from lyapdist.store.schema import Case, Values
from lyapdist.study.progress import counted
from lyapdist.study.spec.grid import Grid
from lyapdist.study.spec.loading import Study
from lyapdist.study.task import Group, Span


class Curve(NamedTuple):
    """What one search runs along: the `bases` N of one stabilizer, its options and one n."""

    grid: Grid
    first: Case
    bases: Sequence[int]

    def solves(self, n_basis: int) -> list[Case]:
        first = self.first._replace(n_basis=n_basis)
        return [first._replace(perturbation=p, seed=seed) for p, seed in self.grid.starts()]


class Count(NamedTuple):
    """`too_small` and `too_large` count the grid points with N < n and with N above the model's.

    The cases that the `searches` will choose are not counted.
    """

    cases: int = 0
    solves: int = 0
    scorings: int = 0
    too_small: int = 0
    too_large: int = 0
    searches: int = 0

    def __str__(self) -> str:
        parts = []
        if self.cases or not self.searches:
            parts.append(f"{counted(self.cases, 'case')}, {counted(self.solves, 'distinct solve')}")
        if self.searches:
            parts.append(f"{counted(self.searches, 'search', 'searches')} for a threshold")
        text = f"{', and '.join(parts)}."
        left_out = {"N < n": self.too_small, "N above the dataset's size": self.too_large}
        reasons = [f"{number:,} with {reason}" for reason, number in left_out.items() if number]
        if reasons:
            text += f" Grid points left out: {' and '.join(reasons)}."
        return text


def total(counts: Collection[Count]) -> Count:
    return Count(*map(sum, zip(*counts, strict=True)))


@dataclass(frozen=True)
class Expansion:
    """The cases of one dataset, whose model has `size` modes."""

    study: Study
    dataset: str
    size: int

    @cached_property
    def grids(self) -> list[Grid]:
        """Those that are run whole come first."""
        grids = [grid for grid in self.study.grids if self.dataset in grid.datasets]
        return sorted(grids, key=lambda grid: grid.is_searched)

    def bases(self, grid: Grid, n_modes: int, rotates: bool = True) -> Sequence[int]:
        """Give the N that exist for one n. A search needs one N of a stabilizer that ignores N."""
        bases = grid.bases(n_modes)
        bases = bases[bisect_left(bases, n_modes) : bisect_right(bases, self.size)]
        return bases[:1] if grid.is_searched and not rotates else bases

    def sizes(self, *grids: Grid) -> list[tuple[int, int]]:
        """List every (n, N), ordered by N so that a slot can reuse what it prepared for one N."""
        pairs = {
            (n, size)
            for grid in grids or self.grids
            for n in self._possible_n(grid)
            for size in self.bases(grid, n)
        }
        return sorted(pairs, key=lambda pair: pair[::-1])

    def _possible_n(self, grid: Grid) -> list[int]:
        """Give the n for which some N exists."""
        fitting = grid.n_modes[: bisect_right(grid.n_modes, self.size)]
        return [n for n in fitting if self.bases(grid, n)]

    def curves(self) -> Iterator[Curve]:
        for grid in (grid for grid in self.grids if grid.is_searched):
            for n, name in itertools.product(self._possible_n(grid), grid.stabilizers):
                for options in grid.variants[name, True]:
                    first = Case(self.dataset, name, n, n, 0.0, 0, options)
                    yield Curve(grid, first, self.bases(grid, n))

    def groups(self, with_searched: bool = False) -> Iterator[Group]:
        """Yield the solves that are certain to be run, or also all that a search may choose."""
        for grid in self.grids:
            for solve in self._solves(grid, with_searched or not grid.is_searched):
                if next(self._grids_with(solve)) is grid:
                    yield self.group(solve)

    def _solves(self, grid: Grid, with_rotating: bool) -> Iterator[Case]:
        """Yield first those that keep the POD modes, and so answer every N and start."""
        for name, n in itertools.product(grid.stabilizers, self._possible_n(grid)):
            for options in grid.variants[name, False]:
                yield Case(self.dataset, name, n, n, 0.0, 0, options)
        sizes = self.sizes(grid) if with_rotating else []
        for (n, size), name in itertools.product(sizes, grid.stabilizers):
            for options in grid.variants[name, True]:
                for start, seed in grid.starts():
                    yield Case(self.dataset, name, n, size, start, seed, options)

    @cached_property
    def _holders(self) -> dict[tuple[int, Hashable], int]:
        """The grids that have a value on one axis of `_point`, as an int with a bit for each."""
        holders: dict[tuple[int, Hashable], int] = defaultdict(int)
        for number, grid in enumerate(self.grids):
            variants = [(name, one) for (name, _), some in grid.variants.items() for one in some]
            sizes = [*self._possible_n(grid), *self.sizes(grid)]
            axes: list[Sequence[Hashable]] = [variants, sizes, grid.perturbation, grid.seed]
            for place, axis in enumerate(axes):
                for value in axis:
                    holders[place, value] |= 1 << number
        return holders

    def _grids_with(self, solve: Case) -> Iterator[Grid]:
        """Yield the grids that have a solve, at about the same cost for any number of others."""
        bits = 1
        if len(self.grids) > 1:
            bits = reduce(and_, (self._holders[value] for value in enumerate(self._point(solve))))
        while bits:
            lowest = bits & -bits
            yield self.grids[lowest.bit_length() - 1]
            bits ^= lowest

    def _rotates(self, solve: Case) -> bool:
        return self.study.setup.stabilizers[solve.stabilizer].rotates_with(dict(solve.options))

    def _point(self, solve: Case) -> tuple[Hashable, ...]:
        """Give the values on which a solve depends."""
        variant = (solve.stabilizer, solve.options)
        if not self._rotates(solve):
            return variant, solve.n_modes
        size = (solve.n_modes, solve.n_basis)
        if solve.perturbation == 0:
            return variant, size, 0.0
        return variant, size, solve.perturbation, solve.seed

    def group(self, solve: Case) -> Group:
        grids = list(self._grids_with(solve))
        rotates = self._rotates(solve)
        scorings: dict[Values, list[Span]] = {}
        for grid in grids:
            if rotates:
                seeds = (solve.seed,) if solve.perturbation else grid.seed
                span = Span((solve.n_basis,), (solve.perturbation,), seeds)
            else:
                span = Span(self.bases(grid, solve.n_modes, False), grid.perturbation, grid.seed)
            for scoring in grid.scorings[solve.stabilizer]:
                scorings.setdefault(scoring, []).append(span)
        return Group(solve, scorings, grids[-1].is_searched)  # searched grids come last

    def count(self) -> Count:
        return total(self.counts.values())

    @cached_property
    def counts(self) -> dict[str, Count]:
        """By stabilizer. Grids may overlap, so the cases of several are counted one by one."""
        parts: dict[str, list[Count]] = defaultdict(list)
        for grid in self.grids:
            for name in grid.stabilizers:
                parts[name] += [self._count(grid, name, n) for n in grid.n_modes]
        counts = {name: total(some) for name, some in parts.items()}
        if len(self.grids) == 1:
            return counts
        tallies = {name: Counter(cases=0, solves=0, scorings=0) for name in counts}
        for group in self.groups():
            tally = tallies[group.solve.stabilizer]
            tally["solves"] += 1
            tally["scorings"] += len(group.scorings)
            tally["cases"] += sum(1 for scoring in group.scorings for _ in group.cases(scoring))
        return {name: count._replace(**tallies[name]) for name, count in counts.items()}

    def _count(self, grid: Grid, name: str, n: int) -> Count:
        fixed = len(grid.variants[name, False])
        rotating = len(grid.variants[name, True])
        scorings = len(grid.scorings[name])
        cases_of_variant = scorings * len(grid.perturbation) * len(grid.seed)  # at one N
        possible = len(self.bases(grid, n))
        if grid.is_searched:
            if not possible:
                return Count()
            return Count(cases_of_variant * fixed, fixed, scorings * fixed, searches=rotating)
        solves = rotating * possible * grid.count_starts() + fixed * min(possible, 1)
        wanted = grid.bases(n)
        too_small = bisect_left(wanted, n)
        too_large = len(wanted) - possible - too_small
        cases = cases_of_variant * (fixed + rotating)
        return Count(
            cases * possible, solves, scorings * solves, cases * too_small, cases * too_large
        )
