"""The likelihood where nothing need be sampled."""

from collections.abc import Iterator

import numpy as np

import truncell as tc
from censspatial._likelihood.interface import Integrand
from censspatial._likelihood.row_likelihoods import ScaleMixtureRows


def independent_rows(integrand: Integrand, rng: np.random.Generator) -> Iterator[tc.Estimate]:
    """Yield the sum of the rows' own log-probabilities, for a model with no field."""
    rows = ScaleMixtureRows(integrand.problem, integrand.params, integrand.trend)
    log_masses = rows.by_node(integrand.trend, np.zeros(len(integrand.trend))).log_mass
    yield tc.Estimate(float(log_masses.sum()), 0.0)


def gaussian_density(integrand: Integrand, rng: np.random.Generator) -> Iterator[tc.Estimate]:
    """Yield the Gaussian log-density, for normal noise with nothing censored."""
    yield tc.Estimate(integrand.log_density(integrand.residuals.exact), 0.0)
