"""When an N suffices: the one rule behind a spec's [search] and the analysis `minimum_basis`."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import WrapValidator

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FAR_CENTER
from lyapdist.validation import Text, check_fields, one_of, within

XI_LEVEL = 0.9
# Whether ξ still rises is judged between this share of the largest N and that N.
RISING_WINDOW = 0.75
_Share = Annotated[float, within(0, 1)]


def _or_no_bound(value: Any, handler: Any) -> float:
    return value if isinstance(value, float) and value == math.inf else handler(value)


@dataclass(frozen=True)
class Sufficiency:
    """The arguments of `minimum_basis` for "exists" and "xi", with their defaults filled in."""

    criterion: Annotated[Text, one_of("criterion for a search", ("exists", "xi"))] = "exists"
    max_center_ratio: Annotated[float, within(0), WrapValidator(_or_no_bound)] | None = None
    level: _Share | None = None
    share_of_best: _Share | None = None
    share_of_starts: _Share = 0.0

    def __post_init__(self) -> None:
        check_fields(self)
        given = [name for name in ("level", "share_of_best") if getattr(self, name) is not None]
        if given and self.criterion != "xi":
            raise LyapdistError(f'{given[0]} belongs to another criterion. Add criterion="xi".')
        if len(given) == 2:
            raise LyapdistError("Give level or share_of_best, not both.")
        if self.criterion == "xi" and not given:
            object.__setattr__(self, "level", XI_LEVEL)
        if self.criterion == "exists" and self.max_center_ratio is None:
            object.__setattr__(self, "max_center_ratio", FAR_CENTER)

    def is_solution(self, converged: Any, center_ratio: Any) -> Any:
        """Tell for each distinct start whether it converged, and near enough to the mean."""
        if self.max_center_ratio is None:
            return converged
        return converged & (center_ratio <= self.max_center_ratio)

    def passes(self, is_solution: Any, xi: Any, best_xi: Any) -> Any:
        """Tell which distinct starts pass. `best_xi` is the largest ξ of a solution, at any N."""
        if self.criterion == "exists":
            return is_solution
        level = self.level if self.share_of_best is None else self.share_of_best * best_xi
        return is_solution & (xi >= level)

    def suffices(self, share: Any) -> Any:
        """Tell which N suffice, from the share of their starts that pass."""
        return (share > 0) & (share >= self.share_of_starts)
