"""The non-local means search, with its patch distances and weights."""
