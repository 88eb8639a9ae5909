"""From a table of cells to `Samples`. `reader.read_samples` runs the last two of these stages.

Each folder imports only from those above it.

``cells``         What a cell means: a number with "<" or a flag, a date, a unit, a category.
``coordinates``   Which columns are coordinates, in which system, and whether they are plausible.
``agencies``      The columns and the code lists of each agency's format, one file each.
``assembling``    One or two files become one table, with coordinates in every row.
``interpreting``  Rows are filtered, and each becomes an interval for the response, in one unit.

The stages share `options`, `messages` and `guessing`, and produce `censored` and `samples`.
`overview`, `prediction_sites` and `roles` are built on them.
"""
