"""Answers obtained without the code under test."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

# Of a normal error, this many standard errors are exceeded once in millions of trials; of one
# estimated from 16 replicates, about once in ten thousand.
Z = 5.5
# The checks that judge many comparisons at once fail correct code with this chance.
FALSE_ALARM = 1e-4


def assert_within(value, truth, se, rounding=0.0):
    excess = np.abs(np.asarray(value) - truth) - rounding - Z * np.asarray(se)
    assert np.all(excess <= 0), f"{value} is not {truth} within {Z} times {se}"


def assert_chi_squared(statistic, df):
    limit = stats.chi2.isf(FALSE_ALARM, df)
    assert 0 <= statistic <= limit, f"{statistic} is no chi-squared on {df}, which is below {limit}"


def assert_pooled_within(values, truth, se, se_df=np.inf):
    """Assert that independent errors, pooled in a chi-squared, are no larger than ``se`` says.

    Each ``se`` is estimated on ``se_df`` degrees of freedom, so the ratios are first taken from
    Student's t to the normal scale.
    """
    ratios = np.abs(np.asarray(values) - truth) / se
    assert_chi_squared(np.sum(stats.chi2.isf(2 * stats.t.sf(ratios, se_df), 1)), ratios.size)


def assert_jointly_within(values, truth, se, se_df=np.inf):
    """Assert that errors of any correlation are all within Bonferroni's multiple of ``se``."""
    ratios = np.abs(np.asarray(values) - truth) / se
    limit = stats.t.isf(FALSE_ALARM / (2 * ratios.size), se_df)
    assert ratios.max() <= limit, f"{values} is not {truth} within {limit} times {se}"


def assert_draws_are_normal(draws, mean, cov):
    """Assert that independent draws (n, p) have this mean and this covariance, of any rank."""
    variances, axes = np.linalg.eigh(cov)
    varies = variances > 1e-6 * variances.max()
    rotated, n = (draws - mean) @ axes, len(draws)
    assert np.allclose(rotated[:, ~varies], 0, atol=0.01 * np.sqrt(variances.max()))
    white = rotated[:, varies] / np.sqrt(variances[varies])
    rank = white.shape[1]
    excess = white.T @ white / n - np.eye(rank)
    statistic = n * (np.sum(white.mean(axis=0) ** 2) + np.sum(excess**2) / 2)
    assert_chi_squared(statistic, rank + rank * (rank + 1) // 2)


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


def elliptical_draws(family, loc, scale, n, rng):
    """Independent and untruncated: a uniform direction, and a radius by inverting its density."""
    p = len(loc)
    log_t = np.linspace(-40, 30, 70_001)
    log_density = p / 2 * log_t + family.log_generator(np.exp(log_t), p)
    density = np.exp(log_density - log_density.max())
    cumulative = np.cumsum(density) - density / 2
    radius = np.exp(np.interp(rng.random(n) * cumulative[-1], cumulative, log_t) / 2)
    normal = rng.standard_normal((n, p))
    white = normal * (radius / np.linalg.norm(normal, axis=1))[:, None]
    return loc + white @ np.linalg.cholesky(scale).T


def assert_moments_match(moments, draws):
    """With those of independent ``draws``, within the errors of both."""
    root_n, centred = np.sqrt(len(draws)), draws - draws.mean(axis=0)
    products = centred[:, :, None] * centred[:, None]
    mean_se = np.hypot(moments.mean_se, draws.std(axis=0) / root_n)
    assert_within(moments.mean, draws.mean(axis=0), mean_se)
    cov_se = np.hypot(moments.cov_se, products.std(axis=0) / root_n)
    assert_within(moments.cov, products.mean(axis=0), cov_se)


def assert_share_matches(log_probability, is_inside):
    share = is_inside.mean()
    error = np.sqrt((1 - share) / is_inside.sum())
    assert_within(log_probability.value, np.log(share), np.hypot(log_probability.se, error))
