"""Averages over a body of ground, from joint simulation.

The expected values are summed over every cell, at the estimates. The simulations, which give the
intervals, are at a thinned set of cells that stands for them all; what the thinning changes in the
expected values is put back into the draws.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from censspatial._decisions.ground import Ground
from censspatial._decisions.plume import mean_above
from censspatial._geography.cells import thinned
from censspatial._inputs import Inputs
from censspatial._model.specification import Sites
from censspatial._prediction import areal, summaries
from censspatial._prediction.sources import Local, Simulated
from censspatial._seeds import Stream
from censspatial._transforms.base import Transform
from truncell._support import Array

_ALPHA = 0.05
# Simulated cells. With four to a sample, their own scatter adds under a tenth to an interval.
_FEWEST_CELLS, _CELLS_PER_SAMPLE, _MOST_CELLS = 200, 4, 1500
_MEDIAN_DRAWS, _MEDIAN_STEPS = 4, 12  # One draw in four, bisected to 1/4096 of its range.
_PLUME_DRAWS = 16  # One draw of the censored values in so many serves the expected plume.


class Body(NamedTuple):
    """The cells of one region at one time."""

    sites: Sites
    positions: Array  # (cells, 2 or 3)
    weights: Array  # summing to 1
    n_locations: int  # that were sampled inside it


class Average(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    lower: float
    upper: float

    def times(self, factor: float) -> "Average":
        return Average(*(factor * each for each in self))


class Averages(NamedTuple):
    """Of new samples spread over a body, in data units."""

    mean: Average
    mean_mc_se: float
    ucl95: float
    ucl95_mc_se: float
    median: Average
    share: Average  # above the threshold
    share_mc_se: float
    plume: Average  # the mean of the results above it, with the rest as 0


class _Thinned(NamedTuple):
    sites: Sites
    weights: Array
    of_all: Array  # the expected mean, its error, share, its error, and plume
    of_these: Array


def averages(ground: Ground, bodies: Sequence[Body], n: int, has_plume: bool) -> list[Averages]:
    parts = [_thin(ground, body, has_plume) for body in bodies]
    problem = ground.fit.problem
    together = len(problem) if problem.is_approximate else 1  # Vecchia also draws the data's rows.
    sizes = np.array([len(part.weights) for part in parts])
    batch_of = (np.cumsum(sizes) - sizes) // together
    found = []
    for batch in np.unique(batch_of).tolist():
        chosen = [parts[k] for k in np.flatnonzero(batch_of == batch)]
        draws = ground.over_everything.map_simulations(
            partial(_of_fields, [part.weights for part in chosen], ground.threshold, has_plume),
            _joined([part.sites for part in chosen]),
            n,
            Stream.SIMULATION.of(ground.seed, batch),
            ground.local_terms,
        )
        is_positive = bool(ground.spec.transform.name)
        found += [
            _summarised(part, [each[k] for each in draws], is_positive)
            for k, part in enumerate(chosen)
        ]
    return found


def _expected_plume(local: Local, scales: list[Transform], thresholds: Array) -> Sequence[Array]:
    mixture = local.ordinary
    few = mixture._replace(means=mixture.means[:, :, ::_PLUME_DRAWS])
    above = partial(mean_above, scales[0], threshold=float(thresholds[0, 0]))
    return [few.expect(above).value]


def _thin(ground: Ground, body: Body, has_plume: bool) -> _Thinned:
    wanted = [summaries.data_mean, summaries.exceedance(True)]
    expected = ground.expected(body.sites, [*wanted, _expected_plume] if has_plume else wanted)
    mean, chance = expected[0], expected[2]
    interest = _relative(np.sqrt(chance * (1 - chance)), body.weights)
    if ground.spec.transform.name:
        interest += _relative(mean, body.weights)
    size = _FEWEST_CELLS + _CELLS_PER_SAMPLE * body.n_locations
    rows, weights = thinned(body.positions, body.weights, interest, min(size, _MOST_CELLS))
    return _Thinned(body.sites[rows], weights, expected @ body.weights, expected[:, rows] @ weights)


def _relative(values: Array, weights: Array) -> Array:
    total = values @ weights
    return np.nan_to_num(values / total) if 0 < total < np.inf else np.zeros(len(values))


def _joined(parts: list[Sites]) -> Sites:
    exog = np.vstack([part.exog for part in parts])
    inputs = reduce(Inputs.followed_by, (part.inputs for part in parts))
    return Sites(inputs, exog, pd.RangeIndex(len(exog)))


class _Draws(NamedTuple):
    mean: Array
    median: Array
    share: Array
    plume: Array


def _of_fields(
    shares: list[Array], threshold: float, has_plume: bool, fields: Simulated
) -> list[_Draws]:
    """For each body in turn."""
    found, scale = [], fields.scale
    ends = np.cumsum([len(each) for each in shares])
    for weights, end in zip(shares, ends, strict=True):
        body = fields.rows(slice(end - len(weights), end))
        values, noise = body.values, body.noise
        plume = mean_above(scale, values, noise, threshold) if has_plume else values[:, :0]
        draws = _Draws(
            mean=weights @ scale.backward_mean(values, noise),
            median=scale.backward(
                _medians(weights, body._replace(values=values[:, ::_MEDIAN_DRAWS]))
            ),
            share=weights @ body.chance_above(scale.threshold(threshold)),
            plume=weights @ plume,
        )
        found.append(draws)
    return found


def _medians(weights: Array, fields: Simulated) -> Array:
    """For each field, the level that half of all new samples would exceed."""
    low, high = fields.values.min(axis=0), fields.values.max(axis=0)
    for _ in range(_MEDIAN_STEPS):
        middle = (low + high) / 2
        is_low = weights @ fields.chance_above(middle) > 0.5
        low, high = np.where(is_low, (middle, high), (low, middle))
    return (low + high) / 2


def _around(value: float, draws: Array) -> Average:
    """An expectation can lie beyond the quantiles of a very skewed quantity, which then stretch."""
    lower, upper = np.quantile(draws, [_ALPHA / 2, 1 - _ALPHA / 2], method="nearest")
    return Average(float(value), float(min(lower, value)), float(max(upper, value)))


def _ratio(of_all: float, of_these: float) -> float:
    return of_all / of_these if 0 < of_these < np.inf and of_all < np.inf else 1.0


def _summarised(part: _Thinned, batches: list[_Draws], is_positive: bool) -> Averages:
    mean, mean_mc_se, share = part.of_all[:3]
    if is_positive:
        means = [each.mean * _ratio(mean, part.of_these[0]) for each in batches]
    else:
        means = [each.mean + mean - part.of_these[0] for each in batches]
    bounds = areal.summarise(np.concatenate(means), means, _ALPHA)

    _, medians, shares, plumes = (np.concatenate(each) for each in zip(*batches, strict=True))
    above = shares.clip(0, 1) * _ratio(share, part.of_these[2])
    below = (1 - shares.clip(0, 1)) * _ratio(1 - share, 1 - part.of_these[2])
    shares = above / np.maximum(above + below, 1e-300)
    # The draws of one batch share their parameters, and neighbouring batches all but do.
    by_batch = [each.share.sum() - shares.mean() * len(each.share) for each in batches]
    share_variance = max(np.sum(np.diff(by_batch) ** 2) / 2 / len(shares), shares.var()) / len(
        shares
    )

    plume = Average(np.nan, np.nan, np.nan)
    if len(plumes):
        plume = _around(part.of_all[4], plumes * _ratio(part.of_all[4], part.of_these[4]))
    return Averages(
        mean=_around(mean, bounds.draws),
        mean_mc_se=float(mean_mc_se),
        ucl95=max(bounds.ucl, float(mean)),
        ucl95_mc_se=bounds.ucl_mc_se,
        median=_around(np.quantile(medians, 0.5, method="nearest"), medians),
        share=_around(shares.mean(), shares),
        share_mc_se=float(np.sqrt(share_variance)),
        plume=plume,
    )
