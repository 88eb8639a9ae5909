"""The first stage of reading: one or two files become one table."""
