"""Predictions and limits that integrate over the parameters."""

import numpy as np
import pytest
from oracles import assert_within
from scipy import special, stats
from scipy.spatial.distance import cdist

import censspatial as cs

SITES = np.array([[0.3, 0.3], [0.7, 0.5], [1.5, 1.5]])
SIDE = (np.arange(8) + 0.5) / 8
GRID = np.array([(a, b) for a in SIDE for b in SIDE])


def by_seed(compute, seeds=6):
    """Return the mean over seeds, and its error."""
    values = np.array([compute(seed) for seed in range(seeds)])
    return values.mean(axis=0), stats.sem(values)


def test_independent_rows_get_students_interval():
    """With the variance's density V**(-4/3), a new value is t with n - 1/3 degrees of freedom."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal(8)
    fit = cs.CensoredSpatialModel(z, None, rng.random((8, 2))).fit(fixed={"sigma2": 0})
    df = 8 - 1 + 2 / 3
    scale = np.sqrt(np.sum((z - z.mean()) ** 2) / df * (1 + 1 / 8))
    right = stats.t(df, z.mean(), scale).interval(0.95)

    def interval(seed):
        return fit.get_prediction(SITES, parameter_uncertainty="all", rng=seed).conf_int(obs=True)[
            0
        ]

    estimate, error = by_seed(interval, 12)
    assert_within(estimate, right, error, 0.01)
    assert np.ptp(fit.get_prediction(SITES).conf_int(obs=True)[0]) < 0.85 * np.ptp(right)


def test_the_mixture_over_the_variances_is_that_of_a_grid():
    """Two non-detects among twelve, by scipy's bivariate distribution function."""
    rng = np.random.default_rng(2)
    xy = rng.random((12, 2))
    correlation = np.exp(-cdist(np.vstack([xy, SITES[:1]]), np.vstack([xy, SITES[:1]])) / 0.3)
    z = np.linalg.cholesky(correlation[:12, :12] + 0.3 * np.eye(12)) @ rng.standard_normal(12)
    limit, threshold = np.sort(z)[1:3].mean(), z.max()
    exact = np.append(z > limit, False)

    log_weights, chances = [], []
    for sigma2 in np.geomspace(0.005, 20, 16):
        for tau2 in np.geomspace(0.001, 10, 16):
            cov = sigma2 * correlation + tau2 * np.eye(13) + 1e3  # The constant frees the mean.
            gain = np.linalg.solve(cov[exact][:, exact], cov[exact][:, ~exact]).T
            mean, rest = gain @ z[exact[:12]], cov[~exact][:, ~exact] - gain @ cov[exact][:, ~exact]
            inside = stats.multivariate_normal(mean[:2], rest[:2, :2], seed=0).cdf([limit, limit])
            below = stats.multivariate_normal(mean, rest, seed=0).cdf([limit, limit, threshold])
            total = sigma2 + tau2
            prior = 2.5 * np.log(sigma2 / total) + np.log(tau2 / total) - np.log(total) / 3
            density = stats.multivariate_normal.logpdf(z[exact[:12]], cov=cov[exact][:, exact])
            log_weights.append(prior + density + np.log(max(inside, 1e-300)))
            chances.append(np.clip(1 - below / max(inside, 1e-300), 0, 1))
    right = special.softmax(log_weights) @ chances

    response = cs.Censored.left(np.maximum(z, limit), z < limit)
    fit = cs.CensoredSpatialModel(response, None, xy).fit(fixed={"phi": 0.3}, rng=0)
    estimate, error = by_seed(
        lambda seed: fit.get_prediction(
            SITES[:1], parameter_uncertainty="all", rng=seed
        ).exceedance(threshold)[0]
    )
    assert_within(estimate, right, error, 0.02 * right)


@pytest.mark.parametrize("transform", [None, "log", "boxcox"])
def test_the_prior_does_not_depend_on_units(survey_model, survey, transform):
    def bounds(length, size):
        data = survey[:30].assign(
            x=survey.x * length, y=survey.y * length, value=survey.value * size
        )
        fit = survey_model(data=data, transform=transform).fit(rng=0, tol=0.01)
        prediction = fit.get_prediction(SITES * length, parameter_uncertainty="all")
        return prediction.conf_int(obs=True, data_units=True) / size

    assert np.allclose(bounds(1e4, 1e-6), bounds(1, 1), rtol=1e-3)


def test_the_upper_limit_covers_where_that_at_the_estimates_does_not():
    hits = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        places = np.vstack([rng.random((20, 2)), GRID])
        root = np.linalg.cholesky(2 * np.exp(-cdist(places, places) / 0.1))
        field = root @ rng.standard_normal(len(places))
        z = field[:20] + rng.standard_normal(20)
        limit = np.quantile(z, 0.4)
        response = cs.Censored.left(np.exp(np.maximum(z, limit)), z < limit)
        fit = cs.CensoredSpatialModel(response, None, places[:20], transform="log").fit(
            tol=0.02, rng=seed
        )
        limits = [
            fit.get_prediction(GRID, parameter_uncertainty=kind, n_draws=128).areal_mean(n=512).ucl
            for kind in (True, False)
        ]
        hits.append(np.array(limits) >= np.exp(field[20:] + 0.5).mean())
    misses = len(hits) - np.sum(hits, axis=0)
    assert misses[0] <= stats.binom.ppf(0.999, len(hits), 0.05)
    assert misses[1] > misses[0]


def test_the_error_of_the_upper_limit_is_its_scatter(survey_model):
    fit = survey_model().fit(rng=0, tol=0.01)
    areal_means = [fit.get_prediction(GRID, rng=seed).areal_mean() for seed in range(8)]
    scatter = np.std([mean.ucl for mean in areal_means], ddof=1)
    assert 0.3 < scatter / np.mean([mean.ucl_mc_se for mean in areal_means]) < 2.5


def test_the_default_and_the_mean_stay_at_the_estimates(survey_model):
    fit = survey_model().fit(rng=0, tol=0.01)
    held = survey_model().fit(fixed=fit.params.drop("Intercept"), rng=0)
    plain, whole = (fit.get_prediction(SITES, parameter_uncertainty=kind) for kind in (True, "all"))
    assert np.allclose(plain.se_obs, held.get_prediction(SITES).se_obs, rtol=0.01)
    assert np.array_equal(whole.data_mean, plain.data_mean)
    assert whole.se_obs[-1] > plain.se_obs[-1]
    assert "parameter_uncertainty='all'" in str(fit.summary())
    assert "parameter_uncertainty" not in str(held.summary())
    with pytest.raises(ValueError, match="False, True or 'all'"):
        fit.get_prediction(SITES, parameter_uncertainty="full")


def test_ample_data_skip_the_work_at_single_sites():
    survey = cs.datasets.simulate_survey(400, censoring=0.2, rng=0)
    response = cs.Censored.left(survey["value"], survey["censored"])
    fit = cs.CensoredSpatialModel(response, None, survey[["x", "y"]]).fit(rng=0, tol=0.01)
    plain, whole = (fit.get_prediction(SITES, parameter_uncertainty=kind) for kind in (True, "all"))
    assert not fit.is_small
    assert np.array_equal(whole.se_obs, plain.se_obs)
    assert whole.areal_mean().ucl > whole.areal_mean().mean


def test_workers_give_the_same_numbers(survey_fit, survey):
    first, second = (
        survey_fit.get_prediction(survey, parameter_uncertainty="all", n_jobs=jobs).summary_frame()
        for jobs in (1, 2)
    )
    assert first.equals(second)
