"""Axes, regions and grids, which every layer uses."""
