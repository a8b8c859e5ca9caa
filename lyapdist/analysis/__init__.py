"""Analysis of a study's results, on plain xarray."""

from lyapdist.analysis.accessor import Results
from lyapdist.analysis.opening import open_results

__all__ = ["Results", "open_results"]
