"""How far apart the solutions from different starts lie."""

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.rows import require_arrays
from lyapdist.analysis.table import CELL, along_case, case_table, distinct, to_dataset
from lyapdist.galerkin.arrays import Array

MAX_STARTS = 32
_CELLS_A_READ = 64
_NAMES = {
    "largest_angle": "median over pairs of starts of the largest principal angle, in degrees",
    "mean_angle": "median over pairs of starts of the mean principal angle, in degrees",
    "widest_angle": "largest principal angle between any two starts, in degrees",
    "solutions": "converged distinct starts that were compared",
}


def solution_spread(results: xr.Dataset) -> xr.Dataset:
    """Measure how far apart the solutions from different starts lie, from at most 32 starts.

    Returns
    -------
    xarray.Dataset
        Principal angles in degrees, over (dataset, stabilizer, n_modes, n_basis).
    """
    table = case_table(results)
    results = along_case(results)
    require_arrays(results, "transform")
    starts = distinct(table[table["_converged"] & table["_rotates"]])
    starts = starts.groupby(CELL).head(MAX_STARTS)
    rows = starts["_row"].to_numpy()
    cells = [(key, rows[at]) for key, at in starts.groupby(CELL).indices.items() if len(at) > 1]
    cells.sort(key=lambda cell: cell[1].min())  # neighbours share chunks
    stored = results["transform"].variable.transpose("case", "basis_mode", "mode")
    found = []
    for first in range(0, len(cells), _CELLS_A_READ):
        some = cells[first : first + _CELLS_A_READ]
        wanted = np.sort(np.concatenate([rows for _, rows in some]))
        transforms = stored.isel(case=wanted).compute(scheduler="synchronous").values
        for key, rows in some:
            *_, n_modes, n_basis = key
            angles = principal_angles(transforms[wanted.searchsorted(rows), :n_basis, :n_modes])
            largest = angles.max(axis=1)
            mean = angles.mean(axis=1)
            found.append((*key, np.median(largest), np.median(mean), largest.max(), len(rows)))
    return to_dataset(pd.DataFrame(found, columns=[*CELL, *_NAMES]).set_index(CELL), _NAMES)


def principal_angles(bases: Array) -> Array:
    """Degrees between each pair of orthonormal bases: (start, N, n) -> (pair, n)."""
    first, second = np.triu_indices(len(bases), 1)
    cosines = np.linalg.svd(bases[first].swapaxes(1, 2) @ bases[second], compute_uv=False)
    return np.degrees(np.arccos(cosines.clip(0, 1)))
