"""Results that follow a known law, for the tests of analyses."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr


def synthetic(
    threshold=lambda dataset, n: 3 * n,
    datasets=("flow",),
    stabilizers=("newton",),
    n_modes=range(2, 9),
    n_basis=range(2, 41),
    starts=((0.0, 0),),
    **columns,
):
    """Solves converge from N = threshold(dataset, n). `columns` are values or functions of rows."""
    needed = {(dataset, n): threshold(dataset, n) for dataset in datasets for n in n_modes}
    points = itertools.product(datasets, stabilizers, n_modes, n_basis, starts)
    rows = pd.DataFrame(
        [
            (d, s, n, size, *start, size >= needed[d, n])
            for d, s, n, size, start in points
            if size > n
        ],
        columns=["dataset", "stabilizer", "n_modes", "n_basis", "perturbation", "seed", "exists"],
    )
    rows = rows.assign(
        status=np.where(rows.exists, "converged", "stalled"),
        basis_ratio=rows.n_basis / rows.n_modes,
        reynolds=np.nan,
        center_ratio=0.1,
        xi=0.5,
    ).assign(**columns)
    variables = {name: ("case", rows[name].to_numpy()) for name in rows}
    return xr.Dataset(variables, {"case": np.arange(len(rows))})
