"""Reaching bytes: paths and URLs, raw arrays in files, and gzip."""
