"""`preview`: choosing a region, denoising it in several ways, and drawing the results."""
