"""The internals that censspatial shares: array types, threads, argument checks and vector lanes.

It imports them from here and from nowhere else, so the rest of truncell is free to change.
"""

from truncell._checks import count
from truncell._diagnostics import variance_of_mean
from truncell._distribution import whitened_normal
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
from truncell._probability.resampling import Resampled, resampled_normal
from truncell._threads import serial_blas, slices, thread_map
from truncell._types import Array, Seed

__all__ = [
    "WIDTH",
    "Array",
    "Lanes",
    "Resampled",
    "Seed",
    "absolute",
    "count",
    "empty_lanes",
    "exp",
    "if_less",
    "inlined",
    "interval_draw",
    "kernel",
    "load",
    "polynomial",
    "resampled_normal",
    "serial_blas",
    "slices",
    "splat",
    "sqrt",
    "store",
    "thread_map",
    "total",
    "variance_of_mean",
    "whitened_normal",
]
