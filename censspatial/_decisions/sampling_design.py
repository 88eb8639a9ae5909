"""Where to sample next, and which sites add least.

A place is misclassified if the map puts its smooth field on the wrong side of the threshold. Both
questions take the field given the data as normal, with the parameters at their estimates.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, owens_t

import truncell as tc
from censspatial._decisions.query import CENSORED_DRAWS, ThresholdQuery
from censspatial._geography.cells import systematic_sample
from censspatial._geography.regions import read_boundary
from censspatial._messages import DataWarning
from censspatial._model import axes
from censspatial._model.problem import Problem
from censspatial._model.specification import Sites
from censspatial._parallel import Workers
from censspatial._prediction import summaries
from censspatial._prediction.kriging.posterior import CensoredPosterior, KrigedSites
from truncell._support import Array, serial_blas, slices, thread_map

_CELLS, _KEPT_CELLS = 2000, 900  # The work grows with the square of the number kept.
_NEGLIGIBLE = 1e-6  # of the area: a smaller reduction does not tell one place from another
_CANDIDATES_AT_ONCE = 64  # They are evaluated in one array, of the kept cells by this many.


class _KrigedCells(NamedTuple):
    """The smooth field given the data, at a weighted subsample of an area's cells."""

    points: Array
    areas: Array
    sites: Sites
    posterior: CensoredPosterior
    kriged: KrigedSites
    margin: Array  # the field's mean, less the threshold
    variance: Array
    local_variance: float  # of the terms that are independent between places


def _krige_cells(query: ThresholdQuery, boundary: Any, n_new: int = 0) -> _KrigedCells:
    """Krige at cells within ``boundary``, enough to place ``n_new`` samples, and favouring those
    likely to be misclassified."""
    polygon = read_boundary(query.spec, boundary)
    region = query.discretise("boundary", polygon, max(_CELLS, 2 * n_new))
    cells, sites = region.cells, query.sites(region)
    local = sum(query.fit.named[term.variance_name] for term in query.local_terms)
    at_estimates = query.sources.at_estimates(True, CENSORED_DRAWS, query.seed)
    no_thresholds = np.zeros((len(sites), 0))
    mean, _, variance, _ = summaries.summarise(
        at_estimates, [summaries.moments], sites, no_thresholds, Workers()
    )
    margin = mean - query.modelled_threshold
    variance = np.maximum(variance - local, 1e-12 * query.fit.problem.rough_values.var())
    error_rate = ndtr(-np.abs(margin) / np.sqrt(variance))
    rows, areas = systematic_sample(
        cells.points, cells.areas, error_rate, max(_KEPT_CELLS, 2 * n_new)
    )
    posterior = query.sources.posterior(True, CENSORED_DRAWS, query.seed)
    points, sites, margin, variance = cells.points[rows], sites[rows], margin[rows], variance[rows]
    kriged = posterior.krige(sites)
    return _KrigedCells(points, areas, sites, posterior, kriged, margin, variance, local)


def _misclassification(z: Array, explained: Array) -> Array:
    """Return the chance of a wrong side, once new samples explain that share of the variance.

    The field and its future mean are then normal with correlation ``sqrt(explained)``, so it is
    ``2 T(z, sqrt(1 / explained - 1))``, with Owen's T and ``z`` the margin in standard deviations.
    """
    return 2 * owens_t(z, np.sqrt(1 / explained.clip(1e-300, 1) - 1))


def _observed_share(problem: Problem, mean: Array, sd: Array) -> Array:
    """Return the share of a new N(mean, sd^2) result's variance that survives censoring at the
    data's median detection limit: ``1 - P(below) Var(result | below) / sd^2``."""
    limits = problem.upper[np.isinf(problem.lower)]
    if not len(limits):
        return np.ones(len(mean))
    below = tc.normal_interval(mean, sd, -np.inf, float(np.median(limits)))
    return 1 - np.exp(below.log_probability) * below.var / sd**2


def _greedy_design(problem: Problem, field: _KrigedCells, k: int) -> tuple[Array, Array]:
    """Return the ``k`` cells that in turn most reduce the expected misclassified area, and that
    area before any and after each. Gains tend to shrink, so only the leaders' are recomputed."""
    cov = field.posterior.joint_covariance(field.sites, field.kriged)
    np.fill_diagonal(cov, field.variance)
    noise = field.kriged.noise + field.local_variance
    z = np.abs(field.margin) / np.sqrt(field.variance)
    observed = _observed_share(problem, field.kriged.mean, np.sqrt(field.variance + noise))
    explained = np.zeros(len(z))

    def downdates(candidates: Array) -> Array:
        """Return a column ``u`` for each cell, where a sample there takes ``u u'`` from ``cov``."""
        variances = np.maximum(cov[candidates, candidates], 0) + noise[candidates]
        return cov[:, candidates] * np.sqrt(observed[candidates] / np.maximum(variances, 1e-300))

    def area_after(candidates: Array) -> Array:
        """Return the expected misclassified area, were each cell the next to be sampled."""
        shares = explained[:, None] + downdates(candidates) ** 2 / field.variance[:, None]
        return field.areas @ _misclassification(z[:, None], shares)

    chosen, areas = [], [float(field.areas @ ndtr(-z))]
    batches = [np.arange(len(z))[part] for part in slices(len(z), _CANDIDATES_AT_ONCE)]
    gains = areas[0] - np.concatenate(thread_map(area_after, batches))
    for _ in range(k):
        is_current = np.zeros(len(z), dtype=bool)
        while not is_current[gains.argmax()]:
            stale = np.flatnonzero(~is_current & (gains > -np.inf))
            leaders = stale[np.argsort(-gains[stale], kind="stable")[:_CANDIDATES_AT_ONCE]]
            gains[leaders], is_current[leaders] = areas[-1] - area_after(leaders), True
        best = int(gains.argmax())
        downdate = downdates(np.array([best]))[:, 0]
        cov -= np.outer(downdate, downdate)
        explained += downdate**2 / field.variance
        chosen.append(best)
        areas.append(areas[-1] - gains[best])
        gains[best] = -np.inf
    return np.array(chosen), np.array(areas)


@serial_blas()
def next_samples(query: ThresholdQuery, k: int, boundary: Any) -> pd.DataFrame:
    """Return the table of `CensoredSpatialResults.next_samples`, which describes the arguments."""
    field = _krige_cells(query, boundary, k)
    chosen, areas = _greedy_design(query.fit.problem, field, k)
    if areas[0] - areas[-1] < _NEGLIGIBLE * field.areas.sum():
        warnings.warn(
            "Under this fit, no new sample would change the map of the threshold, so these places "
            "are no better than any others.",
            DataWarning,
            stacklevel=4,
        )
    index = pd.RangeIndex(1, k + 1, name="order")
    table = pd.DataFrame(field.points[chosen], index, list(query.spec.coord_names[:2]))
    table["prob_above"], _ = query.summarise(field.sites[chosen], [summaries.exceedance(True)])
    table["reduction"] = np.maximum(-np.diff(areas), 0.0)
    table["misclassified_area"] = areas[1:]
    table.attrs["hold"] = query.hold
    return table


@serial_blas()
def spare_sites(query: ThresholdQuery, boundary: Any) -> pd.DataFrame:
    """Rank the sites by ``sum(area * |p - q|)``, where the field is above the threshold with chance
    ``p`` given all the data, and ``q`` without the site's."""
    spec, field = query.spec, _krige_cells(query, boundary)
    group, names = axes.site_groups(spec)
    groups = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    chance = ndtr(field.margin / np.sqrt(field.variance))
    changed = []
    for mean_shift, extra_variance in field.posterior.leave_groups_out(field.kriged, groups):
        without = ndtr((field.margin + mean_shift) / np.sqrt(field.variance + extra_variance))
        changed.append(field.areas @ np.abs(without - chance))
    first = spec.used[[rows[0] for rows in groups]]
    table = pd.DataFrame(spec.coords[first, :2], names, list(spec.coord_names[:2]))
    table = table.assign(n_samples=np.bincount(group), area_changed=changed)
    table.attrs["hold"] = query.hold
    return table.sort_values("area_changed", kind="stable")
