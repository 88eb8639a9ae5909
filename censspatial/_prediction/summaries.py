"""What can be asked of a predictive distribution, a chunk of sites at a time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from censspatial._model.specification import Sites
from censspatial._parallel import Workers
from censspatial._prediction.sources import Local, Source
from censspatial._transforms.base import Transform
from truncell._support import Array, slices, thread_map

# Takes a chunk's distribution, its blocks' scales and its sites' thresholds; gives columns
# (sites,).
Summary = Callable[[Local, list[Transform], Array], Sequence[Array]]

_CHUNKS_IN_TILE = 64  # about a second's work: worth sending to another process
_BISECTIONS = 22  # of a quantile's log, for about five digits
_DATA_ENDS = 1e-300, 1e300


def moments(local: Local, scales: list[Transform], thresholds: Array) -> Sequence[Array]:
    return local.moments


def data_mean(local: Local, scales: list[Transform], thresholds: Array) -> Sequence[Array]:
    [scale] = scales
    return local.ordinary.expect(scale.backward_mean)


def _exceedance(
    obs: bool, column: int, local: Local, scales: list[Transform], thresholds: Array
) -> Sequence[Array]:
    at = np.column_stack([scale.threshold(thresholds[:, column]) for scale in scales])
    return local.exceedance(obs, at)


def exceedance(obs: bool, column: int = 0) -> Summary:
    """The chance above one ``column`` of thresholds, and its error."""
    return partial(_exceedance, obs, column)


def _quantile(
    level: float,
    obs: bool,
    data_units: bool,
    local: Local,
    scales: list[Transform],
    thresholds: Array,
) -> Sequence[Array]:
    mixture = local.mixture(obs)
    if not data_units:
        return [mixture.quantile(level)]
    if len(scales) == 1:
        return [scales[0].backward(mixture.quantile(level))]
    # Each block goes back to data units in its own way, so the quantile is sought there.
    ends = [
        [scale.backward(end[:, block]) for block, scale in enumerate(scales)]
        for end in mixture.block_brackets(level)
    ]
    low, high = np.log(np.clip([np.min(ends[0], axis=0), np.max(ends[1], axis=0)], *_DATA_ENDS))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        at = np.column_stack([scale.forward(np.exp(middle)) for scale in scales])
        low, high = np.where(
            mixture.exceedance(at).value > 1 - level, (middle, high), (low, middle)
        )
    found = np.exp((low + high) / 2)
    return [
        np.select([low <= np.log(_DATA_ENDS[0]), high >= np.log(_DATA_ENDS[1])], [0, np.inf], found)
    ]


def quantile(level: float, obs: bool, data_units: bool) -> Summary:
    return partial(_quantile, level, obs, data_units)


def _of_tile(shared: tuple[Source, list[Summary]], tile: tuple[Sites, Array]) -> Array:
    source, summaries = shared
    sites, thresholds = tile

    def chunk(part: slice) -> Array:
        local = source.at(sites[part])
        return np.vstack([each(local, source.scales, thresholds[part]) for each in summaries])

    return np.hstack(thread_map(chunk, slices(len(sites), source.chunk_size)))


def summarise(
    source: Source, summaries: list[Summary], sites: Sites, thresholds: Array, workers: Workers
) -> Array:
    """Shape (columns, sites). ``thresholds`` has shape (sites, any)."""
    # Tiles are whole chunks, so the arithmetic is the same wherever they run.
    parts = slices(len(sites), _CHUNKS_IN_TILE * source.chunk_size)
    tiles = [(sites[part], thresholds[part]) for part in parts]
    return np.hstack(workers.map(_of_tile, (source, summaries), tiles, "predict"))
