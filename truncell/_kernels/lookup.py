"""Evaluating and inverting a tabulated energy ``E(t) = -log g(t)``.

The table's knots are the doubles whose low mantissa bits are zero, so the bits of ``t`` name its
piece and no logarithm is taken. Each piece is a monotone quadratic, which inverts exactly.
"""

import math

import numpy as np

from truncell._kernels.lanes import inlined, kernel
from truncell._types import Array

PIECE_SHIFT = 47  # 32 pieces an octave
GUIDE_SHIFT = 45  # 128 guide cells an octave
GUIDE_START = 1023 << (52 - GUIDE_SHIFT)  # the cell of 1.0


@inlined
def _bits(x: float) -> int:
    """Return the bits of a double, read as an integer."""
    return np.float64(x).view(np.int64)  # type: ignore[return-value]


@inlined
def energy(pieces: Array, t: float) -> float:
    """Return ``E(t)``. A row of ``pieces`` holds a knot, then its quadratic's coefficients."""
    t = min(max(t, pieces[0, 0]), pieces[-1, 0])
    bits = _bits(t)
    row = (bits >> PIECE_SHIFT) - (_bits(pieces[0, 0]) >> PIECE_SHIFT)
    fraction = (bits & ((1 << PIECE_SHIFT) - 1)) * 0.5**PIECE_SHIFT
    return pieces[row, 1] + fraction * (pieces[row, 2] + fraction * pieces[row, 3])


@inlined
def inverse_energy(pieces: Array, guide: Array, level: float) -> float:
    """Return the ``t`` with ``E(t) = level``. ``guide`` narrows the search for its piece."""
    if not level < pieces[-1, 1]:
        return pieces[-1, 0]
    cell = (_bits(level - pieces[0, 1] + 1.0) >> GUIDE_SHIFT) - GUIDE_START
    row, last = guide[cell], guide[cell + 1]
    while row < last:
        middle = (row + last + 1) >> 1
        below = pieces[middle, 1] <= level
        row, last = (middle if below else row), (last if below else middle - 1)
    rise, slope = level - pieces[row, 1], pieces[row, 2]
    root = math.sqrt(max(1.0 + 4.0 * (pieces[row, 3] / slope) * (rise / slope), 0.0))
    fraction = 2.0 * rise / (slope * (1.0 + root))
    return pieces[row, 0] + fraction * (pieces[row + 1, 0] - pieces[row, 0])


@kernel
def energies(pieces: Array, t: Array, out: Array) -> None:
    """Fill ``out`` with the `energy` of each ``t``."""
    for i in range(len(t)):
        out[i] = energy(pieces, t[i])
