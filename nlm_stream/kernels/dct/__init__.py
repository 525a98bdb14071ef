"""Shrinking the DCT coefficients of overlapping cells."""
