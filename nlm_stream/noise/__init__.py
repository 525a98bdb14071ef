"""Estimating noise, stabilising it, and flat-field correction."""
