"""Averages over a region, with intervals from joint conditional simulation.

Expected values are summed over every cell, at the estimates or over the draws of ranks. The
simulations are at a weighted subsample of the cells, and their draws are corrected for what it
changes in the expected values.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from censspatial._decisions.mass import partial_expectation
from censspatial._decisions.query import ThresholdQuery
from censspatial._geography.cells import systematic_sample
from censspatial._inputs import Inputs
from censspatial._model.specification import Sites
from censspatial._prediction import areal, summaries
from censspatial._prediction.areal import SimulatedMeans
from censspatial._prediction.predictive.interface import Marginals, SimulatedFields
from censspatial._seeds import Stream
from censspatial._transforms.base import Transform
from truncell._support import Array

# With four simulated cells to a sample, their own scatter adds under a tenth to an interval.
_FEWEST_CELLS, _CELLS_PER_SAMPLE, _MOST_CELLS = 200, 4, 1500
# The median and the expected plume cost the most for each draw, so they take one in so many.
_MEDIAN_STRIDE, _PLUME_STRIDE = 4, 16
_BISECTIONS = 12  # They find a field's median to 1/4096 of its range.


class WeightedCells(NamedTuple):
    """The cells over which to average: an area or a volume, at one time."""

    sites: Sites
    positions: Array  # (cells, 2 or 3)
    weights: Array  # summing to 1
    n_samples: int  # roughly how many lie among them


class IntervalEstimate(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    lower: float
    upper: float

    def columns(self, name: str, factor: float = 1.0) -> dict[str, float]:
        """Return ``name``, ``name_lower`` and ``name_upper`` for a table, each times ``factor``."""
        names = name, f"{name}_lower", f"{name}_upper"
        return {column: factor * value for column, value in zip(names, self, strict=True)}


class RegionAverages(NamedTuple):
    """What many new samples spread over a region would show, in data units."""

    mean: IntervalEstimate
    mean_mc_se: float
    ucl95: float
    ucl95_mc_se: float
    median: IntervalEstimate
    share: IntervalEstimate  # above the threshold
    share_mc_se: float
    plume: IntervalEstimate | None  # the mean, with results below the threshold counted as 0


class _ExpectedAverages(NamedTuple):
    """A region's expected averages at the estimates, in the order that the summaries give them."""

    mean: float
    mean_mc_se: float
    share: float
    share_mc_se: float
    plume: float = np.nan


class _CellSubsample(NamedTuple):
    """The cells to simulate, and the expected averages over all cells and over these alone."""

    sites: Sites
    weights: Array
    over_all: _ExpectedAverages
    over_subsample: _ExpectedAverages


class _SimulatedAverages(NamedTuple):
    """A region's averages in each of some simulated fields."""

    mean: SimulatedMeans
    median: Array
    share: Array
    plume: SimulatedMeans | None


def region_averages(
    query: ThresholdQuery, regions: Sequence[WeightedCells], n: int, has_plume: bool
) -> list[RegionAverages]:
    """Return each region's averages from ``n`` simulations; the plume's only if ``has_plume``."""
    subsamples = [_subsample(query, region, has_plume) for region in regions]
    problem = query.fit.problem
    # Where kriging weights are not exact, a simulation also draws the data's rows.
    together = 1 if problem.solver_plan.is_exact else len(problem)
    sizes = np.array([len(subsample.weights) for subsample in subsamples])
    group_of = (np.cumsum(sizes) - sizes) // together
    is_positive = bool(query.spec.transform.name)
    averages = []
    for group in np.unique(group_of).tolist():
        members = [subsamples[k] for k in np.flatnonzero(group_of == group)]
        weights = [member.weights for member in members]
        batches = query.over_parameters.map_simulations(
            partial(_average_fields, weights, query.threshold, has_plume),
            _concatenate_sites([member.sites for member in members]),
            n,
            Stream.SIMULATION.of(query.seed, group),
            query.local_terms,
        )
        for k, member in enumerate(members):
            averages.append(_estimate(member, [batch[k] for batch in batches], is_positive))
    return averages


def _expected_plume(
    local: Marginals, scales: list[Transform], thresholds: Array
) -> Sequence[Array]:
    """Return ``E[Y 1(Y > threshold)]`` for a new sample at each site, as a `summaries.Summary`."""
    mixture = local.normal_measurement
    some = slice(None, None, _PLUME_STRIDE)
    mixture = mixture._replace(means=mixture.means[:, :, some])
    scales = [scale.take(some) for scale in scales]
    above = partial(partial_expectation, threshold=float(thresholds[0, 0]))
    return [summaries.expectation(mixture, scales, above).value]


def _subsample(query: ThresholdQuery, region: WeightedCells, has_plume: bool) -> _CellSubsample:
    """Choose the cells to simulate, favouring an uncertain exceedance or a high, skewed mean."""
    wanted = [summaries.data_mean, summaries.exceedance(True)]
    expected = query.summarise(region.sites, [*wanted, _expected_plume] if has_plume else wanted)
    mean, _, probability, *_ = expected
    importance = _relative_to_mean(np.sqrt(probability * (1 - probability)), region.weights)
    if query.spec.transform.name:
        importance += _relative_to_mean(mean, region.weights)
    size = min(_FEWEST_CELLS + _CELLS_PER_SAMPLE * region.n_samples, _MOST_CELLS)
    rows, weights = systematic_sample(region.positions, region.weights, importance, size)
    over_all = _ExpectedAverages(*expected @ region.weights)
    over_subsample = _ExpectedAverages(*expected[:, rows] @ weights)
    return _CellSubsample(region.sites[rows], weights, over_all, over_subsample)


def _relative_to_mean(values: Array, weights: Array) -> Array:
    """Return ``values`` over their weighted mean, or zeros if that is not positive and finite."""
    mean = values @ weights
    return np.nan_to_num(values / mean) if 0 < mean < np.inf else np.zeros(len(values))


def _concatenate_sites(parts: list[Sites]) -> Sites:
    """Join several sets of sites into one, numbered from 0."""
    exog = np.vstack([part.exog for part in parts])
    inputs = reduce(Inputs.followed_by, (part.inputs for part in parts))
    return Sites(inputs, exog, pd.RangeIndex(len(exog)))


def _average_fields(
    region_weights: list[Array], threshold: float, has_plume: bool, all_fields: SimulatedFields
) -> list[_SimulatedAverages]:
    """Average simulated fields over each region. Their rows are the regions' cells, in order."""
    averages, scale = [], all_fields.scale
    ends = np.cumsum([len(weights) for weights in region_weights])
    for weights, end in zip(region_weights, ends, strict=True):
        fields = all_fields.rows(slice(end - len(weights), end))
        mean, plume = SimulatedMeans.of(fields, weights), None
        some = fields.columns(slice(None, None, _MEDIAN_STRIDE))
        median = some.scale.backward(_medians(weights, some))
        share = weights @ fields.chance_above(scale.threshold(threshold))
        if has_plume:
            plain = weights @ partial_expectation(scale, fields.values, fields.noise, threshold)
            allowance = weights @ scale.allowance(fields.values, fields.noise)
            plume = SimulatedMeans(plain, plain + allowance)
        averages.append(_SimulatedAverages(mean, median, share, plume))
    return averages


def _medians(weights: Array, fields: SimulatedFields) -> Array:
    """Return, for each field, the modelled value that half of all new samples would exceed."""
    low, high = fields.values.min(axis=0), fields.values.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_low = weights @ fields.chance_above(middle) > 0.5
        low, high = np.where(is_low, (middle, high), (low, middle))
    return (low + high) / 2


def _with_interval(value: float, draws: Array, allowed: Array | None = None) -> IntervalEstimate:
    """Return ``value`` with the central 95% of ``draws``, widened if their skew leaves it out. The
    upper end is from any draws that make an allowance."""
    lower = np.quantile(draws, 0.025, method="nearest")
    upper = np.quantile(draws if allowed is None else allowed, 0.975, method="nearest")
    return IntervalEstimate(float(value), float(min(lower, value)), float(max(upper, value)))


def _correction(over_all: float, over_subsample: float) -> float:
    """Return the ratio of two expected values, or 1 where it is not a finite number."""
    return over_all / over_subsample if 0 < over_subsample < np.inf and over_all < np.inf else 1.0


def _estimate(
    cells: _CellSubsample, batches: list[_SimulatedAverages], is_positive: bool
) -> RegionAverages:
    """Turn a region's draws into estimates and intervals, corrected for the subsampling: by a ratio
    for positive quantities, an odds ratio for the share, and otherwise a difference."""
    whole, part = cells.over_all, cells.over_subsample
    factor = _correction(whole.mean, part.mean) if is_positive else 1.0
    shift = 0.0 if is_positive else whole.mean - part.mean
    means = [SimulatedMeans(*(factor * each + shift for each in batch.mean)) for batch in batches]
    bounds = areal.summarise(means, means, 0.05)

    share = np.concatenate([batch.share for batch in batches]).clip(0, 1)
    median = np.concatenate([batch.median for batch in batches])
    above = share * _correction(whole.share, part.share)
    below = (1 - share) * _correction(1 - whole.share, 1 - part.share)
    shares = above / np.maximum(above + below, 1e-300)
    # The draws of one batch share their parameters, and neighbouring batches all but do. So the
    # successive differences of the batches' totals give the variance for each draw.
    totals = [batch.share.sum() - shares.mean() * len(batch.share) for batch in batches]
    share_variance = max(np.sum(np.diff(totals) ** 2) / 2 / len(shares), shares.var())

    plume = None
    if plumes := [batch.plume for batch in batches if batch.plume]:
        plain, allowed = np.hstack(plumes) * _correction(whole.plume, part.plume)
        plume = _with_interval(whole.plume, plain, allowed)
    return RegionAverages(
        mean=_with_interval(whole.mean, *np.hstack(means)),
        mean_mc_se=float(whole.mean_mc_se),
        ucl95=max(bounds.ucl, float(whole.mean)),
        ucl95_mc_se=bounds.ucl_mc_se,
        median=_with_interval(np.quantile(median, 0.5, method="nearest"), median),
        share=_with_interval(shares.mean(), shares),
        share_mc_se=float(np.sqrt(share_variance / len(shares))),
        plume=plume,
    )
