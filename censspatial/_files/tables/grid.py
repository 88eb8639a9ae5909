from censspatial._files.cells.numerals import is_number as is_number  # TEMPORARY
