"""Summaries of a predictive distribution, a chunk of sites at a time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from censspatial._model.specification import Sites
from censspatial._parallel import Workers
from censspatial._prediction.mixtures.mixture import Mixture, MonteCarloMean
from censspatial._prediction.predictive.interface import Marginals, PredictiveDistribution
from censspatial._transforms.base import Transform
from truncell._support import Array, slices, thread_map

# A summary takes a chunk's distribution, its blocks' transforms and its sites' thresholds. It
# returns columns of shape (sites,), and must be picklable.
Summary = Callable[[Marginals, list[Transform], Array], Sequence[Array]]

_CHUNKS_IN_TILE = 64  # This is about a second's work, worth sending to another process.
_BISECTIONS = 22  # of a quantile's log, for about five digits
_DATA_RANGE = 1e-300, 1e300  # Beyond these, a quantile counts as 0 or as infinite.


def moments(local: Marginals, scales: list[Transform], thresholds: Array) -> Sequence[Array]:
    """Return the columns of `FieldMoments`."""
    moments = local.moments
    return moments._replace(mean=scales[0].to_fitted_scale(moments.mean))


def expectation(
    mixture: Mixture, scales: list[Transform], function: Callable[[Transform, Array, Array], Array]
) -> MonteCarloMean:
    """Return the mean over the components of ``function(transform, mean, variance)``."""
    if len(scales) == 1:
        return mixture.expect(partial(function, scales[0]))
    by_block = [
        function(scale, mixture.means[:, block], mixture.variances[:, block, None]).mean(axis=1)
        for block, scale in enumerate(scales)
    ]
    return mixture.average(np.column_stack(by_block))


def data_mean(local: Marginals, scales: list[Transform], thresholds: Array) -> Sequence[Array]:
    """Return the mean of a new measurement in data units, and its Monte Carlo error."""
    return expectation(
        local.normal_measurement, scales, lambda scale, *normal: scale.backward_mean(*normal)
    )


def _exceedance(
    obs: bool, column: int, local: Marginals, scales: list[Transform], thresholds: Array
) -> Sequence[Array]:
    """Return the probability above one ``column`` of thresholds, and its Monte Carlo error."""
    at = np.stack([scale.threshold(thresholds[:, [column]]) for scale in scales], axis=1)
    return local.exceedance(obs, at)


def exceedance(obs: bool, column: int = 0) -> Summary:
    """Return the summary `_exceedance`, of a new measurement if ``obs`` and else of the field."""
    return partial(_exceedance, obs, column)


def _quantile(
    level: float,
    obs: bool,
    data_units: bool,
    local: Marginals,
    scales: list[Transform],
    thresholds: Array,
) -> Sequence[Array]:
    """Return the quantile at ``level``, on the modelled scale or in data units."""
    mixture = local.mixture(obs)
    if not data_units:
        return [scales[0].to_fitted_scale(mixture.quantile(level))]
    if len(scales) == 1:
        return [scales[0].backward(mixture.quantile(level))]
    # Each block goes back to data units in its own way, so the quantile is bisected there.
    lower_ends, upper_ends = (
        np.hstack([scale.backward(end[:, [block]]) for block, scale in enumerate(scales)])
        for end in mixture.block_brackets(level)
    )
    bracket = [lower_ends.min(axis=1), upper_ends.max(axis=1)]
    low, high = np.log(np.clip(bracket, *_DATA_RANGE))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        at = np.stack([scale.forward(np.exp(middle[:, None])) for scale in scales], axis=1)
        is_too_low = mixture.exceedance(at).value > 1 - level
        low, high = np.where(is_too_low, (middle, high), (low, middle))
    least, most = np.log(_DATA_RANGE)
    return [np.select([low <= least, high >= most], [0, np.inf], np.exp((low + high) / 2))]


def quantile(level: float, obs: bool, data_units: bool) -> Summary:
    """Return the summary `_quantile`, of a new measurement if ``obs`` and else of the field."""
    return partial(_quantile, level, obs, data_units)


def _summarise_tile(
    shared: tuple[PredictiveDistribution, list[Summary]], tile: tuple[Sites, Array]
) -> Array:
    """Return the summaries of one tile of (sites, thresholds), with a thread for each chunk."""
    source, summaries = shared
    sites, thresholds = tile

    def chunk(part: slice) -> Array:
        local = source.at(sites[part])
        return np.vstack([f(local, source.scales, thresholds[part]) for f in summaries])

    return np.hstack(thread_map(chunk, slices(len(sites), source.chunk_size)))


def summarise(
    source: PredictiveDistribution,
    summaries: list[Summary],
    sites: Sites,
    thresholds: Array,
    workers: Workers,
) -> Array:
    """Return the summaries' columns stacked as (columns, sites), given thresholds (sites, any)."""
    # Tiles are whole chunks, so the arithmetic is the same wherever they run.
    parts = slices(len(sites), _CHUNKS_IN_TILE * source.chunk_size)
    tiles = [(sites[part], thresholds[part]) for part in parts]
    return np.hstack(workers.map(_summarise_tile, (source, summaries), tiles, "predict"))
