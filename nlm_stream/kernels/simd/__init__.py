"""Explicit vector arithmetic, from which the other kernels are written."""
