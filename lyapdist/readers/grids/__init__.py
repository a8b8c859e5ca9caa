"""Snapshots on rectilinear grids, by way of xarray."""
