from censspatial._files.cells.numerals import cell_text as cell_text  # TEMPORARY
from censspatial._files.cells.numerals import is_numeral as is_numeral  # TEMPORARY
from censspatial._files.cells.numerals import readings as readings  # TEMPORARY
from censspatial._files.cells.numerals import tidy as tidy  # TEMPORARY
