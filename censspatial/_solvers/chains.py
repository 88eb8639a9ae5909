"""The Markov chains that serve the score, the likelihood and prediction."""

import numpy as np

import truncell as tc

CHAINS = 16  # two groups of eight lanes, and enough to estimate an error from their scatter
THIN = 3  # Sweeps are cheap beside the statistics of a draw, and three nearly decorrelate it.
_REFLECTED = 0.7  # This share of reflections triples the effective draws on the dioxin data.


def reflecting_chains(rng: np.random.Generator | None) -> tc.Chains:
    """Reflections cut the slow, field-wide random walk that deep censoring causes."""
    return tc.Chains(CHAINS, overrelax=_REFLECTED, rng=rng)


def whole_steps(draws: float) -> int:
    """Rounded up, so that every chain makes as many draws."""
    return CHAINS * int(np.ceil(draws / CHAINS))
