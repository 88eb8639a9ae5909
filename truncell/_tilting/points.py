"""Randomised Sobol points in independent replicates."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy

from truncell._threads import slices
from truncell._types import Array, Seed

REPLICATES = 16  # The scatter of so many independent estimates gives the standard error.
BLOCK_VALUES = 2**18  # So many values fit in cache, and outweigh the Python around them.
_BITS = 30  # This is SciPy's default precision.
_DIMENSIONS_AT_ONCE = 128  # Reading the table takes longer than a small integral.


@lru_cache(maxsize=4)
def _directions(dim: int, log_size: int) -> Array:
    """Return Sobol's direction numbers (log_size, dim). Each point is an exclusive or of some."""
    try:
        return _from_table(dim, log_size)
    except (OSError, KeyError, IndexError):  # SciPy's table is private, and may move.
        return _from_engine(dim, log_size)


def _from_table(dim: int, log_size: int) -> Array:
    """Compute `_directions` from SciPy's copy of Joe and Kuo's table, without scipy.stats.

    A polynomial ``x^s + a_1 x^(s-1) + ... + 1`` continues its first odd numbers ``m`` by
    ``m_k = m_(k-s) xor 2 a_1 m_(k-1) xor ... xor 2^s m_(k-s)``.
    """
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, initial = table["poly"][np.arange(dim)], table["vinit"][:dim]
    degrees = np.frexp(polynomials)[1] - 1
    odd, columns = np.ones((log_size, dim), np.int64), np.arange(dim)
    for k in range(1, log_size):
        continued = odd[np.maximum(k - degrees, 0), columns]
        for back in range(1, k + 1):
            has_term = (back <= degrees) * (polynomials >> np.maximum(degrees - back, 0)) & 1
            continued ^= has_term * odd[k - back] << back
        odd[k, 1:] = np.where(k < degrees, initial[:, min(k, initial.shape[1] - 1)], continued)[1:]
    return (odd << (_BITS - 1 - np.arange(log_size))[:, None]).astype(np.uint32)


def _from_engine(dim: int, log_size: int) -> Array:
    """Read `_directions` from SciPy's engine, whose point ``2**(k + 1) - 1`` is the k-th."""
    from scipy.stats import qmc  # It is slow to import.

    engine = qmc.Sobol(dim, scramble=False, bits=_BITS)
    rows = []
    for k in range(log_size):
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        rows.append(engine.random()[0] * 2**_BITS)
    return np.array(rows, dtype=np.uint32).reshape(log_size, dim)


class SobolPoints:
    """The Sobol sequence under `REPLICATES` random digital shifts, each an unbiased rule."""

    def __init__(self, dim: int, rng: Seed):
        self._shifts = np.random.default_rng(rng).integers(
            0, 2**_BITS, (REPLICATES, dim), np.uint32
        )

    def blocks(self, replicates: slice, start: int, stop: int) -> Iterator[Array]:
        """Yield points ``start`` to ``stop`` (powers of two, or zero), in blocks (n, dim).

        A block holds equally many points of each of the ``replicates``, one after another.
        """
        dim = self._shifts.shape[1]
        padded = dim + -dim % _DIMENSIONS_AT_ONCE
        directions = _directions(padded, max(stop - 1, 4095).bit_length())[:, :dim]
        log_block = min(max(BLOCK_VALUES // dim, 16), stop - start).bit_length() - 1
        base = np.zeros((1, dim), np.uint32)
        for direction in directions[:log_block]:
            base = np.concatenate([base, base ^ direction])
        for block in slices(stop - start, len(base)):
            high_bits = ((start + block.start) >> np.arange(len(directions))) & 1
            offset = np.bitwise_xor.reduce(directions[high_bits == 1], axis=0)
            integers = base ^ (self._shifts[replicates, None] ^ offset)
            points = integers.reshape(-1, dim).view(np.int32) * 0.5**_BITS
            points += 0.5 ** (_BITS + 1)
            yield points


def per_replicate(n: int) -> int:
    """Return the power of two that, in each replicate, gives at least ``n`` points in all."""
    return 1 << (-(-n // REPLICATES) - 1).bit_length()
