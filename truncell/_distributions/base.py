"""What every truncated distribution offers: draws, moments, probability and density."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from truncell import _checks
from truncell._diagnostics import variance_of_mean, warn_if_poor
from truncell._families.base import Family
from truncell._families.builtin import Normal
from truncell._families.custom import Custom
from truncell._moments import estimators, expectations
from truncell._moments.algorithm_2 import BlockMoments
from truncell._moments.estimators import QuasiMonteCarlo
from truncell._moments.expectations import Function
from truncell._moments.results import Moments
from truncell._probability.box import Estimate
from truncell._probability.region import log_block_probability, log_region_integral
from truncell._probability.selection import DENSITY_TOL
from truncell._regions.affine import AffineMap
from truncell._regions.block import EllipticalBlock
from truncell._regions.polytope import Polytope
from truncell._sampling.chains import Chains, as_chains, flatten_draws
from truncell._sampling.exact import exact_sampler
from truncell._sampling.lines import dense_target
from truncell._sampling.targets import DenseTarget
from truncell._threads import serial_blas
from truncell._types import Array, Seed, Statistic

_MIN_DRAWS = 128  # An autocorrelation needs eight draws from each of the 16 chains.


class CheckedArguments(NamedTuple):
    """A distribution's arguments in the user's coordinates, and the scale's Cholesky factor."""

    loc: Array
    scale: Array
    cholesky: Array
    lower: Array
    upper: Array
    family: Family
    constraints: Array | None = None

    def region(self) -> Polytope:
        """Return the user's constraints, or the box, as a polytope."""
        matrix = np.eye(len(self.loc)) if self.constraints is None else self.constraints
        return Polytope(matrix, self.lower, self.upper)


def check_arguments(
    loc: ArrayLike,
    scale: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    family: Family | None,
    constraints: ArrayLike | None,
) -> CheckedArguments:
    """Validate the arguments that the elliptical and skew-elliptical distributions share."""
    family = Normal() if family is None else family
    if not isinstance(family, Family):
        raise ValueError(f"family must be an instance such as StudentT(3), not {family!r}.")
    scale, cholesky = _checks.scale_matrix(scale)
    p = len(scale)
    loc = _checks.vector(loc, "loc", p, finite=True)
    if constraints is None:
        return CheckedArguments(loc, scale, cholesky, *_checks.bounds(lower, upper, p), family)
    constraints = _checks.constraint_matrix(constraints, p)
    lower, upper = _checks.limits(lower, upper, len(constraints))
    return CheckedArguments(loc, scale, cholesky, lower, upper, family, constraints)


class Truncated:
    """The base of the truncated distributions, whose algorithms run on an `EllipticalBlock`.

    Where the block's coordinates are not the user's, ``to_user`` maps them there.
    """

    def __init__(
        self, arguments: CheckedArguments, block: EllipticalBlock, to_user: AffineMap | None = None
    ):
        self.loc, self.scale, self._cholesky = arguments.loc, arguments.scale, arguments.cholesky
        self.lower, self.upper = arguments.lower, arguments.upper
        self.family, self.constraints = arguments.family, arguments.constraints
        self._block, self._to_user = block, to_user
        if isinstance(self.family, Custom):
            _check_integrable(block)

    @cached_property
    def _target(self) -> DenseTarget:
        """The whole block in the units of the sweep kernels."""
        return dense_target(self._block)

    def _for_user(self, draws: Array) -> Array:
        """Return draws of the block in the user's coordinates."""
        return self._to_user(draws) if self._to_user else draws

    def _chains(self, method: object, rng: Seed, kept: Array | slice, *others: str) -> Chains:
        """Return the chains for ``method``, with any start in the block's ``kept`` coordinates."""
        chains = as_chains(method, rng, *others)
        if to_user := self._to_user:
            chains._convert_start(len(self.loc), lambda x: to_user.preimage(self._block, x)[kept])
        return chains

    @serial_blas()
    def sample(
        self,
        n: int,
        *,
        burn_in: int | None = None,
        thin: int = 1,
        method: str | Chains = "slice",
        rng: Seed = None,
    ) -> Array:
        """Draws of shape (n, p): from 16 Markov chains, one chain after another.

        Parameters
        ----------
        n : int
        burn_in : int, optional
            Sweeps that each chain discards first: by default 200, or none for resumed chains.
        thin : int
            Keep one sweep in ``thin``.
        method : {"slice", "gibbs", "exact"} or Chains
            Algorithm 1; classical Gibbs (normal only); independent draws by minimax tilting
            (normal, t and Pearson VII); or chains to continue, whose mixing you check yourself.
        rng : int or Generator, optional
        """
        n = _checks.count(n, "n")
        if method == "exact":
            return self._for_user(np.concatenate(list(exact_sampler(self._block, n)(n, rng))))
        chains = self._chains(method, rng, slice(None), "exact")
        draws = self._for_user(chains._draw(self._target, -(-n // chains.n_chains), burn_in, thin))
        if isinstance(method, str) and self._block.moment_limit > 2:
            warn_if_poor(_batched_ess(draws), n)
        return flatten_draws(draws, n)

    @serial_blas()
    def sample_chains(
        self,
        n: int,
        *,
        burn_in: int | None = None,
        thin: int = 1,
        method: str | Chains = "slice",
        rng: Seed = None,
    ) -> Array:
        """``n`` draws from each chain, shape (chains, n, p), for diagnostics. See `sample`."""
        chains = self._chains(method, rng, slice(None))
        return self._for_user(chains._draw(self._target, _checks.count(n, "n"), burn_in, thin))

    @serial_blas()
    def moments(
        self,
        n: int = 10_000,
        *,
        burn_in: int | None = None,
        thin: int = 3,
        method: str | Chains | QuasiMonteCarlo = "slice",
        statistic: Statistic | None = None,
        rng: Seed = None,
    ) -> Moments:
        """Mean and covariance by Algorithm 2, which samples only the truncated coordinates.

        Closed forms are used when nothing is truncated, or one normal or t coordinate is.

        Parameters
        ----------
        n, burn_in, thin, rng
            As in `sample`. Memory does not grow with ``n``.
        method : {"slice", "gibbs", "exact"}, Chains or QuasiMonteCarlo
        statistic : callable, optional
            Maps draws of the truncated coordinates, as columns (p1, m), to values (k, m). They
            are returned for every draw of the chains, in ``Moments.statistics``. It is for a plain
            box; otherwise use `expect`.
        """
        n = _checks.count(n, "n")
        sampled = not (method == "exact" or isinstance(method, QuasiMonteCarlo))
        chains = self._chains(method, rng, self._block.truncated, "exact") if sampled else None
        if statistic and self._to_user:
            raise ValueError("statistic is for a box with no skew or constraints. Use expect.")
        if statistic and not (chains and self._block.truncated.any()):
            raise ValueError("statistic needs Markov chains and a truncated coordinate.")

        def estimate(block: EllipticalBlock) -> BlockMoments:
            """Carry out steps 2 and 3 of Algorithm 2 by the chosen method."""
            if block.has_closed_form and not statistic:
                return estimators.closed_form(block)
            if chains:
                return estimators.from_chains(block, chains, n, burn_in, thin, statistic)
            if isinstance(method, QuasiMonteCarlo):
                return method._moments(block, n)
            return estimators.from_exact_draws(block, n, rng)

        result = Moments(self._block, estimate, self._to_user)
        if isinstance(method, str):
            warn_if_poor(result.ess, n)
        return result

    @serial_blas()
    def expect(
        self,
        f: Function,
        n: int = 100_000,
        *,
        burn_in: int | None = None,
        thin: int = 1,
        method: str | Chains = "slice",
        rng: Seed = None,
    ) -> Estimate:
        """The mean of ``f(X)``, with an error that allows for autocorrelation.

        The error assumes that ``f(X)`` has a variance, which under heavy tails is for you to check.

        Parameters
        ----------
        f : callable
            Maps draws (n, p) to values (n,) or (n, ...). A function of one draw (p,) also works,
            more slowly. With several values a draw, ``value`` and ``se`` are arrays.
        n, burn_in, thin, method, rng
            As in `sample`.
        """
        n = _checks.count(n, "n", _MIN_DRAWS)
        if not callable(f):
            raise ValueError(f"f must be a function of the draws, not {f!r}.")
        if method == "exact":
            return expectations.average(f, self.sample(n, method=method, rng=rng)[None], False)
        chains = self._chains(method, rng, slice(None), "exact")
        steps = -(-n // chains.n_chains)
        draws = self.sample_chains(steps, burn_in=burn_in, thin=thin, method=chains)
        return expectations.average(f, draws, checks_mixing=isinstance(method, str))

    def product_moment(
        self,
        powers: ArrayLike,
        n: int = 100_000,
        *,
        burn_in: int | None = None,
        thin: int = 1,
        method: str | Chains = "slice",
        rng: Seed = None,
    ) -> Estimate:
        """``E[prod(X ** powers)]``, for whole ``powers`` (p,). The rest is as in `expect`.

        One that does not exist is ``inf``, ``-inf`` or ``nan``, with a `MomentWarning`. ``se`` is
        infinite where the product has no variance.
        """
        expect = partial(self.expect, n=n, burn_in=burn_in, thin=thin, method=method, rng=rng)
        checked = expectations.checked_powers(powers, len(self.loc))
        return expectations.product_moment(self._block, self._to_user, checked, expect)

    @serial_blas()
    def log_probability(
        self, n: int | None = None, *, tol: float = 1e-3, rng: Seed = None
    ) -> Estimate:
        """The log-probability of the region under the untruncated distribution.

        Parameters
        ----------
        n : int, optional
            Quasi-Monte Carlo points, rounded up to a power of two. By default they are doubled
            until the standard error is below ``tol``, or a few seconds' work has been done.
        tol : float
        rng : int or Generator, optional
        """
        n = None if n is None else _checks.count(n, "n")
        if np.isinf(self.family._log_normaliser(self._block.dim)):
            raise ValueError("The generator is not integrable outside the box: no probability.")
        return self._log_probability(n, tol, rng)

    def _log_probability(self, n: int | None, tol: float, rng: Seed) -> Estimate:
        """Return `log_probability` for arguments that are already checked."""
        return log_block_probability(self._block, n, tol, rng)

    @cached_property
    @serial_blas()
    def log_normaliser(self) -> Estimate:
        """The log of the integral of ``g`` over the region, which `logpdf` subtracts.

        It is computed once, on fixed points, so its ``se`` is the error of every `logpdf` value.
        """
        log_constant = self.family._log_normaliser(self._block.dim)
        if np.isfinite(log_constant):
            estimate = log_block_probability(self._block, None, DENSITY_TOL, 0)
        else:
            log_constant = 0.0
            estimate = log_region_integral(self._block.truncated_part(), None, DENSITY_TOL, 0)
        log_volume = np.log(self._cholesky.diagonal()).sum()
        return Estimate(float(estimate.value + log_constant + log_volume), estimate.se)

    def _log_generator(self, whitened: Array) -> Array:
        """Return the unnormalised log-density at ``whitened`` points (p, n)."""
        return self.family.log_generator((whitened**2).sum(axis=0), len(self.loc))

    def logpdf(self, x: ArrayLike) -> Array:
        """The log-density at ``x`` of shape (..., p); ``-inf`` outside the region."""
        points, p = _checks.numbers(x, "x"), len(self.loc)
        if p == 1 and (points.ndim == 0 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (p,):
            raise ValueError(f"Mismatched shapes: x has shape {points.shape}, not (..., {p}).")
        if np.isnan(points).any():
            raise ValueError("x holds NaN.")
        with np.errstate(invalid="ignore"):
            constrained = points if self.constraints is None else points @ self.constraints.T
        inside = ((self.lower <= constrained) & (constrained <= self.upper)).all(-1)
        inside &= np.isfinite(points).all(-1)
        centred = (points[inside] - self.loc).T
        whitened = linalg.solve_triangular(self._cholesky, centred, lower=True)
        result = np.full(inside.shape, -np.inf)
        result[inside] = self._log_generator(whitened)
        return (result - self.log_normaliser.value)[()]


def _check_integrable(block: EllipticalBlock) -> None:
    """Refuse a tabulated generator whose integral over the block's region is infinite."""
    at_zero, at_infinity = block.family._table(block.dim).end_powers
    if block.moment_limit <= 0 and (n_unbounded := block.dim - block.n_bounded):
        raise ValueError(
            f"The generator is not integrable on this region: it falls as t^-{at_infinity:g}, "
            f"too slowly for {n_unbounded} unbounded coordinates."
        )
    if at_zero >= block.dim / 2 and block.region.contains(block.loc):
        raise ValueError(
            f"The generator is not integrable on this region: it grows as t^-{at_zero:g} at "
            f"the location, too fast for {block.dim} dimensions."
        )


def _batched_ess(draws: Array) -> Array:
    """Return a quick effective sample size (p,), from 32 batch means of each chain."""
    n_chains, steps, p = draws.shape
    size = max(steps // 32, 1)
    batches = draws[:, : steps - steps % size].reshape(n_chains, -1, size, p)
    with np.errstate(all="ignore"):
        return batches[:, :, 0].var(axis=(0, 1)) / variance_of_mean(batches.mean(axis=2))
