"""Whole data sets, to a Zarr store and back to NetCDF."""
