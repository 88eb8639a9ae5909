"""The search for the highest peak of an `Approximation`.

Candidates come from the simpler models nested in this one, and from the local maxima along each
factor's scans. They race: all climb a few steps, and those that fall behind or meet are dropped.
"""

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from censspatial._covariance.factors.base import Scan
from censspatial._fitting.approximation import MOST_STEPS, Approximation, Peak
from censspatial._model.parameters.working import ParameterMap
from censspatial._parameters import Values
from truncell._support import Array

# Scans and candidates are as many as cost about a second each, within these ends.
_SCANNED_PAIRS, _SCAN_STEPS = 7e7, (150, 4000)
_RACED_PAIRS, _RUNNERS = 1.2e6, (6, 32)
_HOPELESS, _MOST_HOPELESS = 12, 4  # Ever finer scans stop once so many fall so far short.
_LAP = 3  # steps between comparisons
_LAST_SHARE, _FEWEST_RUNNERS = 4, 3  # The field is halved with each lap, down to a quarter.
# After one lap, a runner this far behind has lost. The allowance halves with each lap, down to what
# the approximation itself may be wrong by.
_BEHIND = 8.0, 1.0
_MET = 0.02  # in working units


def highest(peaks: list[Peak]) -> Peak:
    return max(peaks, key=lambda peak: peak.height)


def from_simpler_models(approximation: Approximation, start: Peak) -> list[Peak]:
    """The peak of each model that holds one parameter at one of its special values."""
    mapping, found = approximation.mapping, []
    for name in mapping.varied:
        for value in mapping.problem.parameters[name].special_values:
            simpler = approximation.pinned({name: value})
            found.append(
                highest(search(simpler, [start], is_thorough=False))._replace(is_reached=False)
            )
    return found


def search(
    approximation: Approximation, starts: list[Peak], *, is_thorough: bool, steps: int = MOST_STEPS
) -> list[Peak]:
    """The highest peaks, from the ``starts`` and from scans about the best of them. Unless it
    ``is_thorough``, only the ranges are scanned. A lone runner stops after ``steps``."""
    found = _race(approximation, starts, [], steps)
    mapping = approximation.mapping
    if not mapping.varied:
        return found
    near = highest(found)
    if near.height == -np.inf:  # A scan may still find where the covariance is regular.
        near = approximation.at(near.x)
    candidates = _Scanner(approximation, near, found).candidates(is_thorough)
    candidates.sort(key=lambda candidate: -candidate[0])
    size = int(np.clip(_RACED_PAIRS / approximation.n_pairs, *_RUNNERS))
    runners = [Peak(-np.inf, x, near.pseudo) for _, x in candidates[:size]]
    return _race(approximation, runners, found, steps) if runners else found


def _race(
    approximation: Approximation, runners: list[Peak], finished: list[Peak], steps: int
) -> list[Peak]:
    """Highest first."""
    field = [*finished, *(runner._replace(is_reached=False) for runner in runners)]
    size, allowance = len(field), max(_BEHIND)
    fewest = max(size // _LAST_SHARE, _FEWEST_RUNNERS)
    for lap in range(MOST_STEPS // _LAP):
        field = [peak if peak.is_reached else approximation.climb(peak, _LAP) for peak in field]
        field = distinct(sorted(field, key=lambda peak: -peak.height))
        field = [peak for peak in field if peak.height >= field[0].height - allowance]
        size, allowance = max(size // 2, fewest), max(allowance / 2, min(_BEHIND))
        running = np.cumsum([not peak.is_reached for peak in field])
        field = field[: np.searchsorted(running, size, "right")]
        is_alone = len(field) == 1 and (lap + 1) * _LAP >= steps
        if is_alone or all(peak.is_reached or peak.height == -np.inf for peak in field):
            break
    return field


def distinct(peaks: list[Peak], apart: float = _MET) -> list[Peak]:
    """Those that lie so far ``apart`` from every earlier one."""
    kept: list[Peak] = []
    for peak in peaks:
        if all(np.abs(peak.x - other.x).max(initial=0) > apart for other in kept):
            kept.append(peak)
    return kept


def _splits(
    mapping: ParameterMap, values: Values, shares: tuple[float, ...]
) -> list[dict[str, float]]:
    """Ways to divide the total variance between the field and the noise."""
    covariance = mapping.problem.covariance
    noise = covariance.noise.names
    total = covariance.field_variance(values) + fmean(values[name] for name in noise)
    is_free = set(covariance.variances) & set(mapping.varied)
    return [
        dict.fromkeys(covariance.field_variances, total * (1 - share) / len(covariance.terms))
        | dict.fromkeys(noise, total * share)
        for share in (shares if is_free else shares[:1])
    ]


class _Scanner:
    """Looks along the factors' scans, with the pseudo-data and other parameters of ``near``."""

    def __init__(self, approximation: Approximation, near: Peak, known: list[Peak]):
        self._approximation = approximation
        self._mapping = approximation.mapping
        self._near = near
        self._values = self._mapping.values(near.x)
        self._known = [peak.x for peak in known if peak.height > -np.inf]
        self._screen = approximation.screen(near)
        self._highest = -np.inf

    def candidates(self, is_thorough: bool) -> list[tuple[float, Array]]:
        """Rough heights, and positions."""
        mapping, found = self._mapping, []
        free = [name for name in mapping.varied if not mapping.is_pinned(name)]
        arguments = mapping.problem.inputs, self._values, free
        for term in mapping.problem.covariance.terms:
            if term.variance_name not in free and not self._values[term.variance_name]:
                continue
            for scan in term.scans(*arguments):
                found += self._maxima(scan)[0]
            if is_thorough:
                found += self._while_worthwhile(term.finer_scans(*arguments))
        return found

    def _while_worthwhile(self, scans: Iterator[Scan]) -> Iterator[tuple[float, Array]]:
        left = np.clip(_SCANNED_PAIRS / self._approximation.n_pairs, *_SCAN_STEPS)
        hopeless = 0
        for scan in scans:
            maxima, top = self._maxima(scan)
            yield from maxima
            left -= len(scan.steps)
            hopeless = hopeless + 1 if top < self._highest - _HOPELESS else 0
            if left <= 0 or hopeless == _MOST_HOPELESS:
                return

    def _maxima(self, scan: Scan) -> tuple[list[tuple[float, Array]], float]:
        """Those that are over a step from every known peak, and the scan's greatest height."""
        points = np.array([self._mapping.moved(self._near.x, step) for step in scan.steps])
        profile = self._profile(scan, points)
        heights = np.array([-np.inf, *(height for height, _ in profile), -np.inf])
        self._highest = max(self._highest, heights.max())
        is_maximum = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
        scanned = [name in scan.steps[0] for name in self._mapping.free]
        spacing = np.abs(np.diff(points, axis=0)).max(initial=0)
        return [
            profile[k]
            for k in np.flatnonzero(is_maximum)
            if all(np.abs(points[k] - x)[scanned].max(initial=0) > spacing for x in self._known)
        ], heights.max()

    def _profile(self, scan: Scan, points: Array) -> list[tuple[float, Array]]:
        mapping, near = self._mapping, self._near
        if scan.is_followed:
            middle = int(np.abs(points - near.x).sum(axis=1).argmin())
            before = list(self._approximation.followed(near, scan.steps[:middle][::-1]))
            return [*before[::-1], *self._approximation.followed(near, scan.steps[middle:])]
        splits = _splits(mapping, self._values, scan.noise_shares)
        return [self._screen.best([mapping.moved(x, split) for split in splits]) for x in points]
