from censspatial._solvers.vecchia.neighbours import earlier_neighbours, maximin_order  # noqa: F401  # TEMPORARY
