"""The public distributions, and the paper's two functions."""
