"""`Classic` and the five published variants, one module each."""
