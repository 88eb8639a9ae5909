"""Regions cut by linear constraints, and their reduction to a box with further faces."""
