"""Vecchia's approximation: the order, the neighbours, the regressions on them, and the solvers."""

from censspatial._solvers.vecchia.solver import VecchiaSolver as VecchiaSolver  # TEMPORARY
