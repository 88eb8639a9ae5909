"""Compiled inner loops. All release the GIL, and are cached on disk where that is possible."""
