"""Kriging and simulation under one Gaussian model, from draws of its censored values."""
