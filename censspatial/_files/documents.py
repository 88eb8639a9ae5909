from censspatial._files.tables.opening import TableSet, open_tables  # TEMPORARY

Document = TableSet  # TEMPORARY
open_document = open_tables  # TEMPORARY
