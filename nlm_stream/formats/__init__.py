"""Files to and from one plain record, one module a format."""
