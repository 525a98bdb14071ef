"""What a run reads: the image with its mask, flat and dark, and the chunk cache."""
