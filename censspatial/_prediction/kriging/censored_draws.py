"""Sampling the censored values given the data, under one Gaussian model."""

import warnings
from contextlib import suppress

import numpy as np

import truncell as tc
from censspatial._prediction.kriging.condensing import summarise_deviations
from censspatial._prediction.kriging.gaussian_model import MOST_VALUES, GaussianModel
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._solvers.chains import CHAINS, reflecting_chains
from censspatial._solvers.interface import Effort
from truncell._support import WIDTH, Array, serial_blas

# With the most draws, the error of a mean is a fiftieth of the censored values' spread.
FEWEST_DRAWS, _MOST_DRAWS = 128, 2048
_THIN = 5  # Draws are kept and used at every site, so they should be nearly independent.
_THIN_IF_STUCK = 20  # Stuck chains are run again, four times as long.
_BURN_IN, _LONG_BURN_IN_FROM = 200, 500  # So many censored rows drift longer, and get twice this.
# Few censored rows are cheap to sample for longer than their draws can be kept. That is done if
# the kept draws hold few values, yet are enough to match the covariance of the longer run.
_OVERSAMPLING, _MOST_OVERSAMPLED_VALUES, _FEWEST_DRAWS_PER_ROW = 16, 2**19, 8
_STUCK_SHARE = 0.1  # of the variance, between chains; each is then worth fewer than ten draws
_STUCK_QUANTILE = 0.9  # A tenth of the rows may be stuck without harm.
_MOST_EXACT = 500  # Among more censored rows, an exact draw is hardly ever accepted.
_UNMIXED = (
    "The chains of the censored values have not mixed, so predictions may be wrong by more than "
    "their Monte Carlo errors. The field is very smooth for so small a nugget: raise n_draws, or "
    "use a rougher correlation."
)


def affordable_draws(n_censored: int, most_values: int = MOST_VALUES) -> int:
    """Return how many draws of the censored rows fit in ``most_values``, within fixed limits."""
    return int(np.clip(most_values // max(n_censored, 1), FEWEST_DRAWS, _MOST_DRAWS))


@serial_blas()
def sample_posterior(
    model: GaussianModel, n_draws: int | None, rng: np.random.Generator, may_oversample: bool = True
) -> CensoredPosterior:
    """Return the posterior of the censored values, with at least ``n_draws`` draws of them."""
    return posterior_from_draws(model, *_sample_residuals(model, n_draws, may_oversample, rng))


def posterior_from_draws(
    model: GaussianModel, draws: Array, oversampling: int = 1
) -> CensoredPosterior:
    """Return the posterior that keeps one in ``oversampling`` of the censored residuals' ``draws``
    (m, n_c). It centres them in place."""
    mean = draws.mean(axis=0)
    draws -= mean
    implied = np.vstack([model.summaries, model.to_coefficients])[:, model.problem.censored]
    return CensoredPosterior(model, mean, summarise_deviations(draws, oversampling, implied))


def _sample_residuals(
    model: GaussianModel, n_draws: int | None, may_oversample: bool, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return draws (m, n_c) of the censored residuals, chain after chain, and how many times more
    they are than should be kept. Stuck chains give way to exact draws, or else to a longer run."""
    factorisation, residuals = model.factorisation, model.problem.residuals(model.trend)
    size = len(residuals.censored)
    multiple = CHAINS * WIDTH  # Each chain's draws fill whole vectors.
    if not size:
        return np.zeros((multiple, 0)), 1
    n_kept = multiple * -(-(n_draws or affordable_draws(size)) // multiple)
    is_small = _FEWEST_DRAWS_PER_ROW * size <= n_kept <= _MOST_OVERSAMPLED_VALUES // size
    oversampling = _OVERSAMPLING if may_oversample and is_small else 1
    burn_in = _BURN_IN if size < _LONG_BURN_IN_FROM else 2 * _BURN_IN
    trend = model.basis if model.uncertain else None

    def run_chains(thin: int) -> Array:
        effort = Effort(n_kept * oversampling, thin, burn_in)
        return factorisation.censored_draws(residuals, trend, reflecting_chains(rng), effort)

    draws = run_chains(_THIN)
    if not _is_stuck(draws):
        return draws, oversampling
    if size <= _MOST_EXACT:
        mean, scale = factorisation.conditional(residuals, trend)
        truncated = tc.TruncatedElliptical(mean, scale, residuals.lower, residuals.upper)
        with suppress(RuntimeError):  # If too few proposals are accepted, longer chains serve.
            return truncated.sample(n_kept, method="exact", rng=rng), 1
    draws = run_chains(_THIN_IF_STUCK)
    if _is_stuck(draws):
        warnings.warn(_UNMIXED, tc.MixingWarning, stacklevel=2)
    return draws, oversampling


def _is_stuck(draws: Array) -> bool:
    """Return whether the chains' means vary far more than those of independent draws would."""
    by_chain = draws.reshape(CHAINS, -1, draws.shape[1])
    between = by_chain.mean(axis=1).var(axis=0) / np.maximum(draws.var(axis=0), 1e-300)
    return bool(np.quantile(between, _STUCK_QUANTILE) > _STUCK_SHARE + 2 / by_chain.shape[1])
