"""`Dataset.lyapdist.plot`."""

import xarray as xr

from lyapdist.analysis.methods import method
from lyapdist.analysis.plots import dynamics, sweeps


class Plots:
    """Figures of a study's results, as `ds.lyapdist.plot`.

    Each method draws on the matplotlib axes `ax`, or on a new figure, and returns the axes. A
    stabilizer has the same colour in every figure. Legends stand below the axes, so give your own
    figures `layout="constrained"`. All maps of one set of results share their axes and colour
    scale. `dataset`, `stabilizer` and `case` may be left out where the results have only one.
    The plots of a `case` run its model again.
    """

    def __init__(self, results: xr.Dataset) -> None:
        self._results = results

    minimum_basis = method(sweeps.minimum_basis)
    success_map = method(sweeps.success_map)
    xi_map = method(sweeps.xi_map)
    xi_curves = method(sweeps.xi_curves)
    histories = method(sweeps.histories)

    tke = method(dynamics.tke)
    first_mode = method(dynamics.first_mode)
    spectrum = method(dynamics.spectrum)
