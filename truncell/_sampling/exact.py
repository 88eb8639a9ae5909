"""Independent draws for the normal and t, by rejection from the minimax-tilted proposal."""

from collections.abc import Callable, Iterator

import numpy as np

from truncell._block import Block
from truncell._probability.proposal import Proposal, Weighted, is_tiltable
from truncell._types import Array, Seed

_PATIENCE = 5e8  # proposed coordinates: about half a minute
_REMEDY = "Use method='slice', which rejects nothing."


def exact_draws(block: Block, total: int) -> Callable[[int, Seed], Iterator[Array]]:
    """A function that yields ``n`` draws in arrays (k, p); ``total`` will be asked for in all."""
    if not is_tiltable(block):
        raise ValueError(
            f"method='exact' is for the normal, t and Pearson VII families, not {block.family}."
        )
    proposal = Proposal(block)
    if not proposal.saddle.converged:
        raise RuntimeError(f"Exact draws need the minimax tilt, which was not found. {_REMEDY}")

    def draw(n: int, rng: Seed) -> Iterator[Array]:
        generator = np.random.default_rng(rng)
        size = int(np.clip(2 * n, 256, max(2**18 // proposal.size, 256)))
        proposed, expected = 0, 0.0
        while n > 0:
            drawn = proposal(generator.uniform(2.0**-54, 1.0, (size, proposal.size)))
            chance = np.exp(drawn.log_weight - proposal.log_bound)
            proposed, expected = proposed + size, expected + chance.sum()
            rate = expected / proposed
            if proposed >= 2000 and rate < 0.01 and total * proposal.size > _PATIENCE * rate:
                raise RuntimeError(
                    f"Exact draws are out of reach: the acceptance rate has collapsed to "
                    f"{rate:.1e} in these {len(block.loc)} dimensions. {_REMEDY}"
                )
            kept = np.flatnonzero(generator.random(size) < chance)[:n]
            n -= len(kept)
            yield proposal.to_data(Weighted(*(part[kept] for part in drawn)))

    return draw
