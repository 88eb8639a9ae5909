"""Mixtures of normals, and their compiled tail probabilities."""
