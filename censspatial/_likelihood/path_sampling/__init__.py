"""The likelihood of large data: a `path` from one of the `references`, which may use `clusters`."""
