"""Choosing the N that locate a threshold. The choice depends on the results so far alone."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from lyapdist.galerkin.model import FAR_CENTER
from lyapdist.store.schema import FAULTS, Case
from lyapdist.store.sufficiency import RISING_WINDOW, Sufficiency
from lyapdist.study.spec.expansion import Curve

TYPICAL_PROBES = 8  # how many N a search runs, for estimates
_STRIDE_GROWTH = 3
# Success need not be monotonic, so these many N are run on each side of a threshold.
_CHECKED_BELOW = 4
_CHECKED_ABOVE = 2


class Outcome(NamedTuple):
    """What a search needs to know of a solve. The fields are variables of the store."""

    status: str
    center_ratio: float
    xi: float


def start_of(curve: Curve, rule: Sufficiency) -> tuple[int, float]:
    """Give the n and the shift of the `required_basis` at which a search begins.

    A stabilizer that holds its centre in ends near the lower bound. The others need more modes,
    and the count at the mean is the nearer for them.
    """
    holds_center = "mu" in curve.grid.stabilizers[curve.first.stabilizer].options
    shift = min(rule.max_center_ratio or 0.0, FAR_CENTER) if holds_center else 0.0
    return curve.first.n_modes, shift


def search(
    curve: Curve,
    rule: Sufficiency,
    bounds: Mapping[tuple[int, float], int | None],
    outcomes: Mapping[Case, Outcome],
) -> Iterator[list[Case]]:
    """Yield the solves to run next. `outcomes` must hold theirs before the search goes on."""
    bases = curve.bases
    last = len(bases) - 1
    size = bounds[start_of(curve, rule)]
    start = last if size is None else min(bisect_left(bases, size), last)
    places = [start]
    cells: dict[int, list[Outcome]] = {}
    if rule.share_of_best is not None:  # the best ξ, and whether it still rises, show at the top
        places += [last, max(bisect_right(bases, RISING_WINDOW * bases[last]) - 1, 0)]
    while places:
        solves = {place: curve.solves(bases[place]) for place in places}
        yield [solve for some in solves.values() for solve in some]
        cells |= {place: [outcomes[solve] for solve in some] for place, some in solves.items()}
        places = next_places(start, last, _verdicts(cells, rule))


def _verdicts(cells: Mapping[int, list[Outcome]], rule: Sufficiency) -> dict[int, bool]:
    def is_solution(one: Outcome) -> bool:
        return rule.is_solution(one.status == "converged", one.center_ratio)

    solutions = (one for cell in cells.values() for one in cell if is_solution(one))
    best = max((one.xi for one in solutions), default=math.nan)
    verdicts = {}
    for place, cell in cells.items():
        passes = [rule.passes(is_solution(o), o.xi, best) for o in cell if o.status not in FAULTS]
        verdicts[place] = bool(passes and rule.suffices(sum(passes) / len(passes)))
    return verdicts


def next_places(start: int, last: int, suffices: Mapping[int, bool]) -> list[int]:
    """Choose the next places from 0 to `last`: bracket from `start`, bisect, then confirm."""
    first = min((place for place in suffices if suffices[place]), default=None)
    if first is None:
        top = max(suffices)
        return [min(start + _STRIDE_GROWTH * (top - start) + 1, last)] if top < last else []
    below = max((place for place in suffices if place < first), default=-1)
    if first - below > 1:
        if below >= 0:
            return [(first + below) // 2]
        return [max(start - _STRIDE_GROWTH * max(start - first, 0) - 1, 0)]
    # A failure above the threshold shows that success comes and goes, so look twice as far.
    reach = 1 if all(suffices[place] for place in suffices if place > first) else 2
    around = range(first - reach * _CHECKED_BELOW, first + reach * _CHECKED_ABOVE + 1)
    return [place for place in around if 0 <= place <= last and place not in suffices]
