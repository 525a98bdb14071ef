"""Where tasks execute: this process's threads, or a dask cluster."""
