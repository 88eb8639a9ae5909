"""Integrals of a generator over a region, and so probabilities and normalising constants."""
