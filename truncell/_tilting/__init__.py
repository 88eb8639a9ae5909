"""Importance sampling of a normal or t in a box, by minimax tilting of Sobol points."""
