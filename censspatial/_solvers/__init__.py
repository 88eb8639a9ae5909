"""Covariance algebra behind one interface, with a dense and a Vecchia implementation."""

from censspatial._solvers.vecchia import solver as vecchia  # noqa: F401  # TEMPORARY
