"""Outputs other than zarr, whose tiles wait as raw chunks until all of them are done."""
