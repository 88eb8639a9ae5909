"""The Box-Cox transform, fixed and estimated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_within, exponential_covariance
from scipy import integrate, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import censspatial as cs
from censspatial._transforms.boxcox import BoxCox


@pytest.fixture(scope="module")
def skewed():
    """Simulated results whose power 0.3 is Gaussian; some would be 0, and all those are
    censored."""
    drawn = cs.datasets.simulate_survey(
        120, mean=1, sigma2=4, phi=0.2, tau2=1, censoring=0.3, rng=2
    )
    return drawn.assign(value=special.inv_boxcox(drawn["value"], 0.3))


@pytest.fixture(scope="module")
def skewed_model(skewed, survey_model):
    return lambda transform, data=skewed, **more: survey_model(
        data=data, transform=transform, **more
    )


@pytest.fixture(scope="module")
def skewed_fit(skewed_model):
    return skewed_model("boxcox").fit(rng=0)


def test_a_fixed_power_is_the_transform_by_hand(skewed_model, skewed):
    fit = skewed_model("boxcox:0.3").fit(rng=0)
    by_hand = skewed_model(None, skewed.assign(value=special.boxcox(skewed["value"], 0.3))).fit(
        rng=0
    )
    assert np.allclose(fit.params, by_hand.params)
    exact = skewed["value"][~skewed["censored"]]
    assert fit.llf_data == pytest.approx(by_hand.llf - 0.7 * np.log(exact).sum())
    assert by_hand.llf_data == by_hand.llf
    assert np.allclose(
        skewed_model("boxcox:0").fit(rng=0).params, skewed_model("log").fit(rng=0).params
    )


@pytest.mark.parametrize("power", [-0.4, 0.0, 0.5, 1.3])
def test_independent_values_give_scipys_power(power):
    rng = np.random.default_rng(0)
    values = special.inv_boxcox(rng.normal(0.5, 0.3, 200), power)
    model = cs.CensoredSpatialModel(values, None, rng.random((200, 2)), transform="boxcox")
    fit = model.fit(fixed={"sigma2": 0})
    assert fit.params["boxcox"] == pytest.approx(stats.boxcox(values)[1], abs=1e-4)


def test_every_kind_of_row_against_direct_maximisation():
    """The limits move with the power, and an interval's width does too."""
    rng = np.random.default_rng(1)
    x = rng.random(200)
    y = special.inv_boxcox(2 + 2 * x + rng.normal(size=200), 0.4)
    binned = np.arange(200) % 3 == 0
    lower, upper = np.where(binned, [np.floor(y / 3) * 3, np.floor(y / 3) * 3 + 3], y)
    lower[y < 3], upper[y < 3] = -np.inf, 3
    lower[y > 15], upper[y > 15] = 15, np.inf
    exog = np.column_stack([np.ones(200), x])
    model = cs.CensoredSpatialModel(cs.Censored(lower, upper), exog, x, transform="boxcox")
    fit = model.fit(fixed={"sigma2": 0}, rng=0)

    def loss(p):
        normal = stats.norm(exog @ p[:2], np.sqrt(abs(p[2])))
        low = np.where(lower > 0, special.boxcox(abs(lower), p[3]), -np.inf)
        high = np.where(upper < np.inf, special.boxcox(upper, p[3]), np.inf)
        density = normal.pdf(high) * y ** (p[3] - 1)
        terms = np.where(lower == upper, density, normal.cdf(high) - normal.cdf(low))
        return -np.log(np.maximum(terms, 1e-300)).sum()

    best, free = optimize.minimize(loss, [2, 2, 1, 0.4]), ["Intercept", "x1", "tau2", "boxcox"]
    assert_within(fit.params[free], best.x, fit.params_mc_se[free], 0.01 * fit.bse[free])
    assert fit.llf_data == pytest.approx(-best.fun, abs=2e-3)
    errors = np.sqrt(np.linalg.inv(approx_hess(fit.params[free].to_numpy(), loss)).diagonal())
    assert_within(fit.bse[free], errors, fit.bse_mc_se[free], 0.02 * errors)


def test_the_power_and_its_error_are_those_of_the_profile(skewed_model, skewed_fit):
    power, error = skewed_fit.params["boxcox"], skewed_fit.bse["boxcox"]
    assert_within(power, 0.3, error)
    below, above = (
        skewed_model(f"boxcox:{power + step}").fit(rng=0).llf_data - skewed_fit.llf_data
        for step in (-error, error)
    )
    assert (below + above, above - below) == pytest.approx((-1, 0), abs=0.08)
    interval = skewed_fit.profile("boxcox").interval
    assert interval == pytest.approx(skewed_fit.conf_int().loc["boxcox"].tolist(), abs=0.2 * error)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_power_does_not_depend_on_units(skewed_model, skewed, skewed_fit, unit):
    fit = skewed_model("boxcox", skewed.assign(value=skewed["value"] * unit)).fit(rng=0)
    same = ["phi", "boxcox"]
    assert np.allclose(
        [fit.params[same], fit.bse[same]],
        [skewed_fit.params[same], skewed_fit.bse[same]],
        rtol=1e-3,
    )
    here, there = (each.get_prediction(skewed[:3]).data_mean for each in (skewed_fit, fit))
    assert np.allclose(there / unit, here, rtol=1e-3)


@pytest.mark.parametrize("name", ["Intercept", "tau2", "boxcox"])
def test_fixing_or_bounding_a_parameter_at_its_estimate_moves_no_other(skewed_fit, name):
    value, error = skewed_fit.params[name], skewed_fit.bse[name]
    for option in ({"fixed": {name: value}}, {"bounds": {name: (value, value + error)}}):
        fit = skewed_fit.model.fit(rng=1, **option)
        assert (abs(fit.params - skewed_fit.params) < 0.1 * skewed_fit.bse).all()


def test_fits_are_ranked_and_tested_across_transforms(skewed_model, skewed_fit):
    fits = {name: skewed_model(name).fit(rng=0) for name in ("log", "boxcox:0.3", None)}
    table = cs.compare({**fits, "boxcox": skewed_fit})
    assert table["llf"].tolist() == [fit.llf_data for fit in (*fits.values(), skewed_fit)]
    assert (table["llf"].idxmax(), table["bic"].idxmin()) == ("boxcox", "boxcox:0.3")
    assert cs.compare([skewed_fit, skewed_fit])["scale"].tolist() == ["data", "data"]
    test = cs.lr_test(fits["log"], skewed_fit)
    gain = skewed_fit.llf_data - fits["log"].llf_data
    assert (test.df, test.pvalue) == (1, pytest.approx(stats.chi2.sf(2 * gain, 1)))
    with pytest.raises(ValueError, match="share their transform"):
        cs.lr_test(fits["log"], skewed_model("boxcox:0.3", anisotropic=True).fit(rng=0))


@given(st.floats(1e-4, 2), st.floats(-8, 8), st.floats(0.05, 3))
def test_the_mean_in_data_units_by_quadrature(power, mean, sd):
    def integrand(z):
        return special.inv_boxcox(mean + sd * z, power) * stats.norm.pdf(z)

    floor = max((-1 / power - mean) / sd, -12)
    truth = integrate.quad(integrand, floor, max(floor, 0) + 14, epsabs=0)[0]
    found = BoxCox(power).backward_mean(np.array([mean]), sd**2)
    assert found == pytest.approx(truth, rel=1e-4, abs=1e-100)


def test_a_negative_power_has_a_mean_only_far_from_its_pole(skewed_model, skewed):
    truth = integrate.quad(lambda z: special.inv_boxcox(z, -0.05) * stats.norm.pdf(z), -9, 9)[0]
    assert BoxCox(-0.05).backward_mean(np.zeros(1), 1.0) == pytest.approx(truth, rel=1e-4)
    prediction = skewed_model("boxcox:-0.8").fit(rng=0).get_prediction([[3.0, 3.0]])
    with pytest.warns(cs.DataWarning, match="mean in data units is infinite"):
        assert prediction.data_mean[0] == np.inf


def test_prediction_is_the_normal_taken_back(skewed):
    xy = skewed[["x", "y"]].to_numpy()[:30]
    z = np.linspace(-3, 3, 30)
    model = cs.CensoredSpatialModel(special.inv_boxcox(z, 0.3), None, xy, transform="boxcox")
    found = model.fit(fixed=[-1, 4, 0.2, 1, 0.3], rng=0).get_prediction([[1.2, 0.5]])
    between = exponential_covariance([[1.2, 0.5]], xy, 4, 0.2)[0]
    weights = np.linalg.solve(exponential_covariance(xy, xy, 4, 0.2) + np.eye(30), between)
    normal = stats.norm(weights @ (z + 1) - 1, np.sqrt(5 - weights @ between))
    values = np.maximum(1 + 0.3 * normal.ppf((np.arange(10**5) + 0.5) / 10**5), 0) ** (1 / 0.3)
    assert found.data_mean == pytest.approx(values.mean(), rel=1e-3)
    assert found.exceedance(2) == pytest.approx((values > 2).mean(), abs=1e-4)
    interval = found.conf_int(obs=True, data_units=True)[0]
    assert interval.tolist() == [0, pytest.approx(np.quantile(values, 0.975), rel=1e-3)]
    over_the_site = found.areal_mean(n=4000)
    assert_within(over_the_site.mean, values.mean(), over_the_site.mean_mc_se)


def test_the_bootstrap_estimates_the_power_again_even_where_draws_reach_0():
    rng = np.random.default_rng(0)
    values = rng.random(150)
    model = cs.CensoredSpatialModel(values, None, rng.random((150, 2)), transform="boxcox")
    fit = model.fit(fixed={"sigma2": 0}, rng=0)
    mean, variance, power = fit.params[["Intercept", "tau2", "boxcox"]]
    assert stats.norm.cdf(-1 / power, mean, np.sqrt(variance)) > 1 / 150
    table = fit.bootstrap(40)
    assert table["converged"].all()
    assert_within(table["boxcox"].std(), fit.bse["boxcox"], fit.bse["boxcox"] / np.sqrt(80))


def test_checks_and_maps_are_on_the_estimated_scale(skewed_model, skewed_fit):
    fixed = skewed_model(f"boxcox:{skewed_fit.params['boxcox']}").fit(
        start=skewed_fit.params[:-1], rng=0
    )
    ours, theirs = (fit.cross_validate(3, refit=True).table["mean"] for fit in (skewed_fit, fixed))
    assert np.allclose(ours, theirs, atol=0.1)
    pd.testing.assert_series_equal(skewed_fit.imputed["mean"], fixed.imputed["mean"], atol=0.05)
    assert np.allclose(
        skewed_fit.influence()["influence"], fixed.influence()["influence"], atol=2e-3
    )
    grid = skewed_fit.predict_grid(12)
    shown = cs.plots.prediction(skewed_fit, grid).images[0].get_array().compressed()
    median = skewed_fit.to_data_units(grid.prediction.predicted_mean)
    assert np.allclose(shown, median[grid.near.ravel()])


@pytest.mark.parametrize(
    ("transform", "message"),
    [("boxcox:half", "a number"), ("boxcox:inf", "a number"), ("log:2", "no parameter")],
)
def test_bad_transforms(skewed_model, transform, message):
    with pytest.raises(ValueError, match=message):
        skewed_model(transform)


def test_a_measured_zero_is_refused(skewed_model, skewed):
    with pytest.raises(ValueError, match=r"boxcox transform needs positive.*row 4"):
        skewed_model("boxcox", skewed.assign(value=skewed["value"].mask(skewed.index == 4, 0)))


def test_the_powers_profile_does_not_depend_on_units(survey_model, survey):
    first, second = (
        survey_model(data=survey[:40].assign(value=survey["value"] * size), transform="boxcox")
        .fit(rng=0)
        .profile("boxcox")
        for size in (1, 1e6)
    )
    assert second.interval == pytest.approx(first.interval, abs=0.01)


def test_values_that_rounding_would_lose_are_refused(survey_model, survey):
    with pytest.raises(ValueError, match="numbers are larger"):
        survey_model(data=survey.assign(value=survey["value"] * 1e-13), transform="boxcox:1").fit()
