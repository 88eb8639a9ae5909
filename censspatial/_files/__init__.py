"""Reading a file as tables, and saving files. Each stage imports only from those above it.

1. `source`: the bytes of a file or a pipe, unpacked if they are compressed.
2. `cells`: what the formats share: numerals, column names, and the search for a header.
3. `text` and `spreadsheets` turn bytes into rows of cells, and `frames` into DataFrames.
4. `tables`: a `Table` from either. Start at `tables.opening.open_tables`, which picks the format.

`saving` stands apart: it writes files atomically, and keeps models and checkpoints in archives.
"""
