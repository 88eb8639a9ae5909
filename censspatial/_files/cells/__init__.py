"""What every format shares: the text of a cell, the name of a column, and rows of cells."""
