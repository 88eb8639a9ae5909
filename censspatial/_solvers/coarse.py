from censspatial._solvers.vecchia.coarse import CoarseSolver, coarse_parts  # noqa: F401  # TEMPORARY
