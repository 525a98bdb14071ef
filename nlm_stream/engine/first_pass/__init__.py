"""The first pass: sampling blocks, and merging their statistics."""
