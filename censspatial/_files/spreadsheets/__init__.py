"""Workbooks: each sheet becomes rows of the cells that it shows."""
