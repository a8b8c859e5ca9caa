"""Analysis of results, on plain xarray."""
