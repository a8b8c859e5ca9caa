"""Filling in the vectors that a snapshot on a grid lacks."""

import math
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

_TENSION = 0.1  # keeps a wide gap from overshooting


class GapFiller:
    """Gives the gaps the values that bend the field least, in steps of the grid of this `shape`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        terms = []
        for axis, size in enumerate(shape):
            slopes = _differences(size)
            bends = _differences(size - 1) @ slopes
            roughness = bends.T @ bends + _TENSION * slopes.T @ slopes
            before = sparse.eye_array(math.prod(shape[:axis]))
            after = sparse.eye_array(math.prod(shape[axis + 1 :]))
            terms.append(reduce(sparse.kron, [before, roughness, after]).tocsr())
        self._roughness = sum(terms[1:], terms[0])

    def fill(self, field: np.ndarray, gaps: NDArray[np.bool_]) -> None:
        """In place, for `field` (component, point) and `gaps` (point,)."""
        field[:, gaps] = 0
        rows = self._roughness[np.flatnonzero(gaps)]
        among_gaps = splu(rows[:, np.flatnonzero(gaps)].tocsc())
        field[:, gaps] = among_gaps.solve(-(rows @ field.T)).T


def _differences(size: int) -> sparse.dia_array:
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
