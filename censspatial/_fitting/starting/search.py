"""The search for the highest maximum of an `EPLikelihood`.

Candidates come from the simpler models nested in this one, and from the local maxima along each
factor's scans. They go through successive halving: all take a few steps in each round, and those
that fall behind or meet are dropped.
"""

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from censspatial._covariance.factors.base import Scan
from censspatial._fitting.starting.ep_likelihood import (
    MOST_STEPS,
    ConcentratedLikelihood,
    EPLikelihood,
    SearchPoint,
)
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._parameters import Values
from truncell._support import Array

# Scans and candidates are as many as cost about a second each, within these ends.
_SCANNED_PAIRS, _SCAN_STEPS = 7e7, (150, 4000)
_CANDIDATE_PAIRS, _CANDIDATES = 1.2e6, (6, 32)
_HOPELESS, _MOST_HOPELESS = 12, 4  # Ever finer scans stop once so many fall so far short.
_ROUND_STEPS = 3  # With fewer, a candidate's likelihood says little of where it leads.
_FEWEST_CANDIDATES = 3  # They are halved in each round, down to a quarter or to this many.
# After one round, a candidate this far behind has lost. The allowance halves with each round, down
# to what EP itself may be wrong by.
_FIRST_ALLOWANCE, _LEAST_ALLOWANCE = 8.0, 1.0
_SAME_MAXIMUM = 0.02  # in working units; candidates this close will end together

Candidate = tuple[float, Array]  # a rough log-likelihood, and its place


def highest(points: list[SearchPoint]) -> SearchPoint:
    """Return the point of greatest likelihood."""
    return max(points, key=lambda point: point.log_likelihood)


def from_simpler_models(likelihood: EPLikelihood, start: SearchPoint) -> list[SearchPoint]:
    """Return the maximum of each model that holds one parameter at one of its special values."""
    mapping = likelihood.mapping
    return [
        highest(search(likelihood.pinned({name: value}), [start], is_thorough=False))
        for name in mapping.varied
        for value in mapping.problem.parameters[name].special_values
    ]


def search(
    likelihood: EPLikelihood,
    starts: list[SearchPoint],
    *,
    is_thorough: bool,
    steps: int = MOST_STEPS,
) -> list[SearchPoint]:
    """Return the highest maxima, from the ``starts`` and from scans about the best of them.

    Unless the search ``is_thorough``, only the ranges are scanned. A candidate that is left alone
    stops after ``steps``.
    """
    maxima = _successive_halving(likelihood, starts, [], steps)
    if not likelihood.mapping.varied:
        return maxima
    best = highest(maxima)
    if best.log_likelihood == -np.inf:  # A scan may still find where the covariance is regular.
        best = likelihood.at(best.x)
    candidates = _Scanner(likelihood, best, maxima).candidates(is_thorough)
    candidates.sort(key=lambda candidate: -candidate[0])
    size = int(np.clip(_CANDIDATE_PAIRS / likelihood.n_pairs, *_CANDIDATES))
    starts = [SearchPoint(-np.inf, x, best.sites) for _, x in candidates[:size]]
    return _successive_halving(likelihood, starts, maxima, steps) if starts else maxima


def _successive_halving(
    likelihood: EPLikelihood, starts: list[SearchPoint], known: list[SearchPoint], steps: int
) -> list[SearchPoint]:
    """Maximise from all the ``starts`` beside some ``known`` maxima, dropping the worst in each
    round. Return those that are left, highest first."""
    points = [*known, *(start._replace(has_converged=False) for start in starts)]
    size, allowance = len(points), _FIRST_ALLOWANCE
    fewest = max(size // 4, _FEWEST_CANDIDATES)
    for steps_taken in range(_ROUND_STEPS, MOST_STEPS + 1, _ROUND_STEPS):
        points = [p if p.has_converged else likelihood.maximise(p, _ROUND_STEPS) for p in points]
        points = distinct(sorted(points, key=lambda point: -point.log_likelihood))
        points = [p for p in points if p.log_likelihood >= points[0].log_likelihood - allowance]
        size, allowance = max(size // 2, fewest), max(allowance / 2, _LEAST_ALLOWANCE)
        n_moving = np.cumsum([not point.has_converged for point in points])
        points = points[: np.searchsorted(n_moving, size, "right")]
        is_alone = len(points) == 1 and steps_taken >= steps
        if is_alone or all(p.has_converged or p.log_likelihood == -np.inf for p in points):
            break
    return points


def distinct(points: list[SearchPoint], apart: float = _SAME_MAXIMUM) -> list[SearchPoint]:
    """Return the points that lie so far ``apart`` from every earlier one that is kept."""
    kept: list[SearchPoint] = []
    for point in points:
        if all(np.abs(point.x - other.x).max(initial=0) > apart for other in kept):
            kept.append(point)
    return kept


def _variance_splits(
    mapping: ParameterMap, values: Values, noise_shares: tuple[float, ...]
) -> list[dict[str, float]]:
    """Return variances that keep the total of ``values``, and give the noise each of its shares."""
    covariance = mapping.problem.covariance
    noise = covariance.noise.names
    total = covariance.field_variance(values) + fmean(values[name] for name in noise)
    is_free = set(covariance.variances) & set(mapping.varied)
    return [
        dict.fromkeys(covariance.field_variances, total * (1 - share) / len(covariance.terms))
        | dict.fromkeys(noise, total * share)
        for share in (noise_shares if is_free else noise_shares[:1])
    ]


class _Scanner:
    """A search along the factors' scans, with the sites and the other parameters of ``near``.

    It passes over the maxima that are already ``known``.
    """

    def __init__(self, likelihood: EPLikelihood, near: SearchPoint, known: list[SearchPoint]):
        self._likelihood = likelihood
        self._mapping = likelihood.mapping
        self._near = near
        self._values = self._mapping.values(near.x)
        self._known = [point.x for point in known if point.log_likelihood > -np.inf]
        self._concentrated = ConcentratedLikelihood(likelihood, near)
        self._highest = -np.inf

    def candidates(self, is_thorough: bool) -> list[Candidate]:
        """Return the local maxima along every term's scans, and if asked its finer ones."""
        mapping, candidates = self._mapping, []
        free = [name for name in mapping.varied if not mapping.is_pinned(name)]
        arguments = mapping.problem.inputs, self._values, free
        for term in mapping.problem.covariance.terms:
            if term.variance_name not in free and not self._values[term.variance_name]:
                continue
            for scan in term.scans(*arguments):
                candidates += self._local_maxima(scan)[0]
            if is_thorough:
                candidates += self._within_budget(term.finer_scans(*arguments))
        return candidates

    def _within_budget(self, scans: Iterator[Scan]) -> Iterator[Candidate]:
        """Yield the local maxima of ever finer ``scans``, until those cost too much or all fail."""
        steps_left = np.clip(_SCANNED_PAIRS / self._likelihood.n_pairs, *_SCAN_STEPS)
        n_hopeless = 0
        for scan in scans:
            maxima, greatest = self._local_maxima(scan)
            yield from maxima
            steps_left -= len(scan.steps)
            n_hopeless = n_hopeless + 1 if greatest < self._highest - _HOPELESS else 0
            if steps_left <= 0 or n_hopeless == _MOST_HOPELESS:
                return

    def _local_maxima(self, scan: Scan) -> tuple[list[Candidate], float]:
        """Return the scan's maxima that are over a step from every known one, and its greatest
        log-likelihood."""
        points = np.array([self._mapping.moved(self._near.x, step) for step in scan.steps])
        profile = self._profile(scan, points)
        padded = np.array([-np.inf, *(log_likelihood for log_likelihood, _ in profile), -np.inf])
        self._highest = max(self._highest, padded.max())
        is_maximum = (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])
        scanned = [name in scan.steps[0] for name in self._mapping.free]
        spacing = np.abs(np.diff(points, axis=0)).max(initial=0)
        return [
            profile[k]
            for k in np.flatnonzero(is_maximum)
            if all(np.abs(points[k] - x)[scanned].max(initial=0) > spacing for x in self._known)
        ], padded.max()

    def _profile(self, scan: Scan, points: Array) -> list[Candidate]:
        """Return a rough profile likelihood, with its place, at each of the scan's ``points``."""
        mapping, near = self._mapping, self._near
        if scan.is_profiled:
            middle = int(np.abs(points - near.x).sum(axis=1).argmin())
            before = list(self._likelihood.profile(near, scan.steps[:middle][::-1]))
            return [*before[::-1], *self._likelihood.profile(near, scan.steps[middle:])]
        splits = _variance_splits(mapping, self._values, scan.noise_shares)
        return [
            self._concentrated.best([mapping.moved(x, split) for split in splits]) for x in points
        ]
