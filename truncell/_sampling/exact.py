"""Independent draws for the normal and t, by rejection from the minimax-tilted proposal."""

from collections.abc import Callable, Iterator

import numpy as np

from truncell._regions.block import EllipticalBlock
from truncell._tilting.points import BLOCK_VALUES
from truncell._tilting.proposal import TiltedProposal, WeightedDraws
from truncell._types import Array, Seed

_MAX_PROPOSED_VALUES = 5e8  # Proposing so many coordinates takes about half a minute.
_REMEDY = "Use method='slice', which rejects nothing."


def exact_sampler(block: EllipticalBlock, total: int) -> Callable[[int, Seed], Iterator[Array]]:
    """Return a function of ``(n, rng)`` that yields ``n`` independent draws, in arrays (k, p).

    It gives up if the ``total`` that will be asked for, over all calls, would take too long.
    """
    if not block.is_normal_or_t:
        raise ValueError(
            f"method='exact' is for the normal, t and Pearson VII families, not {block.family}."
        )
    proposal = TiltedProposal(block)
    if not proposal.saddle.converged:
        raise RuntimeError(f"Exact draws need the minimax tilt, which was not found. {_REMEDY}")

    def draw(n: int, rng: Seed) -> Iterator[Array]:
        generator = np.random.default_rng(rng)
        size = int(np.clip(2 * n, 256, max(BLOCK_VALUES // proposal.size, 256)))
        proposed, expected = 0, 0.0
        while n > 0:
            drawn = proposal(generator.uniform(2.0**-54, 1.0, (size, proposal.size)))
            chance = np.exp(drawn.log_weight - proposal.log_bound)
            proposed, expected = proposed + size, expected + chance.sum()
            rate = expected / proposed
            is_too_slow = total * proposal.size > _MAX_PROPOSED_VALUES * rate
            if proposed >= 2000 and rate < 0.01 and is_too_slow:
                raise RuntimeError(
                    f"Exact draws are out of reach: the acceptance rate has collapsed to "
                    f"{rate:.1e} in these {len(block.loc)} dimensions. {_REMEDY}"
                )
            kept = np.flatnonzero(generator.random(size) < chance)[:n]
            n -= len(kept)
            yield proposal.to_data(WeightedDraws(*(part[kept] for part in drawn)))

    return draw
