"""Randomised Sobol points in independent replicates."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from truncell._threads import slices
from truncell._types import Array, Seed

REPLICATES = 16
_BITS = 30


@lru_cache(maxsize=4)
def _directions(dim: int, log_size: int) -> Array:
    """The Sobol points at positions 2**k, as integers. Every other point is their exclusive or."""
    from scipy.stats import qmc  # Slow to import.

    engine = qmc.Sobol(dim, scramble=False, bits=_BITS)
    rows = []
    for k in range(log_size):
        engine.fast_forward(2**k - engine.num_generated)
        rows.append(engine.random()[0] * 2**_BITS)
    return np.array(rows, dtype=np.uint32).reshape(log_size, dim)


class SobolPoints:
    """The Sobol sequence under `REPLICATES` random digital shifts, each an unbiased rule."""

    def __init__(self, dim: int, rng: Seed):
        self._shifts = np.random.default_rng(rng).integers(
            0, 2**_BITS, (REPLICATES, dim), np.uint32
        )

    def blocks(self, replicate: int, start: int, stop: int) -> Iterator[Array]:
        """Points ``start`` to ``stop`` (powers of two, or zero), in blocks that fit in cache."""
        dim = self._shifts.shape[1]
        directions = _directions(dim, max(stop - 1, 4095).bit_length())
        log_block = min(max(2**16 // dim, 16), stop - start).bit_length() - 1
        base = self._shifts[replicate][None]
        for direction in directions[:log_block]:
            base = np.concatenate([base, base ^ direction])
        for block in slices(stop - start, len(base)):
            high_bits = ((start + block.start) >> np.arange(len(directions))) & 1
            offset = np.bitwise_xor.reduce(directions[high_bits == 1], axis=0)
            yield ((base ^ offset) + 0.5) * 0.5**_BITS


def per_replicate(n: int) -> int:
    """The power of two that gives at least ``n`` points in all."""
    return 1 << (-(-n // REPLICATES) - 1).bit_length()
