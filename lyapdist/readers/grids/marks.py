"""The marks with which PIV programs tell good vectors from bad ones.

A vector that the program has replaced counts as bad, since some exports keep its wild value.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from lyapdist.errors import LyapdistError, suggest
from lyapdist.readers import names
from lyapdist.readers.options import SourceOptions


class Mark(NamedTuple):
    """What a good vector has, in words and as a test of an array."""

    good: str
    is_good: Callable[[np.ndarray], np.ndarray]


def _one_of(*values: float) -> Mark:
    return Mark(" or ".join(f"{one:g}" for one in values), partial(np.isin, test_elements=values))


_ABOVE_ZERO = Mark("above 0", lambda values: values > 0)
_MARKS = {
    "flags": _one_of(0),  # OpenPIV
    "isvalid": _ABOVE_ZERO,  # DaVis
    "is_valid": _ABOVE_ZERO,
    "chc": _ABOVE_ZERO,  # TSI Insight
    "vector_type": _one_of(1, 3),  # PIVlab, where 3 is an accepted second peak
    "typevector": _one_of(1, 3),
}
# In other files than PIV's, these names have other meanings.
_MARKS_OF_PIV = {
    "mask": _one_of(0),  # OpenPIV
    "status": _one_of(0),  # Dantec
    "valid": _ABOVE_ZERO,
}


def find_marks(variables: Iterable[str], is_piv: bool, options: SourceOptions) -> dict[str, Mark]:
    """The variables that mark vectors: those of the option `valid`, or else the known ones."""
    variables = list(variables)
    if options.valid is None:
        has_flags = names.find(["flags"], variables) is not None
        known = _MARKS | _MARKS_OF_PIV if is_piv or has_flags else _MARKS
        return {name: known[name.lower()] for name in variables if name.lower() in known}
    marks = {}
    for wanted, good in options.valid:
        name = names.find([wanted, wanted.replace(" ", "_")], variables)
        if name is None:
            raise LyapdistError(f"The snapshots have no {wanted!r}. {suggest(wanted, variables)}")
        marks[name] = _one_of(*good)
    return marks
