"""Sweeps of a normal vector under order constraints, for one chain.

The density is ``exp(-(|r|**2 - |U' r|**2) / 2)``, with ``r = root @ z + shift``. A sweep has three
kinds of move, each of which keeps the order:

- a slice step in each coordinate, between its predecessors and its successors;
- a slice step that shifts a block of coordinates together, the last block being all of them;
- stretches, which multiply the gap between two coordinates and carry the rest along. Coordinate
  steps alone would take about ``n**2`` sweeps to do what one stretch does.

A stretch is a group move (Liu and Sabatti 2000, Biometrika 87, 353).
"""

import math
from typing import NamedTuple

from truncell._kernels.algorithm_1 import slice_step
from truncell._kernels.lanes import inlined, kernel, lane, splat, uniform
from truncell._types import Array

_OVERRELAX = 0.6  # This share of reflections speeds the random walk of loosely bound coordinates.
_STRETCHES = 6  # in a sweep; together they then cost about as much as its other moves
_LOGISTIC_SCALE = 0.6  # of a standard deviation: the logistic that is nearest to a normal


class PartialOrder(NamedTuple):
    """The constraints among n coordinates, and the blocks of them that also move together."""

    by_lower: Array  # the coordinates, sorted by the lower ends of their intervals
    by_upper: Array  # the same, sorted by the upper ends
    n_below: Array  # A coordinate's predecessors are so many of the first in ``by_upper``.
    first_above: Array  # Its successors are ``by_lower`` from this position on.
    members: Array  # of each block in turn. None has a predecessor.
    block_starts: Array
    pivots: Array  # the positions in ``by_lower`` among which a stretch picks its two ends


class MoveDensity(NamedTuple):
    """The density along each move: the n coordinates, then the blocks, then all of them at once."""

    data: Array  # With the next two, the sparse columns of ``root @ moves``.
    indices: Array
    starts: Array
    loadings: Array  # (moves, k): ``U'`` times each of those columns
    root_curvature: Array  # (moves,): the square root of the energy's second derivative


class OrderedState(NamedTuple):
    """A chain's state, which a sweep changes in place, and its scratch space."""

    z: Array
    residual: Array  # r
    projection: Array  # U' r
    random: Array
    ceilings: Array  # (n + 1,): the least ``z`` from each position of ``by_lower`` on
    residual_slope: Array  # the derivatives of r and of U' r along a stretch
    projection_slope: Array


@kernel
def ordered_sweeps(
    density: MoveDensity, order: PartialOrder, state: OrderedState, thin: int, draws: Array
) -> None:
    """Advance the chain, and keep every ``thin``-th sweep as a row of ``draws``."""
    for i in range(len(draws)):
        for _ in range(thin):
            _fill_ceilings(order, state)
            _shift_blocks(density, order, state)
            _update_coordinates(density, order, state)
            for _ in range(_STRETCHES):
                _stretch(density, order, state)
        for j in range(len(state.z)):
            draws[i, j] = state.z[j]


@inlined
def _fill_ceilings(order: PartialOrder, state: OrderedState) -> None:
    """Set ``state.ceilings`` from the present position."""
    least = math.inf
    state.ceilings[len(state.z)] = least
    for position in range(len(state.z) - 1, -1, -1):
        least = min(least, state.z[order.by_lower[position]])
        state.ceilings[position] = least


@kernel
def _slice_move(
    density: MoveDensity, state: OrderedState, move: int, down: float, up: float
) -> float:
    """Draw a step from ``down`` to ``up`` along a move, update the residual, and return it."""
    residual, projection = state.residual, state.projection
    entries = range(density.starts[move], density.starts[move + 1])
    gradient = 0.0
    for entry in entries:
        gradient += density.data[entry] * residual[density.indices[entry]]
    for k in range(len(projection)):
        gradient -= density.loadings[move, k] * projection[k]

    unit, uniforms = density.root_curvature[move], uniform(state.random)
    slack = splat(-2.0 * math.log(lane(uniforms, 1)))
    ends = splat(min(down, 0.0) * unit), splat(max(up, 0.0) * unit)
    step = lane(slice_step(splat(gradient / unit), slack, *ends, _OVERRELAX, uniforms), 0) / unit

    for entry in entries:
        residual[density.indices[entry]] += step * density.data[entry]
    for k in range(len(projection)):
        projection[k] += step * density.loadings[move, k]
    return step


@inlined
def _shift_blocks(density: MoveDensity, order: PartialOrder, state: OrderedState) -> None:
    """Shift each block. Its successors are in no block, so their ceilings stay true."""
    z = state.z
    for block in range(len(order.block_starts) - 1):
        entries = range(order.block_starts[block], order.block_starts[block + 1])
        room = math.inf
        for entry in entries:
            j = order.members[entry]
            room = min(room, state.ceilings[order.first_above[j]] - z[j])
        step = _slice_move(density, state, len(z) + block, -math.inf, room)
        for entry in entries:
            z[order.members[entry]] += step


@inlined
def _update_coordinates(density: MoveDensity, order: PartialOrder, state: OrderedState) -> None:
    """Move each coordinate, and then all of them together.

    In the order ``by_lower``, a coordinate's predecessors have all moved, and its successors have
    not. So a running maximum and the ceilings bound it.
    """
    z, floor, n_seen = state.z, -math.inf, 0
    for j in order.by_lower:
        while n_seen < order.n_below[j]:
            floor = max(floor, z[order.by_upper[n_seen]])
            n_seen += 1
        ceiling = state.ceilings[order.first_above[j]]
        step = _slice_move(density, state, j, floor - z[j], ceiling - z[j])
        z[j] = min(max(z[j] + step, floor), ceiling)
    step = _slice_move(density, state, len(density.root_curvature) - 1, -math.inf, math.inf)
    for j in range(len(z)):
        z[j] += step


@inlined
def _pivot(order: PartialOrder, z: Array, position: int) -> float:
    """Return the coordinate at a position of ``by_lower``; or beyond its ends, the extreme one."""
    if 0 <= position < len(z):
        return z[order.by_lower[position]]
    extreme = z[0]
    for value in z:
        extreme = min(extreme, value) if position < 0 else max(extreme, value)
    return extreme


@kernel
def _stretch(density: MoveDensity, order: PartialOrder, state: OrderedState) -> None:
    """Move to ``z + (s - 1) * (clip(z, low, high) - anchor)``, for two random pivots.

    The anchor is the pivot on whose side more coordinates lie, so that fewer move.
    """
    z, uniforms = state.z, uniform(state.random)
    first = order.pivots[int(lane(uniforms, 0) * len(order.pivots))]
    second = order.pivots[int(lane(uniforms, 1) * len(order.pivots))]
    ends = _pivot(order, z, first), _pivot(order, z, second)
    low, high = min(ends), max(ends)
    if low == high:
        return
    anchor = low if first + second >= len(z) else high

    n_between = _fill_slopes(density, state, low, high, anchor)
    curvature = _inner(state.residual_slope, state.residual_slope)
    curvature -= _inner(state.projection_slope, state.projection_slope)
    gradient = _inner(state.residual_slope, state.residual)
    gradient -= _inner(state.projection_slope, state.projection)
    s = _stretch_factor(curvature, gradient, n_between - 1, lane(uniforms, 2), lane(uniforms, 3))

    for j in range(len(z)):
        z[j] += (s - 1.0) * (min(max(z[j], low), high) - anchor)
    for i in range(len(state.residual)):
        state.residual[i] += (s - 1.0) * state.residual_slope[i]
    for k in range(len(state.projection)):
        state.projection[k] += (s - 1.0) * state.projection_slope[k]


@inlined
def _fill_slopes(
    density: MoveDensity, state: OrderedState, low: float, high: float, anchor: float
) -> int:
    """Set the state's two slopes for a stretch, and return the count from ``low`` to ``high``."""
    for i in range(len(state.residual_slope)):
        state.residual_slope[i] = 0.0
    for k in range(len(state.projection_slope)):
        state.projection_slope[k] = 0.0
    n_between = 0
    for j in range(len(state.z)):
        n_between += low <= state.z[j] <= high
        slope = min(max(state.z[j], low), high) - anchor
        if slope != 0.0:
            for entry in range(density.starts[j], density.starts[j + 1]):
                state.residual_slope[density.indices[entry]] += slope * density.data[entry]
            for k in range(len(state.projection_slope)):
                state.projection_slope[k] += slope * density.loadings[j, k]
    return n_between


@inlined
def _inner(first: Array, second: Array) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inlined
def _stretch_factor(a: float, b: float, m: int, proposing: float, accepting: float) -> float:
    """Return ``s`` after a Metropolis-Hastings step from 1, given two uniform numbers.

    The density of ``log s`` is ``s**m * exp(-a (s - 1)**2 / 2 - b (s - 1))``, in which ``s**m`` is
    the Jacobian. The proposal is logistic about its mode, the root of ``a s**2 + (b - a) s = m``.
    """
    if not a > 0.0:
        return 1.0
    larger = (abs(b - a) + math.sqrt((b - a) ** 2 + 4.0 * a * m)) / 2.0
    mode = m / larger if b > a else larger / a  # Neither form cancels.
    width = _LOGISTIC_SCALE / math.sqrt(a * mode * mode + m)
    log_s = math.log(mode) + width * math.log(proposing / (1.0 - proposing))
    s, present = math.exp(log_s), abs(math.log(mode)) / width
    log_proposal_ratio = -present - 2.0 * math.log1p(math.exp(-present))
    log_proposal_ratio -= math.log(proposing * (1.0 - proposing))
    log_target_ratio = m * log_s - (s - 1.0) * (a * (s - 1.0) / 2.0 + b)
    return s if math.log(accepting) < log_target_ratio + log_proposal_ratio else 1.0
