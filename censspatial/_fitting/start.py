"""Starting values: the maximum of the expectation-propagation likelihood, searched for globally.

Expectation propagation replaces each censored row by a noisy Gaussian pseudo-observation. That
makes the likelihood Gaussian, so it can be climbed and scanned without Monte Carlo.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

import truncell as tc
from censspatial._covariance.interface import SingularCovarianceError
from censspatial._covariance.kernel import Values
from censspatial._fitting.point import Latent, Point
from censspatial._fitting.steps import maximisation_step
from censspatial._model.parameters import Space
from truncell._types import Array

MOST_ROWS = 300
_DAMPING = 0.7


class _Sites(NamedTuple):
    """A pseudo-observation and its noise variance for each row; exact rows have no noise."""

    value: Array
    noise: Array

    @property
    def latent(self) -> Latent:
        return Latent(self.value, np.zeros((0, 0)))


class _PseudoPoint(Point):
    factor: Any

    def __init__(self, space: Space, x: Array, sites: _Sites, wanted: tuple[str, ...] = ()):
        covariance: Any = space.problem.covariance
        super().__init__(space, x, covariance.factor(space.values(x), wanted, sites.noise))
        self.sites = sites

    def moved(self, x: Array) -> _PseudoPoint:
        return _PseudoPoint(self.space, x, self.sites)


def _matched(space: Space, mean: Array, variance: Array) -> tuple[_Sites, Array]:
    """Sites that give the censored rows their truncated moments under these cavities, and each
    row's log-probability."""
    problem, censored = space.problem, space.problem.censored
    box = problem.lower[censored], problem.upper[censored]
    tilted = tc.normal_interval(mean, np.sqrt(variance), *box)
    total = variance / np.maximum(1 - tilted.var / variance, 1e-6)
    value, noise = problem.lower.copy(), np.zeros(len(problem))
    value[censored] = mean + (tilted.mean - mean) * total / variance
    noise[censored] = np.maximum(total - variance, 1e-9 * variance)
    return _Sites(value, noise), tilted.log_probability


def _update_sites(point: Any) -> tuple[_Sites, float]:
    """One damped, parallel pass. Also the approximate log-likelihood, less a constant."""
    censored, old = point.space.problem.censored, point.sites
    diagonal = point.factor.precision.diagonal()[censored]
    surprise = point.factor.solve(old.value - point.trend)[censored] / diagonal
    variance = np.maximum(1 / diagonal - old.noise[censored], 1e-10 * point.space.variance)
    new, log_mass = _matched(point.space, old.value[censored] - surprise, variance)
    log_pseudo = (np.log(diagonal) - diagonal * surprise**2) / 2
    kept, taken = (1 - _DAMPING) / old.noise[censored], _DAMPING / new.noise[censored]
    new.noise[censored] = 1 / (kept + taken)
    new.value[censored] += (old.value - new.value)[censored] * kept / (kept + taken)
    return new, point.q_value(old.latent) + float((log_mass - log_pseudo).sum())


def _climb(space: Space, x: Array, sites: _Sites) -> tuple[float, Array, _Sites]:
    value = -np.inf
    for _ in range(60):
        try:
            point = _PseudoPoint(space, x, sites, space.wanted)
        except SingularCovarianceError:
            if value == -np.inf:
                raise
            break
        moved, last = maximisation_step(point, sites.latent, point.fisher), value
        sites, value = _update_sites(moved)
        step, x = moved.x - x, moved.x
        if abs(value - last) < 2e-3 and step @ point.fisher @ step < 1e-3:
            break
    return value, x, sites


def _scan(space: Space, x: Array, sites: _Sites) -> list[Array]:
    """Peaks along the range of the pseudo-observations' likelihood, highest first."""
    values, (spacing, extent) = space.values(x), space.problem.distances
    unit = 3 / np.clip(space.problem.kernel.resolved(values)._reach(), 0.1, 30)
    ranges = (
        unit * np.geomspace(spacing / 3, extent, 9) if "phi" in space.wanted else [values["phi"]]
    )
    shares = (0.1, 0.7) if {"sigma2", "tau2"} & set(space.wanted) else (0.1,)
    angles = range(0, 180, 45) if "angle" in space.wanted else [0]
    sill, profile = values["sigma2"] + values["tau2"], []
    for phi in ranges:
        trials = [(-np.inf, x)]
        for share, angle in product(shares, angles):
            trial = {"phi": phi, "sigma2": sill * (1 - share), "tau2": sill * share}
            trial |= {"angle": angle, "ratio": min(values.get("ratio", 1.0), 0.5)}
            try:
                trials.append(_rescaled(_PseudoPoint(space, space.working(trial, x), sites)))
            except SingularCovarianceError:
                continue
        profile.append(max(trials, key=lambda trial: trial[0]))
    heights = np.array([-np.inf, *(height for height, _ in profile), -np.inf])
    peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    return [profile[k][1] for k in sorted(peaks, key=lambda k: -heights[k + 1])]


def _rescaled(point: _PseudoPoint) -> tuple[float, Array]:
    """The height and position once the trend and, roughly, the total variance are refitted."""
    space, (value, noise), factor = point.space, point.sites, point.factor
    white, basis = factor.whiten(value - point.trend), factor.whiten(space.basis)
    shift = np.linalg.solve(basis.T @ basis + 1e-9 * np.eye(space.n_trend), basis.T @ white)
    residual = value - point.trend - space.basis @ shift
    solved = factor.solve(residual)
    height, x = -(factor.log_det + solved @ residual) / 2, point.x.copy()
    x[: space.n_trend] += shift
    scale, values = 1.0, space.values(x)
    if {"sigma2", "tau2"} <= set(space.wanted):
        rows = len(value) - noise @ factor.precision.diagonal()
        scale = max(solved @ (residual - noise * solved) / rows, 1e-3)
        height += rows * (scale - 1 - np.log(scale)) / 2
    return height, space.working({name: values[name] * scale for name in ("sigma2", "tau2")}, x)


def _thinned(space: Space) -> Space:
    """The problem on a few rows: spread-out ones for the long range, with close companions."""
    points, rows = space.problem.points, np.arange(len(space.problem))
    if len(rows) > MOST_ROWS:
        # A golden-ratio sequence: even like a random sample, but the same for every seed.
        anchors = (np.arange(MOST_ROWS // 3) * 0.6180339887 % 1 * len(rows)).astype(int)
        rows = np.unique(KDTree(points).query(points[anchors], [1, 2, 8])[1])
    elif space.problem.n_neighbors is None:
        return space
    small = copy(space)
    small.problem = replace(space.problem[rows], n_neighbors=None)
    small.offset, small.basis = space.offset[rows], space.basis[rows]
    return small


def starting_point(space: Space, given: Values) -> Array:
    """The best maximum found from the ``given`` values and from a scan of the range."""
    small, x = _thinned(space), space.working(given)
    censored = small.problem.censored
    trend = (small.offset + small.basis @ x[: small.n_trend])[censored]
    sites = _matched(small, trend, np.full(len(censored), 2 * small.variance))[0]
    found = []
    try:
        found.append(_climb(small, x, sites))
        x, sites = found[0][1:]
    except SingularCovarianceError:
        pass
    candidates = _scan(small, x, sites) if small.wanted else []
    position = space.free.index("phi") if "phi" in space.wanted else None
    for candidate in candidates[:3]:
        seen = position is not None and any(
            abs(candidate - each[1])[position] < 0.7 for each in found
        )
        if not seen or "angle" in space.wanted:
            found.append(_climb(small, candidate, sites))
    if not found:
        raise SingularCovarianceError
    return max(found, key=lambda each: each[0])[1]
