"""PNG, JPEG and BMP, which are decoded whole, and the conventions that TIFF shares with them."""
