"""Predictive distributions, under one Gaussian model or a mixture of them."""
