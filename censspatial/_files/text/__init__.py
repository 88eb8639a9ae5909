"""Text files: bytes are decoded to characters, which are then split into rows of cells."""
