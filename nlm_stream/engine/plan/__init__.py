"""Choosing tiles and threads for a file job, and forecasting its memory and time."""
