"""What every truncated distribution offers: draws, moments, probability and density."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from truncell import _checks
from truncell._block import Block
from truncell._diagnostics import variance_of_mean, warn_if_poor
from truncell._families.base import Family
from truncell._families.builtin import Normal
from truncell._families.custom import Custom
from truncell._moments import estimators, expectations
from truncell._moments.estimators import BlockMoments, QuasiMonteCarlo
from truncell._moments.expectations import Function
from truncell._moments.partition import Moments
from truncell._moments.univariate import one_coordinate
from truncell._probability.box import Estimate
from truncell._probability.proposal import is_tiltable
from truncell._probability.selection import DENSITY_TOL
from truncell._probability.splitting import log_region_integral
from truncell._regions.polytope import Polytope
from truncell._regions.view import View
from truncell._sampling.chains import Chains, as_chains, flatten_draws
from truncell._sampling.exact import exact_draws
from truncell._sampling.lines import dense_target
from truncell._sampling.targets import DenseTarget
from truncell._threads import serial_blas
from truncell._types import Array, Seed, Statistic

_FEWEST_DRAWS = 128  # eight a chain, for an autocorrelation


class Truncated:
    """The algorithms run on a `Block`. Where its coordinates are not the user's, a `View` takes
    them there."""

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        family: Family | None,
        constraints: ArrayLike | None,
    ):
        self.family = Normal() if family is None else family
        if not isinstance(self.family, Family):
            raise ValueError(f"family must be an instance such as StudentT(3), not {family!r}.")
        self.scale, self._cholesky = _checks.scale_matrix(scale)
        p = len(self.scale)
        self.loc = _checks.vector(loc, "loc", p, finite=True)
        self.constraints: Array | None = None
        self._region: Polytope | None = None
        if constraints is None:
            self.lower, self.upper = _checks.bounds(lower, upper, p)
        else:
            self.constraints = _checks.constraint_matrix(constraints, p)
            self.lower, self.upper = _checks.limits(lower, upper, len(self.constraints))
            self._region = Polytope(self.constraints, self.lower, self.upper)

    def _set_block(self, block: Block, view: View | None) -> None:
        self._block, self._view = block, view
        if isinstance(self.family, Custom):
            _check_integrable(block)

    @cached_property
    def _target(self) -> DenseTarget:
        return dense_target(self._block)

    def _seen(self, draws: Array) -> Array:
        return self._view(draws) if self._view else draws

    def _chains(self, method: object, rng: Seed, kept: Array | slice, *others: str) -> Chains:
        """For the ``kept`` coordinates of the block."""
        chains = as_chains(method, rng, *others)
        if view := self._view:
            chains._convert_start(len(self.loc), lambda x: view.lifted(self._block, x)[kept])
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
            return self._seen(np.concatenate(list(exact_draws(self._block, n)(n, rng))))
        chains = self._chains(method, rng, slice(None), "exact")
        draws = self._seen(chains._draw(self._target, -(-n // chains.n_chains), burn_in, thin))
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
        return self._seen(chains._draw(self._target, _checks.count(n, "n"), burn_in, thin))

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
        if statistic and self._view:
            raise ValueError("statistic is for a box with no skew or constraints. Use expect.")
        if statistic and not (chains and self._block.truncated.any()):
            raise ValueError("statistic needs Markov chains and a truncated coordinate.")

        def estimate(block: Block) -> BlockMoments:
            if _has_closed_form(block) and not statistic:
                return estimators.closed_form(block)
            if chains:
                return estimators.from_chains(block, chains, n, burn_in, thin, statistic)
            if isinstance(method, QuasiMonteCarlo):
                return method._moments(block, n)
            return estimators.from_exact_draws(block, n, rng)

        result = Moments(self._block, estimate, self._view)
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
        n = _checks.count(n, "n", _FEWEST_DRAWS)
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
        whole = expectations.checked_powers(powers, len(self.loc))
        return expectations.product_moment(self._block, self._view, whole, expect)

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
        return log_block_probability(self._block, n, tol, rng)

    @cached_property
    @serial_blas()
    def log_normaliser(self) -> Estimate:
        """The log of the integral of ``g`` over the region, which `logpdf` subtracts.

        It is computed once, on fixed points, so its ``se`` is the error of every `logpdf` value.
        """
        whole = self.family._log_normaliser(self._block.dim)
        if np.isfinite(whole):
            found = log_block_probability(self._block, None, DENSITY_TOL, 0)
        else:
            whole = 0.0
            found = log_region_integral(self._block.truncated_part(), None, DENSITY_TOL, 0)
        log_volume = np.log(self._cholesky.diagonal()).sum()
        return Estimate(float(found.value + whole + log_volume), found.se)

    def _log_generator(self, white: Array) -> Array:
        """At whitened points (p, n)."""
        return self.family.log_generator((white**2).sum(axis=0), len(self.loc))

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
            limited = points if self.constraints is None else points @ self.constraints.T
        inside = ((self.lower <= limited) & (limited <= self.upper)).all(-1)
        inside &= np.isfinite(points).all(-1)
        white = linalg.solve_triangular(self._cholesky, (points[inside] - self.loc).T, lower=True)
        result = np.full(inside.shape, -np.inf)
        result[inside] = self._log_generator(white)
        return (result - self.log_normaliser.value)[()]


def _has_closed_form(part: Block) -> bool:
    return len(part.loc) == 1 and is_tiltable(part) and not part.faces


def log_block_probability(block: Block, n: int | None, tol: float, rng: Seed) -> Estimate:
    if not block.truncated.any():
        return Estimate(0.0, 0.0)
    part = block.truncated_part()
    if _has_closed_form(part):
        return Estimate(one_coordinate(part)[0], 0.0)
    integral = log_region_integral(part, n, tol, rng)
    value = integral.value - part.family._log_normaliser(part.dim)
    return Estimate(min(float(value), 0.0), integral.se)


def _check_integrable(block: Block) -> None:
    at_zero, at_infinity = block.family._table(block.dim).end_powers
    if block.moment_limit <= 0 and (n_open := block.dim - block.n_bounded):
        raise ValueError(
            f"The generator is not integrable on this region: it falls as t^-{at_infinity:g}, "
            f"too slowly for {n_open} unbounded coordinates."
        )
    if at_zero >= block.dim / 2 and block.region.contains(block.loc):
        raise ValueError(
            f"The generator is not integrable on this region: it grows as t^-{at_zero:g} at "
            f"the location, too fast for {block.dim} dimensions."
        )


def _batched_ess(draws: Array) -> Array:
    """A quick effective sample size, from 32 batch means a chain."""
    n_chains, steps, p = draws.shape
    size = max(steps // 32, 1)
    batches = draws[:, : steps - steps % size].reshape(n_chains, -1, size, p)
    with np.errstate(all="ignore"):
        return batches[:, :, 0].var(axis=(0, 1)) / variance_of_mean(batches.mean(axis=2))
