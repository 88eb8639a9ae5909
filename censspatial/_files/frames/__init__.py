"""Formats whose columns already have names and types, and so are read straight into frames."""
