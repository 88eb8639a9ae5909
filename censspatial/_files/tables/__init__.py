"""Tables: rows of cells get a header, named columns and row numbers."""
