"""The search for the highest peak of an `Approximation`.

Candidates come from the simpler models nested in this one, and from the local maxima along each
factor's scans. They race: all climb a few steps, and those that fall behind or meet are dropped.
"""

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from censspatial._covariance.factors.base import Scan
from censspatial._fitting.approximation import MOST_STEPS, Approximation, Peak, Screen
from censspatial._model.working import ParameterMap
from censspatial._parameters import Values
from truncell._support import Array

_NOISE_SHARES = (0.1, 0.7)  # A peak is mostly field or mostly noise.
# Scans and candidates are as many as cost about a second each, within these ends.
_SCANNED_PAIRS, _SCAN_STEPS = 7e7, (150, 3000)
_RACED_PAIRS, _RUNNERS = 1.2e6, (6, 32)
_LAP = 3  # steps between comparisons
_FEWEST_RUNNERS = 3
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
    screen = approximation.screen(near)
    candidates = [
        (height, x)
        for scan in _scans(approximation, near, is_thorough)
        for height, x in _maxima(approximation, screen, near, scan, found)
    ]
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
    for lap in range(MOST_STEPS // _LAP):
        field = [peak if peak.is_reached else approximation.climb(peak, _LAP) for peak in field]
        field = _distinct(sorted(field, key=lambda peak: -peak.height))
        size = max(size // 2, _FEWEST_RUNNERS)
        field = [peak for peak in field[:size] if peak.height >= field[0].height - allowance]
        allowance = max(allowance / 2, min(_BEHIND))
        is_alone = len(field) == 1 and (lap + 1) * _LAP >= steps
        if is_alone or all(peak.is_reached or peak.height == -np.inf for peak in field):
            break
    return field


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in peaks:
        if all(np.abs(peak.x - other.x).max(initial=0) > _MET for other in kept):
            kept.append(peak)
    return kept


def _scans(approximation: Approximation, near: Peak, is_thorough: bool) -> Iterator[Scan]:
    mapping = approximation.mapping
    problem, values = mapping.problem, mapping.values(near.x)
    free = [name for name in mapping.varied if not mapping.is_pinned(name)]
    for term in problem.covariance.terms:
        if term.variance_name not in free and not values[term.variance_name]:
            continue
        yield from term.scans(problem.inputs, values, free)
        left = np.clip(_SCANNED_PAIRS / approximation.n_pairs, *_SCAN_STEPS)
        for scan in term.finer_scans(problem.inputs, values, free) if is_thorough else ():
            if left <= 0:
                break
            left -= len(scan.steps)
            yield scan


def _splits(mapping: ParameterMap, values: Values) -> list[dict[str, float]]:
    """Ways to divide the total variance between the field and the noise."""
    covariance = mapping.problem.covariance
    noise = covariance.noise.names
    total = covariance.field_variance(values) + fmean(values[name] for name in noise)
    is_free = set(covariance.variances) & set(mapping.varied)
    return [
        dict.fromkeys(covariance.field_variances, total * (1 - share) / len(covariance.terms))
        | dict.fromkeys(noise, total * share)
        for share in (_NOISE_SHARES if is_free else _NOISE_SHARES[:1])
    ]


def _profile(
    approximation: Approximation, screen: Screen, near: Peak, scan: Scan, points: Array
) -> list[tuple[float, Array]]:
    """A height, and a position, for each of the ``points`` of a scan."""
    mapping = approximation.mapping
    if scan.is_followed:
        middle = int(np.abs(points - near.x).sum(axis=1).argmin())
        before = list(approximation.followed(near, scan.steps[:middle][::-1]))
        return [*before[::-1], *approximation.followed(near, scan.steps[middle:])]
    splits = _splits(mapping, mapping.values(near.x))
    return [screen.best([mapping.moved(x, split) for split in splits]) for x in points]


def _maxima(
    approximation: Approximation, screen: Screen, near: Peak, scan: Scan, known: list[Peak]
) -> Iterator[tuple[float, Array]]:
    """Along a scan, but for those within a step of a ``known`` peak."""
    mapping = approximation.mapping
    points = np.array([mapping.moved(near.x, step) for step in scan.steps])
    profile = _profile(approximation, screen, near, scan, points)
    heights = np.array([-np.inf, *(height for height, _ in profile), -np.inf])
    is_maximum = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    scanned = [name in scan.steps[0] for name in mapping.free]
    spacing = np.abs(np.diff(points, axis=0)).max(initial=0)
    reached = [peak.x for peak in known if peak.height > -np.inf]
    for k in np.flatnonzero(is_maximum):
        if all(np.abs(points[k] - x)[scanned].max(initial=0) > spacing for x in reached):
            yield profile[k]
