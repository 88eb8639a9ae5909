from censspatial._solvers.vecchia.arrangement import arrange  # noqa: F401  # TEMPORARY
from censspatial._solvers.vecchia.arrangement import has_fixed_neighbours as is_fixed  # noqa: F401  # TEMPORARY
