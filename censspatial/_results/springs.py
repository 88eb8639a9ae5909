"""The integral of a large, sparse Gaussian over a box, by tying each coordinate to its mean.

With ``d`` the distance from the mean, in units where the precision ``Q`` has a unit diagonal, the
energy is ``E(d) = e + g'd + d'Q d / 2``. Put ``t Q + (1 - t) I`` in place of ``Q``. At ``t = 0``
the coordinates are independent and the integral ``Z`` is known, and

    d log Z / dt = -E_t[d'(Q - I) d] / 2.

This is the Einstein crystal of Frenkel and Ladd (1984, Journal of Chemical Physics 81, 3188). It
needs no factorisation. The slope is integrated by the trapezium rule in ``logit(t)``, where it is
smooth however ill-conditioned ``Q`` is. Chains go down the path and up again, and lag in opposite
directions.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

import truncell as tc
from censspatial._model.chains import CHAINS, THIN, reflecting_chains
from censspatial._solvers.interface import System
from truncell._support import Array

_SPACING = 1.25  # of the nodes, in logit(t)
_FIRST_NODE = -3  # in spacings. Before it the slope is a straight line in t.
_TAIL_NODES = 24  # on either side; beyond them the weights are below 1e-13
_LAST_RISE = 0.5  # The nodes end where the rest of the path adds about this much.
# The rule's error falls as exp(-2 pi^2 / spacing), so it is a thousandth of that of every other
# node. Ten times that is counted.
_OF_COARSER_RULE = 0.01
_LEAST_STEPS = 2  # of a chain at a node
_USUAL_HEIGHT = 0.05  # of the integrand at its peak, for each coordinate
_LEAST_SHARE = 0.125  # of the steps, at a late node
_BLOCKS_FROM = 2  # in logit(t); before it, the springs keep every coordinate from crawling
_FIRST_VALUES, _FIRST_STEPS = 1e5, (6, 32)  # coordinates times steps at a node, in the first trip
_LEAST_SETTLING = 200  # sweeps at t = 1 before a trip, or as many as at a node
_SETTLING_SHARE = 0.25  # of a node's steps, discarded
_MOST_WORK = 3e8  # non-zeros times steps at a node; a trip then takes about a minute
_MOST_STEPS = 1024
_WORTHWHILE = 4  # times the first trip: less would not even halve its error
_GROWTH = 2, 16  # of the steps from one trip to the next
_MARGIN = 1.5  # on the steps needed, which are themselves an estimate


class Integral(NamedTuple):
    """The log of an integral, and its errors."""

    value: float
    sampling: float
    lag: float  # of the chains behind the path
    quadrature: float

    @property
    def se(self) -> float:
        return math.hypot(self.sampling, self.lag, self.quadrature)


class _Path:
    """In the coordinates ``d``, about a ``mean`` that is given in the system's."""

    def __init__(self, system: System, mean: Array):
        self.size = len(mean)
        self._mean = mean
        self._unit = 1 / sparse.linalg.norm(system.root, axis=0)
        self._root = (system.root @ sparse.diags_array(self._unit)).tocsc()
        self._shift = system.shift + system.root @ mean
        self._force = self._root.T @ self._shift
        self._box = (system.lower - mean) / self._unit, (system.upper - mean) / self._unit
        self._directions = sparse.diags_array(1 / self._unit) @ system.directions
        self._independent = tc.normal_interval(-self._force, 1.0, *self._box)

    def inwards(self, values: Array) -> Array:
        """Chains' positions (groups, p, lanes), from the system's coordinates."""
        return (values - self._mean[:, None]) / self._unit[:, None]

    def outwards(self, values: Array) -> Array:
        return self._mean[:, None] + self._unit[:, None] * values

    @property
    def start(self) -> float:
        """``log Z`` at ``t = 0``."""
        masses = self._independent.log_probability + np.log(math.sqrt(2 * math.pi) * self._unit)
        return float(masses.sum() + (self._force @ self._force - self._shift @ self._shift) / 2)

    @property
    def first_slope(self) -> float:
        """At ``t = 0``, where only the means matter, since ``Q - I`` has no diagonal."""
        return float(self._slopes(self._independent.mean[:, None])[0, 0])

    def _slopes(self, draws: Array) -> Array:
        white = self._root @ draws
        return (np.einsum("ij,ij->j", draws, draws) - np.einsum("ij,ij->j", white, white))[None] / 2

    def slopes(self, logit: float, chains: tc.Chains, steps: int) -> Array:
        """Each chain's mean slope."""
        root, shift = self._root, self._shift
        if logit < np.inf:
            whole, spring = np.sqrt(special.expit([logit, -logit]))
            root = sparse.vstack([whole * root, spring * sparse.eye_array(root.shape[1])], "csc")
            shift = np.append(whole * shift, spring * self._force)
        directions = self._directions if logit > _BLOCKS_FROM else None
        found = tc.SparseTruncatedNormal(root, shift, *self._box, directions=directions).moments(
            CHAINS * steps,
            burn_in=THIN * max(int(_SETTLING_SHARE * steps), _LEAST_STEPS),
            thin=THIN,
            method=chains,
            statistic=self._slopes,
            max_rank=1,
        )
        assert found.statistics is not None
        return found.statistics[..., 0].mean(axis=1)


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
    top_before = path.slopes(np.inf, chains, max(int(_LEAST_SHARE * steps), _LEAST_STEPS))
    rise = max(top_before.mean() - path.first_slope, 1.0)

    def at(logit: float) -> Array:
        """With fewer steps at both ends of the path, where the nodes have little weight."""
        early = 2 * special.expit(logit)
        late = max(special.expit(-logit) * rise / (_USUAL_HEIGHT * path.size), _LEAST_SHARE)
        return path.slopes(logit, chains, max(int(min(early, late, 1) * steps), _LEAST_STEPS))

    last_node = math.ceil(math.log(rise / _LAST_RISE) / _SPACING)
    logits = _SPACING * np.arange(_FIRST_NODE, last_node + 1)
    falling = np.array([at(logit) for logit in logits[::-1]])[::-1]
    rising = np.array([at(logit) for logit in logits])
    top_after = at(np.inf)

    down = _area(path.first_slope, falling, top_before)
    up = _area(path.first_slope, rising, top_after)
    nodes, top = (falling + rising) / 2, (top_before + top_after) / 2
    both, gap = (down + up) / 2, (down - up) / 2
    coarser = _area(path.first_slope, nodes, top, every=2)
    # The slope only rises, so beyond the last node it lies between these two.
    unseen = special.expit(-logits[-1]) * (top - nodes[-1]).mean() / 2
    return Integral(
        value=path.start + float(both.mean()),
        sampling=_standard_error(both),
        lag=2 * math.sqrt(max(gap.mean() ** 2 - _standard_error(gap) ** 2, 0.0)),
        quadrature=math.hypot(_OF_COARSER_RULE * (coarser - both).mean(), unseen),
    )


def log_integrals(system: System, tol: float, rng: np.random.Generator) -> Iterator[Integral]:
    """Of ``exp(-|root @ u + shift|**2 / 2)`` over the box. Each comes from a longer trip, meant
    to bring the error within ``tol``, until the work would be too great."""
    chains, truncated = reflecting_chains(rng), system.truncated()
    steps = int(np.clip(_FIRST_VALUES / len(system.lower), *_FIRST_STEPS))
    most = int(np.clip(_MOST_WORK / system.root.nnz, steps, _MOST_STEPS))
    if most < _WORTHWHILE * steps:
        most = steps
    while True:
        settling = max(THIN * steps, _LEAST_SETTLING)
        draws = CHAINS * max(int(_LEAST_SHARE * steps), min(_FIRST_STEPS))
        mean = truncated.moments(draws, burn_in=settling, thin=THIN, method=chains, max_rank=1).mean
        path = _Path(system, mean)
        chains.state = chains.state | {"values": path.inwards(chains.state["values"])}
        found = _round_trip(path, chains, steps)
        yield found
        if min(_GROWTH) * steps > most:
            return
        chains.state = chains.state | {"values": path.outwards(chains.state["values"])}
        steps = min(int(steps * np.clip(_MARGIN * (found.se / tol) ** 2, *_GROWTH)), most)
