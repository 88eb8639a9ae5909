"""Path sampling: the likelihood of large data, along a path from independent blocks."""
