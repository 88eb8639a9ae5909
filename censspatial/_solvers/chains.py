"""The Markov chains that serve the score, the likelihood and prediction."""

import numpy as np

import truncell as tc

CHAINS = 16  # Two groups of eight lanes are enough to estimate an error from their scatter.
THIN = 3  # Sweeps are cheap beside the statistics of a draw, and three nearly decorrelate it.
_REFLECTED = 0.7  # This share of reflections triples the effective draws on the dioxin data.


def reflecting_chains(rng: np.random.Generator | None) -> tc.Chains:
    """Return overrelaxed chains, whose reflections cut the slow, field-wide random walk that deep
    censoring causes."""
    return tc.Chains(CHAINS, overrelax=_REFLECTED, rng=rng)


def whole_steps(draws: float) -> int:
    """Round a number of draws up, so that every chain makes as many."""
    return CHAINS * int(np.ceil(draws / CHAINS))
