from censspatial._files.cells.names import NoSuchColumnError as NoSuchColumnError  # TEMPORARY
from censspatial._files.cells.names import fold as fold  # TEMPORARY
from censspatial._files.cells.names import match_column as match_column  # TEMPORARY
