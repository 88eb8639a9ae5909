"""Vecchia's approximation: the order, the neighbours, the regressions on them, and the solvers."""
