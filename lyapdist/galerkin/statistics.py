"""A documented path to names that live in `lyapdist.simulation`."""

from lyapdist.simulation.ensemble import Ensemble, run_ensemble
from lyapdist.simulation.spectra import welch
from lyapdist.simulation.statistics import LongTimeStatistics, simulate

__all__ = ["Ensemble", "LongTimeStatistics", "run_ensemble", "simulate", "welch"]
