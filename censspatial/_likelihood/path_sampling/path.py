"""The integral of a large, sparse Gaussian over a box, by path sampling.

Let ``d`` be the distance from the mean, in units where the precision ``Q`` has a unit diagonal, and
let ``B`` be the precision of a `Reference`. With ``Z(t)`` the integral over the box of
``exp(-g'd - d'(t Q + (1 - t) B) d / 2)``, ``Z(0)`` is known, ``Z(1)`` is wanted, and the *slope* is

    d log Z / dt = -E_t[d'(Q - B) d] / 2.

With ``B = I`` this is the method of Frenkel and Ladd (1984, Journal of Chemical Physics 81, 3188).
The noise comes from ``Q - B``, so a block-diagonal ``B`` leaves far less. The slope is integrated
by the trapezium rule in ``logit(t)``, where it is smooth however ill-conditioned ``Q`` is.

A *run* is a backward pass of the chains from ``t = 1`` to 0, and then a forward pass. Chains lag
behind a changing ``t``, which biases the two in opposite directions: their gap measures that error.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

import truncell as tc
from censspatial._likelihood.interface import LOG_2_PI, Integrand
from censspatial._likelihood.path_sampling.clusters import tight_clusters
from censspatial._likelihood.path_sampling.references import Reference, block_diagonal, diagonal
from censspatial._solvers.chains import CHAINS, THIN, reflecting_chains
from censspatial._solvers.interface import System
from truncell._support import WIDTH, Array

_TARGET = 100.0  # in logit(t): t is 1 to rounding
_SPACING = 1.25  # of the nodes, in logit(t)
_FIRST_NODE = -3  # in spacings; before it the slope is a straight line in t
_TAIL_NODES = 24  # on either side; beyond them the weights are below 1e-13
_LAST_RISE = 0.5  # The nodes end where the rest of the path adds about this much.
# The rule's error falls as exp(-2 pi^2 / spacing), so it is a thousandth of that with every other
# node. Ten times that is counted.
_SHARE_OF_COARSE_ERROR = 0.01

_LEAST_STEPS = 2  # of a chain at a node
_LEAST_SHARE = 0.125  # of a run's steps, at a node near the target
_DIAGONAL_INTEGRAND = 0.05  # the usual maximum of the rule's integrand, for each coordinate
_SHIFTS_FROM = 2  # in logit(t); before it, a diagonal reference mixes well without joint moves
_FIRST_VALUES, _FIRST_STEPS = 1e5, (6, 32)  # coordinates times steps at a node, in the first run
_LEAST_BURN_IN = 200  # sweeps at t = 1 before a run, or as many as at a node
_BURN_IN_SHARE = 0.25  # of a node's steps, discarded while the chains catch up
# At t = 1, chains have mixed if their own means make up less than this share of the slope's
# variance, over at least so many steps. Stuck or spreading chains show a half or more.
_MIXED_SHARE, _MIXING_STEPS = 0.3, 24

_MOST_WORK, _MOST_STEPS = 3e8, 1024  # non-zeros times steps at a node, for a minute's run; steps
_WORTHWHILE = 4  # times the first run: less would not even halve its error
_GROWTH = 2, 16  # of the steps from one run to the next
_MARGIN = 1.5  # on the steps needed, which are themselves an estimate
_LARGEST_CLUSTER = 128  # It holds most towns' wells, and takes a hundredth of a second.
_MOST_CLUSTERED = 1e7  # non-zeros; finding the clusters of more would take gigabytes
# The error that is asked for at these numbers of censored rows: enough to choose models by, at less
# than the cost of the fit.
_SIZES, _TOLERANCES = (5000, 25_000, 50_000), (0.2, 1.0, 3.0)


class _RunResult(NamedTuple):
    """A run's log-integral, its whole error, and whether its chains had mixed at ``t = 1``."""

    value: float
    se: float
    has_mixed: bool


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
    for result in _lengthening_runs(system, tolerance, rng):
        yield tc.Estimate(constant + result.value, result.se)
        if result.se <= tolerance:
            return


def _lengthening_runs(system: System, tol: float, rng: np.random.Generator) -> Iterator[_RunResult]:
    """Yield runs, each long enough to aim for the error ``tol``, until they would cost too much.

    A run from the block-diagonal reference counts only if its chains have mixed, since stuck chains
    show no lag on that path. From the diagonal one they must cross every scale, and so they do.
    """
    chains = reflecting_chains(rng)
    steps = int(np.clip(_FIRST_VALUES / len(system.lower), *_FIRST_STEPS))
    most_steps = int(np.clip(_MOST_WORK / system.root.nnz, steps, _MOST_STEPS))
    if most_steps < _WORTHWHILE * steps:
        most_steps = steps
    make_blocks, diagonal_result = None, None
    if system.root.nnz <= _MOST_CLUSTERED:
        if not system.directions.shape[1]:  # Where no rows are tied, the diagonal mostly serves.
            diagonal_result = _run(system, chains, steps, diagonal)
            if diagonal_result.se <= tol:
                yield diagonal_result
                return
        labels, shifts = tight_clusters(system.root, _LARGEST_CLUSTER)
        system = system._replace(directions=sparse.hstack([system.directions, shifts], "csc"))
        make_blocks = partial(block_diagonal, labels=labels, rng=rng)
    while True:
        result = None
        if make_blocks:
            with suppress(np.linalg.LinAlgError):  # If a block is singular, the diagonal serves.
                result = _run(system, chains, steps, make_blocks)
        if result and not result.has_mixed:
            result = diagonal_result  # There is one only if a run of this length has been made.
        result, diagonal_result = result or _run(system, chains, steps, diagonal), None
        yield result
        if min(_GROWTH) * steps > most_steps:
            return
        steps = min(int(steps * np.clip(_MARGIN * (result.se / tol) ** 2, *_GROWTH)), most_steps)


def _run(
    system: System, chains: tc.Chains, steps: int, make_reference: Callable[[System], Reference]
) -> _RunResult:
    """Estimate the log of the ``system``'s integral by one run, of up to ``steps`` at each node.

    The chains first find its mean. They start and end in its own coordinates.
    """
    burn_in = max(THIN * steps, _LEAST_BURN_IN)
    n_draws = CHAINS * max(int(_LEAST_SHARE * steps), min(_FIRST_STEPS))
    truncated = system.truncated()
    mean = truncated.moments(n_draws, burn_in=burn_in, thin=THIN, method=chains, max_rank=1).mean
    del truncated  # It holds two copies of the root.
    unit = 1 / sparse.linalg.norm(system.root, axis=0)
    standardised = System(
        (system.root @ sparse.diags_array(unit)).tocsc(),
        system.shift + system.root @ mean,
        (system.lower - mean) / unit,
        (system.upper - mean) / unit,
        sparse.diags_array(1 / unit) @ system.directions,
    )
    log_constant = np.log(unit).sum() - standardised.shift @ standardised.shift / 2
    path = _Path(standardised, make_reference(standardised))
    del standardised  # The path holds its own copy of the root.
    chains.state |= {"values": (chains.state["values"] - mean[:, None]) / unit[:, None]}
    result = _both_passes(path, chains, steps)
    chains.state |= {"values": mean[:, None] + unit[:, None] * chains.state["values"]}
    return result._replace(value=float(log_constant + result.value))


class _Path:
    """The densities from a ``reference`` at ``t = 0`` to a standardised ``target`` at ``t = 1``."""

    def __init__(self, target: System, reference: Reference):
        self.reference = reference
        self._stacked = target._replace(
            root=sparse.vstack([target.root, reference.root], "csc"),
            shift=np.append(target.shift, reference.shift),
        )
        # A stacked row has 1 where its weight is t, -1 where it is 1 - t, and 0 where it is 1.
        self._signs = np.append(reference.is_replaced, -np.ones(len(reference.shift)))
        # At t = 0 only the means matter, since Q - B links none but independent blocks.
        self.first_slope = float(self._slope_statistic(reference.mean[:, None])[0, 0])

    def _slope_statistic(self, draws: Array) -> Array:
        """Return ``-d'(Q - B) d / 2`` (1, m) for each column ``d`` of ``draws`` (p, m)."""
        white = self._stacked.root @ draws
        return self._signs[None] @ np.square(white, out=white) / -2

    def _system_at(self, logit: float) -> System:
        """Return the path's density at this ``logit(t)``."""
        root, shift, lower, upper, directions = self._stacked
        weights = np.where(self._signs, np.sqrt(special.expit(self._signs * logit)), 1.0)
        entries = root.data * weights[root.indices], root.indices, root.indptr
        if self.reference.is_diagonal and logit <= _SHIFTS_FROM:
            directions = directions[:, :0]
        root = sparse.csc_array(entries, shape=root.shape)
        return System(root, weights * shift, lower, upper, directions)

    def slopes(self, logit: float, chains: tc.Chains, steps: int) -> Array:
        """Advance the chains at this ``logit(t)``, and return each draw's slope (chains, steps)."""
        truncated = self._system_at(logit).truncated()
        moments = truncated.moments(
            CHAINS * steps,
            burn_in=THIN * max(int(_BURN_IN_SHARE * steps), _LEAST_STEPS),
            thin=THIN,
            method=chains,
            statistic=self._slope_statistic,
            max_rank=1,
        )
        assert moments.statistics is not None
        return moments.statistics[..., 0]


def _both_passes(path: _Path, chains: tc.Chains, steps: int) -> _RunResult:
    """Return ``log Z(1)`` from a backward and a forward pass, of up to ``steps`` at each node.

    Its error combines the reference's own, the chains' scatter, their lag and the quadrature's.
    """
    reference = path.reference
    if reference.is_diagonal:
        target_steps = max(int(_LEAST_SHARE * steps), _LEAST_STEPS)
        largest_integrand = _DIAGONAL_INTEGRAND * len(reference.mean)
    else:  # The integrand is taken to be so low that the slow, late nodes keep their steps.
        target_steps, largest_integrand = max(steps, _MIXING_STEPS), 1.0
    before = path.slopes(_TARGET, chains, target_steps)
    rise = max(before.mean(axis=1).mean() - path.first_slope, 1.0)

    def mean_slopes(logit: float) -> Array:
        """Return each chain's slope at a node, from fewer steps where that has little weight."""
        early = 2 * special.expit(logit)
        late = max(special.expit(-logit) * rise / largest_integrand, _LEAST_SHARE)
        node_steps = max(int(min(early, late, 1) * steps), _LEAST_STEPS)
        return path.slopes(logit, chains, node_steps).mean(axis=1)

    last_node = math.ceil(math.log(rise / _LAST_RISE) / _SPACING)
    logits = _SPACING * np.arange(_FIRST_NODE, last_node + 1)
    backward = np.array([mean_slopes(logit) for logit in logits[::-1]])[::-1]
    if not reference.is_diagonal:  # Stuck chains would show no lag, so they restart from its draws.
        draws = reference.draws
        chains.state |= {"values": draws.reshape(len(draws), -1, WIDTH).swapaxes(0, 1)}
    forward = np.array([mean_slopes(logit) for logit in logits])
    after = path.slopes(_TARGET, chains, target_steps)

    passes = np.array([[*backward, before.mean(axis=1)], [*forward, after.mean(axis=1)]])
    by_backward, by_forward = (_quadrature(path.first_slope, slopes) for slopes in passes)
    by_chain, half_gap = (by_backward + by_forward) / 2, (by_backward - by_forward) / 2
    scatter, gap_error = np.std([by_chain, half_gap], axis=1, ddof=1) / math.sqrt(CHAINS)
    lag = 2 * math.sqrt(max(half_gap.mean() ** 2 - gap_error**2, 0.0))
    slopes = passes.mean(axis=0)
    coarse_error = (_quadrature(path.first_slope, slopes, every=2) - by_chain).mean()
    # The slope only rises, so beyond the last node it lies between its values there and at 1.
    tail_error = special.expit(-logits[-1]) * (slopes[-1] - slopes[-2]).mean() / 2
    rule_error = math.hypot(_SHARE_OF_COARSE_ERROR * coarse_error, tail_error)
    return _RunResult(
        value=reference.log_integral.value + float(by_chain.mean()),
        se=math.hypot(reference.log_integral.se, scatter, lag, rule_error),
        has_mixed=all(s.mean(axis=1).var() <= _MIXED_SHARE * s.var() for s in (before, after)),
    )


def _quadrature(first: float, slopes: Array, every: int = 1) -> Array:
    """Return each chain's integral of the slope over ``t``, by the trapezium rule in ``logit(t)``.

    ``first`` is the slope at 0, and ``slopes`` (nodes + 1, chains) that at each node and then at 1.
    Outside the nodes it is taken as linear in ``t``. With ``every=2``, half the nodes are used.
    """
    at_nodes, last = slopes[:-1], slopes[-1]
    logits = _SPACING * (_FIRST_NODE + np.arange(-_TAIL_NODES, len(at_nodes) + _TAIL_NODES))
    t, rest = special.expit(logits)[:, None], special.expit(-logits)[:, None]
    before = first + (at_nodes[0] - first) * t[:_TAIL_NODES] / t[_TAIL_NODES]
    after = last + (at_nodes[-1] - last) * rest[-_TAIL_NODES:] / rest[-_TAIL_NODES - 1]
    integrand = (np.vstack([before, at_nodes, after]) - first) * t * rest
    return first + every * _SPACING * integrand[::every].sum(axis=0)
