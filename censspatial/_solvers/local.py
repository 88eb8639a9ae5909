from censspatial._solvers.vecchia.regressions import Places  # noqa: F401  # TEMPORARY
