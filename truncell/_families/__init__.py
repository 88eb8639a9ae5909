"""Families: each gives its density generator."""
