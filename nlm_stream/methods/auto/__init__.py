"""`Auto`, the default method."""
