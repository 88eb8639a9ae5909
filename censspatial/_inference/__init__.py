"""Inference from a fit: intervals, the bootstrap, and posterior draws of the parameters."""
