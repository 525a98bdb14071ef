"""The metadata that makes a zarr store an OME-Zarr."""
