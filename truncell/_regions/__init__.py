"""Boxes and linear constraints, and the reduction of any region to a box with extra faces."""
