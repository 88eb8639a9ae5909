"""One integer seed, and the independent streams that derive from it."""

from enum import IntEnum
from numbers import Integral

import numpy as np

from truncell._support import Seed

_SHORT_SEEDS = 2**32  # A seed that we draw is printed, so it should be easy to retype.
_LONG_SEEDS = 2**63  # One drawn from the user's generator is as long as an int64 allows.


class Stream(IntEnum):
    """The independent uses of one seed. Changing a number changes seeded results."""

    FIT = 0
    INFORMATION = 1
    LIKELIHOOD = 2
    POSTERIOR = 3
    SIMULATION = 4
    FOLDS = 5
    RESIDUALS = 6
    BOOTSTRAP = 7
    PARAMETERS = 8
    TREND = 9
    CHECKS = 10
    SCORES = 11

    def of(self, seed: int, *more: int) -> np.random.Generator:
        """Return this use's generator. ``more`` numbers a task within it, such as a fold."""
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(self), *more)))


def as_seed(rng: Seed) -> int:
    """Return an integer seed that stands for ``rng``, so that it can be reported and saved."""
    if isinstance(rng, Integral):
        if rng < 0:
            raise ValueError(f"The seed must be zero or more, not {rng}.")
        return int(rng)
    return int(np.random.default_rng(rng).integers(_SHORT_SEEDS if rng is None else _LONG_SEEDS))
