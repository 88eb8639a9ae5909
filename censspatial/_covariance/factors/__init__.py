"""The factors of a covariance's terms, one to a file."""
