"""Covariance algebra behind one interface, with a dense and a Vecchia implementation."""
