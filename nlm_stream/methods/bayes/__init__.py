"""`Bayes`, the method for the best quality."""
