"""Results: the likelihood of a fit, and inference from it."""
