"""Reaching bytes: paths and URLs, retries, gzip and atomic writes."""
