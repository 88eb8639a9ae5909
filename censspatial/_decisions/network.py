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
from censspatial._decisions.ground import DRAWS, Ground
from censspatial._geography.cells import thinned
from censspatial._geography.regions import read_boundary
from censspatial._messages import DataWarning
from censspatial._model import axes
from censspatial._model.specification import Sites
from censspatial._prediction import summaries
from censspatial._prediction.posterior import Kriged, Posterior
from truncell._support import Array, serial_blas, slices, thread_map

_CELLS, _KEPT_CELLS = 2000, 900  # The work grows with the square of those kept.
_NEGLIGIBLE = 1e-6  # of the area
_RIVALS = 64  # Gains only shrink, so those that last led are the ones to weigh again.


class _Field(NamedTuple):
    """The smooth field at cells that stand for the area."""

    points: Array
    areas: Array
    sites: Sites
    posterior: Posterior
    kriged: Kriged
    margin: Array  # its mean, less the threshold
    variance: Array
    local: float  # the variance of the terms that are no part of it


def _field(ground: Ground, boundary: Any, least: int = 0) -> _Field:
    region = read_boundary(ground.spec, boundary)
    patch = ground.patch("boundary", region, max(_CELLS, 2 * least))
    sites = ground.sites(patch)
    level = float(ground.fit.problem.transform.threshold(ground.threshold))
    local = sum(ground.fit.named[term.variance_name] for term in ground.local_terms)
    mean, _, variance, _ = ground.expected(sites, [summaries.moments])
    variance = np.maximum(variance - local, 1e-12 * ground.fit.problem.rough_values.var())
    doubt = ndtr(-np.abs(mean - level) / np.sqrt(variance))
    rows, areas = thinned(patch.cells.points, patch.cells.areas, doubt, max(_KEPT_CELLS, 2 * least))
    posterior = ground.sources.posterior(True, DRAWS, ground.seed)
    points, sites = patch.cells.points[rows], sites[rows]
    kriged = posterior.krige(sites)
    return _Field(
        points, areas, sites, posterior, kriged, mean[rows] - level, variance[rows], local
    )


def _misclassified(z: Array, resolved: Array) -> Array:
    """The chance of a wrong side, once new samples have ``resolved`` that share of the variance.

    The field and its future mean are then normal with correlation ``sqrt(resolved)``, so it is
    ``2 T(z, sqrt(1 / resolved - 1))``, with Owen's T and ``z`` the margin in standard deviations.
    """
    return 2 * owens_t(z, np.sqrt(1 / resolved.clip(1e-300, 1) - 1))


def _informative_share(ground: Ground, mean: Array, sd: Array) -> Array:
    """Of a new result's variance, the share that is still seen if it may be a non-detect."""
    problem = ground.fit.problem
    limits = problem.upper[np.isinf(problem.lower)]
    if not len(limits):
        return np.ones(len(mean))
    below = tc.normal_interval(mean, sd, -np.inf, float(np.median(limits)))
    return 1 - np.exp(below.log_probability) * below.var / sd**2


@serial_blas()
def next_samples(ground: Ground, k: int, boundary: Any) -> pd.DataFrame:
    """One at a time, each given those before it."""
    field = _field(ground, boundary, k)
    cov = field.posterior.joint_covariance(field.sites, field.kriged)
    np.fill_diagonal(cov, field.variance)
    noise = field.kriged.noise + field.local
    z = np.abs(field.margin) / np.sqrt(field.variance)
    sd = np.sqrt(field.variance + noise)
    seen = _informative_share(ground, field.kriged.centre, sd)
    resolved = np.zeros(len(z))

    def updates(candidates: Array) -> Array:
        """Columns ``u``, where a sample takes ``u u'`` from the covariance."""
        variances = np.maximum(cov[candidates, candidates], 0) + noise[candidates]
        return cov[:, candidates] * np.sqrt(seen[candidates] / np.maximum(variances, 1e-300))

    def remaining(candidates: Array) -> Array:
        shares = resolved[:, None] + updates(candidates) ** 2 / field.variance[:, None]
        return field.areas @ _misclassified(z[:, None], shares)

    area = before = float(field.areas @ ndtr(-z))
    everywhere = np.arange(len(z))
    gains = area - np.concatenate(
        thread_map(remaining, [everywhere[s] for s in slices(len(z), _RIVALS)])
    )
    chosen, areas = [], []
    for _ in range(k):
        is_fresh = np.zeros(len(z), dtype=bool)
        while not is_fresh[gains.argmax()]:
            stale = np.flatnonzero(~is_fresh & (gains > -np.inf))
            rivals = stale[np.argsort(-gains[stale], kind="stable")[:_RIVALS]]
            gains[rivals], is_fresh[rivals] = area - remaining(rivals), True
        best = int(gains.argmax())
        update = updates(np.array([best]))[:, 0]
        cov -= np.outer(update, update)
        resolved += update**2 / field.variance
        area -= gains[best]
        gains[best] = -np.inf
        chosen.append(best)
        areas.append(area)

    if before - area < _NEGLIGIBLE * field.areas.sum():
        warnings.warn(
            "Under this fit, no new sample would change the map of the threshold, so these places "
            "are no better than any others.",
            DataWarning,
            stacklevel=4,
        )
    index = pd.RangeIndex(1, k + 1, name="order")
    table = pd.DataFrame(field.points[chosen], index, list(ground.spec.coord_names[:2]))
    table["prob_above"] = ground.expected(
        field.sites[np.array(chosen)], [summaries.exceedance(True)]
    )[0]
    table["reduction"] = np.maximum(-np.diff(areas, prepend=before), 0.0)
    table["misclassified_area"] = areas
    table.attrs["hold"] = ground.hold
    return table


@serial_blas()
def spare_sites(ground: Ground, boundary: Any) -> pd.DataFrame:
    """By ``sum(area * |p - q|)``, where the field is above the threshold with chance ``p`` given
    all the data, and ``q`` without the site's."""
    spec, field = ground.spec, _field(ground, boundary)
    group, names = axes.site_groups(spec)
    groups = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    chance = ndtr(field.margin / np.sqrt(field.variance))
    changed = [
        field.areas @ np.abs(ndtr((field.margin + shift) / np.sqrt(field.variance + more)) - chance)
        for shift, more in field.posterior.without_each(field.kriged, groups)
    ]
    first = spec.used[[rows[0] for rows in groups]]
    table = pd.DataFrame(spec.coords[first, :2], names, list(spec.coord_names[:2]))
    table = table.assign(n_samples=np.bincount(group), area_changed=changed)
    table.attrs["hold"] = ground.hold
    return table.sort_values("area_changed", kind="stable")
