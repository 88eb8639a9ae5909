"""Markov chains, which run `_kernels.algorithm_1` and its variants, and exact draws."""
