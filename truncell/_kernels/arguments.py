"""The named arguments that the sweep kernels share. A last axis of 8 holds eight chains."""

from typing import NamedTuple

import numpy as np

from truncell._types import Array

NORMAL, PEARSON, TABULATED = range(3)
LEVEL_PER_COORDINATE, LEVEL_PER_SWEEP, GIBBS = range(3)


class CompiledGenerator(NamedTuple):
    """A generator ``g``: the normal's, ``(1 + t / nu)**-m``, or the arrays of an `EnergyTable`."""

    kind: int  # NORMAL, PEARSON or TABULATED
    m: float = 0.0
    nu: float = 0.0
    pieces: Array = np.zeros((0, 4))
    guide: Array = np.zeros(0, np.int64)


class SweepDensity(NamedTuple):
    """The density ``g(x'Px + 2 linear'x + constant + radius)`` in a box, apart from ``P``.

    ``radius`` is the squared length of ``n_free`` further coordinates that are not sampled.
    """

    generator: CompiledGenerator
    linear: Array
    constant: float
    lower: Array
    upper: Array
    dim: int  # the dimension of the generator, which counts the free coordinates
    n_free: int
    radius_window: float  # the first width of a slice for the log of the radius
    max_log_scaling: float  # the range of the scaling move, or 0 for no such move


class SweepSettings(NamedTuple):
    """The choice of update, each coordinate's chance of a reflection, and the thinning."""

    update: int  # LEVEL_PER_COORDINATE, LEVEL_PER_SWEEP or GIBBS
    overrelax: Array
    thin: int


class ChainGroup(NamedTuple):
    """The state of eight chains, which a sweep changes in place."""

    position: Array  # (p, 8)
    auxiliary: Array  # the quadratic form and the radius (2, 8), or a sparse sweep's residual
    random: Array  # (4, 8), the state of `lanes.uniform`
