from censspatial._covariance.identifiability import check_distinct  # noqa: F401  # TEMPORARY
