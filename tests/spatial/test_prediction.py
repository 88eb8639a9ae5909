"""Prediction, simulation and imputation."""

import geopandas
import gstools
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_within, conditional_normal, exponential_covariance
from scipy import stats

import censspatial as cs
from censspatial._prediction.kriging.condensing import condensed
from censspatial._prediction.mixtures.mixture import Mixture
from censspatial._prediction.mixtures.tails import block_tails

NEW = np.array([[0.2, 0.3], [0.22, 0.31], [0.9, 0.1], [1.6, 1.4]])
FIELD = {"sigma2": 1.1, "phi": 0.3, "tau2": 0.2}


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 126}])
def test_missouri_reference_table(missouri, options):
    fit = missouri(**options).fit(fixed=[-2.4087, 6.8467, 15.0577, 0.2054], rng=0)
    sites = pd.DataFrame({"x": [8, 20, 25, 33], "ycoord": [30, 5, 55, 62]})
    table = fit.get_prediction(sites, parameter_uncertainty=False).summary_frame(thresholds=[1])
    assert table["mc_se"].max() < 0.015
    assert_within(table["mean"], [1.618, -3.423, -4.651, -5.132], table["mc_se"], 4e-3)
    assert np.allclose(table["obs_se"], [1.929, 1.542, 1.621, 1.849], rtol=0.02)
    assert_within(
        table["prob_above_1"],
        [0.799, 0.0128, 0.0018, 0.0009],
        table["prob_above_1_mc_se"],
        [5e-4, 5e-5, 5e-5, 5e-5],
    )
    assert_within(
        table["data_mean"],
        [32.4, 0.106, 0.0346, 0.0261],
        table["data_mean_mc_se"],
        [0.1, 5e-4, 0, 0],
    )


@pytest.mark.parametrize("kind", ["simple", "ordinary", "universal"])
def test_uncensored_kriging_equals_gstools(survey, kind):
    xy, y = survey[["x", "y"]].to_numpy(), survey["truth"].to_numpy()
    theirs = gstools.Exponential(dim=2, var=1.1, len_scale=0.3, nugget=0.2)
    exog = (
        (lambda at: np.column_stack([np.ones(len(at)), at]))
        if kind == "universal"
        else lambda at: None
    )
    fit = cs.CensoredSpatialModel(y, exog(xy), xy).fit(fixed=FIELD)
    krige = {
        "simple": lambda: gstools.krige.Simple(theirs, xy.T, y, mean=fit.params["Intercept"]),
        "ordinary": lambda: gstools.krige.Ordinary(theirs, xy.T, y),
        "universal": lambda: gstools.krige.Universal(theirs, xy.T, y, "linear"),
    }[kind]()
    mean, variance = krige(NEW.T)
    ours = fit.get_prediction(NEW, exog(NEW), parameter_uncertainty=kind != "simple")
    assert np.allclose(ours.predicted_mean, mean, rtol=0, atol=1e-6)
    assert np.allclose(ours.se_obs**2, variance, rtol=0, atol=1e-6)
    assert np.allclose(
        ours.conf_int(obs=True).T, stats.norm(mean, np.sqrt(variance)).interval(0.95)
    )


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_the_mixture_against_rejection_sampling(solver):
    """A very wide prior on the mean stands in for the flat one."""
    xy = np.array([[0.1, 0.1], [0.8, 0.2], [0.7, 0.9], [0.25, 0.3], [0.15, 0.4], [0.2, 0.33]])
    values, exact = np.array([0.4, 1.5, 0.9, 0, -0.2, 0]), np.arange(6) < 3
    cov = exponential_covariance(xy, xy, 1.1, 0.3) + 0.2 * np.eye(6) + 1e6
    joint = stats.multivariate_normal(
        *conditional_normal(np.zeros(6), cov, values, exact), seed=0
    ).rvs(10**6)
    truth = joint[(joint[:, :2] < values[3:5]).all(axis=1), 2]
    model = cs.CensoredSpatialModel(
        cs.Censored.left(values[:5], ~exact[:5]), None, xy[:5], solver=solver
    )
    prediction = model.fit(fixed=FIELD, rng=0).get_prediction(xy[5:])
    noise = truth.std() / np.sqrt(len(truth))
    assert_within(prediction.predicted_mean, truth.mean(), np.hypot(prediction.mc_se, noise))
    assert prediction.se_obs == pytest.approx(truth.std(), rel=0.02)
    assert_within(
        prediction.exceedance(0),
        (truth > 0).mean(),
        np.hypot(prediction.exceedance_mc_se(0), noise),
    )
    assert np.allclose(prediction.conf_int(obs=True), np.quantile(truth, [0.025, 0.975]), atol=0.06)
    assert stats.ks_2samp(prediction.simulate(2000, obs=True)[:, 0], truth).pvalue > 1e-5


@given(st.integers(0, 10**6), st.floats(-3, 1), st.floats(1e-6, 1 - 1e-6))
def test_mixture_quantiles_invert_the_tail(seed, log_sd, level):
    means, sd = np.random.default_rng(seed).exponential(size=(3, 16)) ** 2, np.full(3, 10**log_sd)
    at = Mixture(means[:, None], sd[:, None] ** 2, np.ones(1)).quantile(level)
    truth = stats.norm.sf(at[:, None], means, sd[0]).mean(axis=1)
    above, _ = block_tails(means, sd[:, None], at)
    assert np.allclose(above[:, 0], truth, rtol=1e-7)
    assert np.allclose(truth, 1 - level, atol=1e-3 * min(level, 1 - level) + 1e-9)


def test_without_a_nugget_the_data_are_reproduced(survey_model, survey):
    table = survey_model().fit(fixed={"tau2": 0}, rng=0).get_prediction().summary_frame()
    exact = ~survey["censored"]
    assert np.allclose(table["data_median"][exact], survey["value"][exact], rtol=1e-5)
    assert (table["mean_se"][exact] < 1e-5).all()
    assert (table["data_median"][~exact] < survey["value"][~exact]).all()


def test_simulations_have_the_conditional_covariance(survey):
    xy, y = survey[["x", "y"]].to_numpy(), survey["truth"].to_numpy()
    both, known = np.vstack([xy, NEW]), np.arange(64) < 60
    cov = exponential_covariance(both, both, 1.1, 0.3) + np.diag(0.2 * known)
    mean, truth = conditional_normal(np.zeros(64), cov, np.append(y, np.zeros(4)), known)
    fit = cs.CensoredSpatialModel(np.exp(y), None, xy, transform="log").fit(
        fixed={"Intercept": 0, **FIELD}, rng=0
    )
    prediction, sd = fit.get_prediction(NEW), np.sqrt(truth.diagonal())
    draws = prediction.simulate(20_000)
    assert_within(draws.mean(axis=0), mean, sd / np.sqrt(20_000))
    assert_within(np.cov(draws.T), truth, np.outer(sd, sd) / 100)
    unit = prediction.areal_mean(weights=[2, 1, 1, 0], n=20_000)
    means = np.exp(stats.multivariate_normal(mean, truth, seed=0).rvs(10**6) + 0.1) @ [
        0.5,
        0.25,
        0.25,
        0,
    ]
    assert_within(unit.mean, means.mean(), unit.mean_mc_se)
    assert_within(unit.ucl, np.quantile(means, 0.95), 1.3 * unit.ucl_mc_se)
    assert unit.interval[0] < unit.mean < unit.ucl < unit.interval[1]


def test_a_large_simulated_field_has_its_variogram():
    line = cs.datasets.simulate_survey(np.arange(20_000.0), phi=5, tau2=0, censoring=0, rng=0)[
        "field"
    ]
    assert line.diff(3).var() / 2 == pytest.approx(1 - np.exp(-3 / 5), rel=0.08)


def test_imputations_respect_the_data(survey_model, survey):
    data = survey.assign(value=survey["value"].mask(~survey["censored"] & (survey.index < 6)))
    fit = survey_model(data=data).fit(rng=0)
    values, response = fit.impute(500), fit.model.endog
    assert values.ge(response.lower, axis=0).all(axis=None)
    assert values.le(response.upper, axis=0).all(axis=None)
    assert ((values.nunique(axis=1) > 400) == (response.kind != "exact")).all()
    assert_within(np.log(values).mean(axis=1), fit.imputed["mean"], fit.imputed["sd"] / 15, 1e-9)


def test_stateful_terms_keep_their_training_state(survey_model, survey):
    plain, scaled = (
        survey_model(f"value ~ {term}").fit(fixed=FIELD, rng=0)
        for term in ("depth", "scale(depth)")
    )
    first, second = (fit.get_prediction(survey[:2]) for fit in (plain, scaled))
    assert_within(first.predicted_mean, second.predicted_mean, first.mc_se + second.mc_se)


def test_a_grid_is_masked_far_from_the_data(survey_model, survey):
    fit = survey_model("value ~ x + soil", survey[(survey["x"] < 0.3) | (survey["y"] < 0.3)]).fit(
        rng=0
    )
    with pytest.raises(ValueError, match=r"no values for 'soil'.*hold"):
        fit.predict_grid(5)
    grid = fit.predict_grid((12, 9), hold=fit.model.typical_values)
    image = grid.image(grid.prediction.predicted_mean)
    one = fit.get_prediction(pd.DataFrame({"x": [grid.x[3]], "y": [grid.y[1]], **grid.held}))
    assert image[1, 3] == pytest.approx(one.predicted_mean[0])
    assert np.isnan(image[-1, -1])


def test_points_of_a_geodataframe_and_text_results(survey_model, survey):
    text = np.where(survey["censored"], "<", "") + survey["value"].map(repr)
    points = geopandas.points_from_xy(survey["x"], survey["y"])
    table = geopandas.GeoDataFrame({"lead": text}, geometry=points, crs="EPSG:4326")
    fit = cs.CensoredSpatialModel.from_formula("lead ~ 1", table, transform="log").fit(rng=0)
    assert np.allclose(fit.params, survey_model(lonlat=True).fit(rng=0).params)
    geographic, projected = (
        fit.get_prediction(each).predicted_mean for each in (table[:3], table[:3].to_crs(3857))
    )
    assert np.allclose(geographic, projected)


@pytest.mark.parametrize("dim", [1, 3])
def test_other_dimensions(dim):
    drawn = cs.datasets.simulate_survey(
        np.random.default_rng(0).random((150, dim)), phi=0.5, tau2=0.05, rng=0
    )
    model = cs.CensoredSpatialModel.from_formula(
        "value ~ 1", drawn[:100], list("xyz")[:dim], censored="censored"
    )
    prediction = model.fit(rng=0).get_prediction(drawn[100:])
    errors = (drawn["truth"][100:] - prediction.predicted_mean) / prediction.se_obs
    assert 0.5 < np.std(errors) < 1.7


def test_condensed_points_keep_the_draws_limits_skew_and_covariance():
    rng = np.random.default_rng(0)
    shared = rng.exponential(size=(16, 2048, 1))
    draws = -(shared + rng.exponential(size=(16, 2048, 30)))
    draws -= draws.mean(axis=(0, 1))
    points, flat = condensed(draws, 2048), draws.reshape(-1, 30).T
    assert points.shape == (30, 512)
    assert (points.max(axis=1) <= flat.max(axis=1)).all()
    assert np.allclose(points.mean(axis=1), 0, atol=1e-12)
    # Each is matched more closely than as many independent draws would match it.
    assert np.abs(np.cov(points) - np.cov(flat)).max() < 2 / np.sqrt(512)
    assert np.abs(stats.skew(points, axis=1) - stats.skew(flat, axis=1)).max() < np.sqrt(6 / 512)
