"""Runs both passes on dask. No other layer imports it."""
