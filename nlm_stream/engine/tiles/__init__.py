"""Computing one tile, and all tiles of a numpy or a dask array."""
