"""The likelihood by minimax-tilted quasi-Monte Carlo, with the censored rows as a dense block."""

from collections.abc import Iterator

import numpy as np

import truncell as tc
from censspatial._likelihood.interface import LOG_2_PI, Integrand

_LEAST_ERROR = 1.2e-3  # of the log-probability; it then costs no more than a small fit
_ERROR_PER_ROW = 2e-5  # The cost of a fixed error would grow too fast with the block.


def quasi_monte_carlo(integrand: Integrand, rng: np.random.Generator) -> Iterator[tc.Estimate]:
    """Yield ``log p(exact rows) + log P(censored rows in their box | exact rows)``.

    The first term is the complete data's density over the censored rows' conditional density, with
    both taken at the conditional mean.
    """
    residuals = integrand.residuals
    mean, scale = integrand.factorisation.conditional(residuals)
    conditional = -(len(mean) * LOG_2_PI + np.linalg.slogdet(scale)[1]) / 2
    complete = integrand.log_density(residuals.completed(mean[:, None])[:, 0])
    block = tc.TruncatedElliptical(mean, scale, residuals.lower, residuals.upper)
    tol = max(_LEAST_ERROR, _ERROR_PER_ROW * len(mean))
    probability = block.log_probability(integrand.n_points, tol=tol, rng=rng)
    yield tc.Estimate(float(complete - conditional + probability.value), probability.se)
