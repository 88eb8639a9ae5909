"""The truncated elliptical distribution."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from truncell import _checks
from truncell._block import Block
from truncell._diagnostics import variance_of_mean, warn_if_poor
from truncell._families.base import Family
from truncell._families.builtin import Normal
from truncell._families.custom import Custom
from truncell._moments import estimators
from truncell._moments.estimators import BlockMoments, QuasiMonteCarlo
from truncell._moments.partition import Moments
from truncell._moments.univariate import one_coordinate
from truncell._probability.box import Estimate, log_integral
from truncell._probability.proposal import is_tiltable
from truncell._sampling.chains import Chains, as_chains, flatten_draws
from truncell._sampling.exact import exact_draws
from truncell._sampling.targets import DenseTarget
from truncell._threads import serial_blas
from truncell._types import Array, Seed, Statistic


class TruncatedElliptical:
    """An elliptical distribution restricted to a box.

    Parameters
    ----------
    loc : array_like, shape (p,)
        The location, the paper's mu.
    scale : array_like, shape (p, p)
        The scale matrix Sigma: symmetric and positive definite.
    lower, upper : array_like, shape (p,)
        The box, in data units. An open end is ``-inf`` or ``inf``. Scalars are repeated.
    family : Family
        By default ``Normal()``.
    """

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        family: Family | None = None,
    ):
        self.family = Normal() if family is None else family
        if not isinstance(self.family, Family):
            raise ValueError(f"family must be an instance such as StudentT(3), not {family!r}.")
        with serial_blas():
            self.scale, cholesky = _checks.scale_matrix(scale)
        p = len(self.scale)
        self.loc = _checks.vector(loc, "loc", p, finite=True)
        self.lower, self.upper = _checks.bounds(lower, upper, p)
        self.family._check(p)
        self._block = Block(self.loc, self.scale, cholesky, self.lower, self.upper, self.family)
        if isinstance(self.family, Custom):
            self._check_integrable()

    def _check_integrable(self) -> None:
        p = len(self.loc)
        at_zero, at_infinity = self.family._table(p).end_powers
        if not self._block.bounded.all() and self._block.moment_limit <= 0:
            raise ValueError(
                f"The generator is not integrable on this region: it falls as t^-{at_infinity:g}, "
                f"too slowly for {int((~self._block.bounded).sum())} unbounded coordinates."
            )
        if at_zero >= p / 2 and ((self.lower <= self.loc) & (self.loc <= self.upper)).all():
            raise ValueError(
                f"The generator is not integrable on this region: it grows as t^-{at_zero:g} at "
                f"the location, too fast for {p} dimensions."
            )

    def __repr__(self) -> str:
        return f"TruncatedElliptical(p={len(self.loc)}, family={self.family})"

    @cached_property
    def _target(self) -> DenseTarget:
        return DenseTarget(self._block)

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
            return np.concatenate(list(exact_draws(self._block, n)(n, rng)))
        chains = as_chains(method, rng, "exact")
        draws = chains._draw(self._target, -(-n // chains.n_chains), burn_in, thin)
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
        return as_chains(method, rng)._draw(self._target, _checks.count(n, "n"), burn_in, thin)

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
            are returned for every draw of the chains, in ``Moments.statistics``.
        """
        n = _checks.count(n, "n")
        sampled = not (method == "exact" or isinstance(method, QuasiMonteCarlo))
        chains = as_chains(method, rng, "exact") if sampled else None
        if statistic and not (chains and self._block.truncated.any()):
            raise ValueError("statistic needs Markov chains and a truncated coordinate.")

        def estimate(block: Block) -> BlockMoments:
            if len(block.loc) == 1 and is_tiltable(block) and not statistic:
                return estimators.closed_form(block)
            if chains:
                return estimators.from_chains(block, chains, n, burn_in, thin, statistic)
            if isinstance(method, QuasiMonteCarlo):
                return method._moments(block, n)
            return estimators.from_exact_draws(block, n, rng)

        result = Moments(self._block, estimate)
        if isinstance(method, str):
            warn_if_poor(result.ess, n)
        return result

    @serial_blas()
    def log_probability(
        self, n: int | None = None, *, tol: float = 1e-3, rng: Seed = None
    ) -> Estimate:
        """The log-probability of the box under the untruncated distribution.

        Parameters
        ----------
        n : int, optional
            Quasi-Monte Carlo points, rounded up to a power of two. By default they are doubled
            until the standard error is below ``tol``, or a few seconds' work has been done.
        tol : float
        rng : int or Generator, optional
        """
        n = None if n is None else _checks.count(n, "n")
        if np.isinf(self.family._log_normaliser(len(self.loc))):
            raise ValueError("The generator is not integrable outside the box: no probability.")
        if not self._block.truncated.any():
            return Estimate(0.0, 0.0)
        part = self._block.truncated_part()
        if len(part.loc) == 1 and is_tiltable(part):
            return Estimate(one_coordinate(part)[0], 0.0)
        integral = log_integral(part, n, tol, rng)
        value = integral.value - part.family._log_normaliser(part.dim)
        return Estimate(min(float(value), 0.0), integral.se)

    @cached_property
    def log_normaliser(self) -> Estimate:
        """The log of the integral of ``g`` over the box, which `logpdf` subtracts.

        It is computed once, on fixed points, so its ``se`` is the error of every `logpdf` value.
        """
        whole = self.family._log_normaliser(len(self.loc))
        if np.isfinite(whole):
            found = self.log_probability(tol=2e-4, rng=0)
        else:
            whole, found = 0.0, log_integral(self._block.truncated_part(), None, 2e-4, 0)
        log_volume = np.log(self._block.cholesky.diagonal()).sum()
        return Estimate(float(found.value + whole + log_volume), found.se)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log-density at ``x`` of shape (..., p); ``-inf`` outside the box."""
        points, p = _checks.numbers(x, "x"), len(self.loc)
        if p == 1 and (points.ndim == 0 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (p,):
            raise ValueError(f"Mismatched shapes: x has shape {points.shape}, not (..., {p}).")
        if np.isnan(points).any():
            raise ValueError("x holds NaN.")
        inside = ((self.lower <= points) & (points <= self.upper) & np.isfinite(points)).all(-1)
        white = linalg.solve_triangular(
            self._block.cholesky, (points[inside] - self.loc).T, lower=True
        )
        result = np.full(inside.shape, -np.inf)
        result[inside] = self.family.log_generator((white**2).sum(axis=0), p)
        return (result - self.log_normaliser.value)[()]


def _batched_ess(draws: Array) -> Array:
    """A quick effective sample size, from 32 batch means a chain."""
    n_chains, steps, p = draws.shape
    size = max(steps // 32, 1)
    batches = draws[:, : steps - steps % size].reshape(n_chains, -1, size, p)
    with np.errstate(all="ignore"):
        return batches[:, :, 0].var(axis=(0, 1)) / variance_of_mean(batches.mean(axis=2))
