"""Zarr and OME-Zarr. Planning an output does not import the zarr library."""
