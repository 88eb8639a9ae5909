"""The internals that censspatial shares: array types, threads, argument checks and vector lanes.

It imports them from here and from nowhere else, so the rest of truncell is free to change.
"""

# ruff: noqa: F401

from truncell._checks import count
from truncell._diagnostics import variance_of_mean
from truncell._distributions.elliptical import CanonicalNormal
from truncell._kernels.elementary import exp, polynomial, total
from truncell._kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    empty_lanes,
    if_less,
    inlined,
    kernel,
    load,
    splat,
    sqrt,
    store,
)
from truncell._kernels.normal import interval_draw
from truncell._kernels.normal_lanes import tail_ratio_polynomial
from truncell._linalg import pivoted_root
from truncell._probability.resampling import Resampled, resampled_normal
from truncell._sampling.ordered import IntervalCells, OrderedChain, interval_cells
from truncell._threads import serial_blas, slices, thread_map
from truncell._types import Array, Seed
