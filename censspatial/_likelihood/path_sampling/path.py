"""The integral of a large, sparse Gaussian over a box, along a path from independent pieces.

With ``d`` the distance from the mean, in units where the precision ``Q`` has a unit diagonal, the
energy is ``E(d) = e + g'd + d'Q d / 2``. Let ``B`` hold the diagonal blocks of ``Q``, and put
``t Q + (1 - t) B`` in place of ``Q``. At ``t = 0`` the integral ``Z`` is a product over the
`Pieces`, and

    d log Z / dt = -E_t[d'(Q - B) d] / 2.

With ``B = I`` this is the Einstein crystal of Frenkel and Ladd (1984, Journal of Chemical Physics
81, 3188), whose springs tie each coordinate to its mean. The noise comes from the bonds that ``B``
cuts, so tight clusters leave far less. The slope is integrated by the trapezium rule in
``logit(t)``, where it is smooth however ill-conditioned ``Q`` is. Chains go down the path and up
again, and lag in opposite directions.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

import truncell as tc
from censspatial._likelihood.interface import LOG_2_PI, Integrand
from censspatial._likelihood.path_sampling import references as pieces
from censspatial._likelihood.path_sampling.clusters import tight_clusters
from censspatial._solvers.chains import CHAINS, THIN, reflecting_chains
from censspatial._solvers.interface import System
from truncell._support import WIDTH, Array

_TOP = 100.0  # in logit(t): t is 1 to rounding
_SPACING = 1.25  # of the nodes, in logit(t)
_FIRST_NODE = -3  # in spacings. Before it the slope is a straight line in t.
_TAIL_NODES = 24  # on either side; beyond them the weights are below 1e-13
_LAST_RISE = 0.5  # The nodes end where the rest of the path adds about this much.
# The rule's error falls as exp(-2 pi^2 / spacing), so it is a thousandth of that of every other
# node. Ten times that is counted.
_OF_COARSER_RULE = 0.01
_LEAST_STEPS = 2  # of a chain at a node
_LEAST_SHARE = 0.125  # of the steps, at a late node
_BLOCKS_FROM = 2  # in logit(t); before it, the springs keep every coordinate from crawling
_FIRST_VALUES, _FIRST_STEPS = 1e5, (6, 32)  # coordinates times steps at a node, in the first trip
_LEAST_SETTLING = 200  # sweeps at t = 1 before a trip, or as many as at a node
_SETTLING_SHARE = 0.25  # of a node's steps, discarded
_MOST_WORK = 3e8  # non-zeros times steps at a node; a trip then takes about a minute
_MOST_STEPS = 1024
_WORTHWHILE = 4  # times the first trip: less would not even halve its error
_MOST_CLUSTERED = 1e7  # non-zeros; finding the clusters of more would take gigabytes
_GROWTH = 2, 16  # of the steps from one trip to the next
_MARGIN = 1.5  # on the steps needed, which are themselves an estimate
# At the top, chains have mixed if their own means make up less than this share of the slope's
# variance, over at least so many steps. Stuck or spreading chains show a half or more.
_MIXED, _TOP_STEPS = 0.3, 24

# The error that is asked for at these numbers of censored rows: enough to choose models by, at less
# than the cost of the fit.
_SIZES, _TOLERANCES = (5000, 25_000, 50_000), (0.2, 1.0, 3.0)

Cut = Callable[[System], pieces.Pieces]


class Integral(NamedTuple):
    """The log of an integral, and its errors."""

    value: float
    sampling: float
    lag: float  # of the chains behind the path
    quadrature: float
    has_mixed: bool

    @property
    def se(self) -> float:
        return math.hypot(self.sampling, self.lag, self.quadrature)


class _Path:
    """In the coordinates ``d``, about a ``mean`` that is given in the system's. ``cut`` makes
    its first end."""

    def __init__(self, system: System, mean: Array, cut: Cut):
        self._mean = mean
        self._unit = unit = 1 / sparse.linalg.norm(system.root, axis=0)
        whole = System(
            (system.root @ sparse.diags_array(unit)).tocsc(),
            system.shift + system.root @ mean,
            (system.lower - mean) / unit,
            (system.upper - mean) / unit,
            sparse.diags_array(1 / unit) @ system.directions,
        )
        self.pieces = found = cut(whole)
        self.start = float(
            found.log_integral.value + np.log(unit).sum() - whole.shift @ whole.shift / 2
        )
        self._both = whole._replace(
            root=sparse.vstack([whole.root, found.root], "csc"),
            shift=np.append(whole.shift, found.shift),
        )
        # By row of both: 1 where its weight rises as t, -1 where it falls, and 0 where it stays.
        self._rates = np.append(found.is_cut, -np.ones(len(found.shift)))
        # At t = 0 only the means matter, since Q - B links none but independent pieces.
        self.first_slope = float(self._slopes(found.mean[:, None])[0, 0])

    def inwards(self, values: Array) -> Array:
        """Chains' positions (groups, p, lanes), from the system's coordinates."""
        return (values - self._mean[:, None]) / self._unit[:, None]

    def outwards(self, values: Array) -> Array:
        return self._mean[:, None] + self._unit[:, None] * values

    def _slopes(self, draws: Array) -> Array:
        white = self._both.root @ draws
        return self._rates[None] @ np.square(white, out=white) / -2

    def _at(self, logit: float) -> System:
        root, shift, lower, upper, directions = self._both
        weights = np.where(self._rates, np.sqrt(special.expit(self._rates * logit)), 1.0)
        entries = root.data * weights[root.indices], root.indices, root.indptr
        if not self.pieces.are_clusters and logit <= _BLOCKS_FROM:
            directions = directions[:, :0]
        root = sparse.csc_array(entries, shape=root.shape)
        return System(root, weights * shift, lower, upper, directions)

    def slopes(self, logit: float, chains: tc.Chains, steps: int) -> Array:
        """Shape (chains, steps)."""
        truncated = self._at(logit).truncated()
        found = truncated.moments(
            CHAINS * steps,
            burn_in=THIN * max(int(_SETTLING_SHARE * steps), _LEAST_STEPS),
            thin=THIN,
            method=chains,
            statistic=self._slopes,
            max_rank=1,
        )
        assert found.statistics is not None
        return found.statistics[..., 0]


def _area(first: float, at_nodes: Array, last: Array, every: int = 1) -> Array:
    """For each chain, from the slopes at 0, at the nodes (nodes, chains) and at 1."""
    logits = _SPACING * (_FIRST_NODE + np.arange(-_TAIL_NODES, len(at_nodes) + _TAIL_NODES))
    t, rest = special.expit(logits)[:, None], special.expit(-logits)[:, None]
    before = first + (at_nodes[0] - first) * t[:_TAIL_NODES] / t[_TAIL_NODES]
    after = last + (at_nodes[-1] - last) * rest[-_TAIL_NODES:] / rest[-_TAIL_NODES - 1]
    heights = (np.vstack([before, at_nodes, after]) - first) * t * rest
    return first + every * _SPACING * heights[::every].sum(axis=0)


def _standard_error(by_chain: Array) -> float:
    return float(by_chain.std(ddof=1) / math.sqrt(len(by_chain)))


def _round_trip(path: _Path, chains: tc.Chains, steps: int) -> Integral:
    top_steps = max(int(_LEAST_SHARE * steps), _LEAST_STEPS)
    if path.pieces.are_clusters:
        top_steps = max(steps, _TOP_STEPS)
    before = path.slopes(_TOP, chains, top_steps)
    top_before = before.mean(axis=1)
    rise = max(top_before.mean() - path.first_slope, 1.0)

    def at(logit: float) -> Array:
        """With fewer steps at both ends of the path, where the nodes have little weight."""
        early = 2 * special.expit(logit)
        late = max(special.expit(-logit) * rise / path.pieces.height, _LEAST_SHARE)
        own_steps = max(int(min(early, late, 1) * steps), _LEAST_STEPS)
        return path.slopes(logit, chains, own_steps).mean(axis=1)

    last_node = math.ceil(math.log(rise / _LAST_RISE) / _SPACING)
    logits = _SPACING * np.arange(_FIRST_NODE, last_node + 1)
    falling = np.array([at(logit) for logit in logits[::-1]])[::-1]
    if (draws := path.pieces.draws) is not None:  # Chains that are stuck would show no lag.
        by_group = draws.reshape(len(draws), -1, WIDTH).swapaxes(0, 1)
        chains.state = chains.state | {"values": by_group}
    rising = np.array([at(logit) for logit in logits])
    after = path.slopes(_TOP, chains, top_steps)
    top_after = after.mean(axis=1)

    down = _area(path.first_slope, falling, top_before)
    up = _area(path.first_slope, rising, top_after)
    nodes, top = (falling + rising) / 2, (top_before + top_after) / 2
    both, gap = (down + up) / 2, (down - up) / 2
    coarser = _area(path.first_slope, nodes, top, every=2)
    # The slope only rises, so beyond the last node it lies between these two.
    unseen = special.expit(-logits[-1]) * (top - nodes[-1]).mean() / 2
    return Integral(
        value=path.start + float(both.mean()),
        sampling=math.hypot(_standard_error(both), path.pieces.log_integral.se),
        lag=2 * math.sqrt(max(gap.mean() ** 2 - _standard_error(gap) ** 2, 0.0)),
        quadrature=math.hypot(_OF_COARSER_RULE * (coarser - both).mean(), unseen),
        has_mixed=all(top.mean(axis=1).var() <= _MIXED * top.var() for top in (before, after)),
    )


def path_tolerance(n_censored: int) -> float:
    """Return the Monte Carlo error that is asked of a log-likelihood of this size."""
    return float(np.interp(n_censored, _SIZES, _TOLERANCES))


def path_sampling(integrand: Integrand, rng: np.random.Generator) -> Iterator[tc.Estimate]:
    """Yield ever more precise log-likelihoods, until one is within the `path_tolerance`.

    The sparse system may have free unknowns beside the censored rows. Given the residuals they have
    unit precision, so each adds a factor of ``sqrt(2 pi)`` to its integral, which is taken out.
    """
    system = integrand.factorisation.system(integrand.residuals)
    n_censored = len(integrand.problem.censored)
    constant = integrand.log_constant - (len(system.lower) - n_censored) * LOG_2_PI / 2
    tolerance = path_tolerance(n_censored)
    for integral in log_integrals(system, tolerance, rng):
        yield tc.Estimate(constant + integral.value, integral.se)
        if integral.se <= tolerance:
            return


def log_integrals(system: System, tol: float, rng: np.random.Generator) -> Iterator[Integral]:
    """Of ``exp(-|root @ u + shift|**2 / 2)`` over the box. Each comes from a dearer trip, meant
    to bring the error within ``tol``, until the work would be too great."""
    chains = reflecting_chains(rng)
    steps = int(np.clip(_FIRST_VALUES / len(system.lower), *_FIRST_STEPS))
    most = int(np.clip(_MOST_WORK / system.root.nnz, steps, _MOST_STEPS))
    if most < _WORTHWHILE * steps:
        most = steps
    labels = None
    if system.root.nnz <= _MOST_CLUSTERED:
        if not system.directions.shape[1]:  # With no ties, singles mostly serve.
            found = _trip(system, chains, steps, pieces.singles)
            if found.se <= tol:
                yield found
                return
        labels, shifts = tight_clusters(system.root, pieces.LARGEST_CLUSTER)
        system = system._replace(directions=sparse.hstack([system.directions, shifts], "csc"))
    while True:
        found = _best_trip(system, labels, chains, steps, rng)
        yield found
        if min(_GROWTH) * steps > most:
            return
        steps = min(int(steps * np.clip(_MARGIN * (found.se / tol) ** 2, *_GROWTH)), most)


def _best_trip(
    system: System, labels: Array | None, chains: tc.Chains, steps: int, rng: np.random.Generator
) -> Integral:
    """From clusters, if it can be trusted. Chains that have not mixed lag on that path without
    showing it. From singles they must cross every scale, and so they show it."""
    if labels is not None:
        with suppress(np.linalg.LinAlgError):  # A cluster is singular to rounding.
            found = _trip(system, chains, steps, lambda whole: pieces.clusters(whole, labels, rng))
            if found.has_mixed:
                return found
    return _trip(system, chains, steps, pieces.singles)


def _trip(system: System, chains: tc.Chains, steps: int, cut: Cut) -> Integral:
    settling = max(THIN * steps, _LEAST_SETTLING)
    draws = CHAINS * max(int(_LEAST_SHARE * steps), min(_FIRST_STEPS))
    truncated = system.truncated()
    mean = truncated.moments(draws, burn_in=settling, thin=THIN, method=chains, max_rank=1).mean
    del truncated  # It holds two copies of the root.
    path = _Path(system, mean, cut)
    chains.state = chains.state | {"values": path.inwards(chains.state["values"])}
    found = _round_trip(path, chains, steps)
    chains.state = chains.state | {"values": path.outwards(chains.state["values"])}
    return found
