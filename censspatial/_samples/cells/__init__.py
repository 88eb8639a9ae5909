"""The meaning of one column's cells: numbers with marks, dates, units and categories."""
