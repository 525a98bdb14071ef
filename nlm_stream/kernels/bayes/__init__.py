"""Non-local Bayes: matching patches, and filtering them in groups."""
