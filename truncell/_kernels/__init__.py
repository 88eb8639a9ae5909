"""Compiled inner loops. All are cached on disk and release the GIL."""
