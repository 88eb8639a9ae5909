"""Samplers: each advances chains or makes independent draws."""
