"""The free parameters: their working coordinates, and whether the data determine them."""
