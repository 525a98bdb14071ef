"""PNG and JPEG, which are decoded whole."""
