"""Files: from bytes on disk to a table of cells."""
