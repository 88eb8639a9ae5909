"""Answers obtained without the code under test."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

# Of a normal error, this many standard errors are exceeded once in millions of trials; of one
# estimated from 16 replicates, about once in ten thousand.
Z = 5.5


def assert_within(value, truth, se, rounding=0.0):
    excess = np.abs(np.asarray(value) - truth) - rounding - Z * np.asarray(se)
    assert np.all(excess <= 0), f"{value} is not {truth} within {Z} times {se}"


def box_quadrature(log_density, lower, upper, nodes=200):
    """Mass, mean and covariance of a bivariate density on a finite box, by Gauss-Legendre."""
    unit, weights = np.polynomial.legendre.leggauss(nodes)
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    points = np.stack(np.meshgrid(unit, unit), -1).reshape(-1, 2) * (upper - lower) / 2
    points += (upper + lower) / 2
    log_mass = log_density(points) + np.log(np.outer(weights, weights).ravel())
    mass = np.exp(log_mass - log_mass.max())
    log_total = np.log(mass.sum() * np.prod(upper - lower) / 4) + log_mass.max()
    return log_total, np.average(points, 0, mass), np.cov(points.T, aweights=mass, ddof=0)


def exponential_covariance(a, b, sigma2, phi):
    return sigma2 * np.exp(-cdist(a, b) / phi)


def conditional_normal(mean, cov, values, known):
    gain = np.linalg.solve(cov[np.ix_(known, known)], cov[np.ix_(known, ~known)]).T
    rest = cov[np.ix_(~known, ~known)] - gain @ cov[np.ix_(known, ~known)]
    return mean[~known] + gain @ (values[known] - mean[known]), rest


def censored_loglike(lower, upper, mean, cov):
    """By scipy, for a handful of censored rows."""
    exact = lower == upper
    total = stats.multivariate_normal(mean[exact], cov[np.ix_(exact, exact)]).logpdf(lower[exact])
    if exact.all():
        return total
    centre, rest = conditional_normal(mean, cov, lower, exact)
    block = stats.multivariate_normal(centre, rest, seed=0)
    return total + np.log(block.cdf(upper[~exact], lower_limit=lower[~exact]))
