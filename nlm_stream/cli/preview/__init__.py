"""`nlm-stream preview`: choosing a region, and drawing it before and after."""
