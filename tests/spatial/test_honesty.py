"""A fit that cannot be trusted says so, and one that can is right."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import assert_jointly_within, assert_within, conditional_normal
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from statsmodels.api import OLS
from statsmodels.tools.numdiff import approx_fprime, approx_hess1, approx_hess3
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import censspatial as cs
import truncell as tc
from censspatial._prediction.kriging import censored_draws


def drawn(cov, rng):
    values, vectors = np.linalg.eigh(cov)
    return vectors @ (np.sqrt(values.clip(0)) * rng.standard_normal(len(cov)))


def below(z, limit):
    return cs.Censored.left(np.maximum(z, limit), z < limit)


def test_a_trend_through_every_measured_value_has_no_maximum():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.random((60, 2)), columns=["x", "y"])
    z = 4 - 40 * ((data.x - 0.5) ** 2 + (data.y - 0.5) ** 2) + 0.3 * rng.normal(size=60)
    limit = np.sort(z)[-7:-5].mean()
    data = data.assign(v=np.maximum(z, limit), nd=z < limit)
    model = cs.CensoredSpatialModel.from_formula(
        "v ~ x + y + I(x*x) + I(y*y) + I(x*y)", data, ["x", "y"], censored="nd"
    )
    with pytest.warns(ConvergenceWarning, match="no maximum: the trend can pass through all 6"):
        fit = model.fit(rng=0, tol=0.01)
    assert not fit.converged
    assert fit.bse.isna().all()
    assert fit.conf_int().isna().all(axis=None)
    assert model.fit(fixed={"tau2": 0.09}, rng=0, tol=0.01).converged


def test_duplicates_that_agree_by_rounding_are_fitted_and_named():
    rng = np.random.default_rng(0)
    xy = rng.random((60, 2))
    z = drawn(np.exp(-cdist(xy, xy) / 0.2) + 0.6 * np.eye(60), rng)
    values = np.array([float(f"{each:.2g}") for each in np.exp(np.maximum(z, 0))])

    def fit(rows):
        response = cs.Censored.left(values[rows], z[rows] < 0)
        return cs.CensoredSpatialModel(response, None, xy[rows], transform="log").fit(rng=0)

    first, second = np.argsort(-z)[[5, 15]]
    duplicated = fit(np.r_[:60, first, second])
    assert duplicated.converged
    assert re.search(r"agree exactly \(rows .*60, 61\).*keep one", " ".join(duplicated.notes))


@pytest.mark.parametrize("gap", [0, 1e-5], ids=["duplicates", "close pairs"])
@pytest.mark.parametrize("options", [{}, {"n_neighbors": 99}], ids=["dense", "vecchia"])
def test_noise_in_the_information_is_not_flatness(gap, options):
    """Five detects in a hundred rows, ten wells sampled twice, and next to no nugget."""
    rng = np.random.default_rng(0)
    xy = rng.random((100, 2))
    xy[90:] = xy[:10]
    z = drawn(np.exp(-cdist(xy, xy) / 0.05) + 0.01 * np.eye(100), rng)
    xy[90:] += gap
    model = cs.CensoredSpatialModel(below(z, np.sort(z)[-6:-4].mean()), None, xy, **options)
    fit = model.fit(rng=0, fixed={"tau2": 1e-5} if options else None)
    assert fit.converged
    assert not any("flat" in note for note in fit.notes)
    assert "tau2" in fit.on_boundary + fit.fixed

    def depth(u):
        return -model.loglike([u[0], *np.exp(u[1:]), fit.params["tau2"]])

    values = fit.params.to_numpy()
    hessian = approx_hess3(np.append(values[0], np.log(values[1:3])), depth, epsilon=0.08)
    right = np.sqrt(np.linalg.inv(hessian).diagonal()) * [1, *values[1:3]]
    assert_within(fit.bse[:3], right, fit.bse_mc_se[:3], 0.12 * right)


@pytest.mark.parametrize("seed", [0, 1])
def test_mississippi_has_its_standard_errors(shared, seed):
    table = pd.read_csv(shared("data/us_groundwater_pce.csv"), low_memory=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.DataWarning)
        samples = cs.read_samples(
            table[table["StateName"] == "Mississippi"],
            value="result_va",
            censored="left_censored",
            limit="detection_level",
            coords=["lon", "lat"],
            lonlat=True,
        )
        fit = cs.CensoredSpatialModel.from_samples(samples, transform="log").fit(rng=seed)
    assert fit.converged
    assert_within(fit.bse[:2], [4.06, 17.1], fit.bse_mc_se[:2], [0.4, 2.5])


@pytest.fixture(scope="module")
def smooth():
    """A very smooth field with 70% non-detects, and the mean at new sites from exact draws."""
    rng = np.random.default_rng(1)
    xy = rng.random((100, 2))
    cov = np.exp(-((cdist(xy, xy) / 0.3) ** 2)) + 1e-5 * np.eye(100)
    z, sites = drawn(cov, rng), rng.random((30, 2))
    limit = np.quantile(z, 0.7)
    centre, scale = conditional_normal(np.zeros(100), cov, z, z >= limit)
    block = tc.TruncatedElliptical(centre, (scale + scale.T) / 2, -np.inf, limit)
    whole = np.tile(z, (20_000, 1))
    whole[:, z < limit] = block.sample(len(whole), method="exact", rng=0)
    means = whole @ np.linalg.solve(cov, np.exp(-((cdist(xy, sites) / 0.3) ** 2)))
    model = cs.CensoredSpatialModel(below(z, limit), None, xy, correlation="gaussian")
    return model.fit(fixed={"Intercept": 0, "sigma2": 1, "phi": 0.3, "tau2": 1e-5}), sites, means


def test_stuck_chains_give_way_to_exact_draws(smooth):
    fit, sites, means = smooth
    predictions = [fit.get_prediction(sites, rng=seed) for seed in range(8)]

    def assert_average_is_exact(values, errors, exact):
        error = np.hypot(np.linalg.norm(errors, axis=0) / len(errors), stats.sem(exact))
        # Each prediction's error comes from the scatter of 16 groups of draws.
        assert_jointly_within(np.mean(values, axis=0), exact.mean(axis=0), error, 15 * len(errors))

    assert_average_is_exact(
        [prediction.predicted_mean for prediction in predictions],
        [prediction.mc_se for prediction in predictions],
        means,
    )
    areals = [prediction.areal_mean(n=200) for prediction in predictions]
    assert_average_is_exact(
        [areal.mean for areal in areals], [areal.mean_mc_se for areal in areals], means.mean(axis=1)
    )


def test_where_those_are_out_of_reach_it_warns(smooth, monkeypatch):
    monkeypatch.setattr(censored_draws, "_MOST_EXACT", 0)
    with pytest.warns(tc.MixingWarning, match="have not mixed"):
        smooth[0].get_prediction(smooth[1], rng=2)


def test_without_a_nugget_a_non_detect_stays_below_its_limit():
    rng = np.random.default_rng(0)
    xy = rng.random((50, 2))
    z = drawn(np.exp(-cdist(xy, xy) / 0.2) + 0.2 * np.eye(50), rng)
    fit = cs.CensoredSpatialModel(below(z, 0), None, xy).fit(fixed={"tau2": 0}, rng=0)
    prediction = fit.get_prediction(xy[z < 0])
    assert prediction.exceedance(0).max() < 1e-6
    assert prediction.conf_int().max() < 1e-6


@pytest.mark.parametrize(
    "term", ["I(depth - depth.mean())", "I(depth / depth.max())", "np.cumsum(depth)"]
)
def test_a_term_that_looks_at_other_rows_is_refused_at_new_sites(survey_model, survey, term):
    fit = survey_model(f"value ~ {term}").fit(rng=0, tol=0.01)
    assert len(fit.get_prediction()) == len(survey)
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.get_prediction(survey[:1])


def test_a_variance_on_its_boundary_has_a_one_sided_interval():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(12), 4)
    z = rng.standard_normal((12, 4))
    z = (z - 0.5 * z.mean(axis=1, keepdims=True)).ravel()  # Groups differ less than by chance.
    data = pd.DataFrame({"z": z, "group": group})
    fit = cs.CensoredSpatialModel.from_formula("z ~ 1", data, covariance="same(group)").fit()
    low, high = fit.conf_int().loc["sigma2"]

    def depth(tau2):
        cov = high * (group[:, None] == group) + tau2 * np.eye(48)
        return -stats.multivariate_normal.logpdf(z - z.mean(), cov=cov)

    assert (fit.params["sigma2"], low) == (0, 0)
    fall = fit.llf + optimize.minimize_scalar(depth, bounds=(0.1, 3)).fun
    assert fall == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.05)


def test_on_large_data_that_interval_comes_from_the_curvature():
    survey = cs.datasets.simulate_survey(2000, phi=0.1, tau2=0, censoring=0, rng=1)
    fit = cs.CensoredSpatialModel(survey["value"], None, survey[["x", "y"]]).fit()
    assert fit.on_boundary == ["tau2"]
    upper = fit.conf_int().loc["tau2", "upper"]

    def fall(steps):
        """Return the fall after steps in the mean, log sigma2, log phi and tau2 / upper."""
        mean, sigma2, phi, _ = fit.params
        params = [mean + steps[0], *[sigma2, phi] * np.exp(steps[1:3]), upper * steps[3]]
        return fit.llf - fit.model.loglike(params)

    # The profile's parabola has the slope in tau2, and the curvature that the others leave.
    slope = approx_fprime(np.zeros(4), fall, epsilon=1e-5)[3]
    curvature = 1 / np.linalg.inv(approx_hess1(np.zeros(4), fall, epsilon=1e-4))[3, 3]
    cutoff = stats.chi2.ppf(0.95, 1) / 2
    # A negative curvature counts as none, since that parabola might never reach the cutoff.
    assert slope + max(curvature, 0) / 2 == pytest.approx(cutoff, rel=0.005)
    # The profile itself is only roughly a parabola.
    there = fit.model.fit(fixed={"tau2": upper}, start=fit.params.drop("tau2"))
    assert fit.llf - there.llf == pytest.approx(cutoff, rel=0.35)


def test_an_interval_that_says_nothing_is_undetermined():
    """White noise, with the field held to a trace: its range could be anything."""
    rng = np.random.default_rng(1)
    model = cs.CensoredSpatialModel(rng.standard_normal(60), None, rng.random((60, 2)))
    fit = model.fit(fixed={"sigma2": 1e-4})
    assert fit.conf_int().loc["phi"].isna().all()
    assert np.isfinite(fit.conf_int().loc[["Intercept", "tau2"]]).all(axis=None)


def test_an_angles_interval_covers_or_is_undetermined():
    covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        xy, angle = rng.random((100, 2)), rng.uniform(0, 180)
        c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        u = xy @ [[c, -s], [s, c]] / [0.4, 0.1]
        z = np.linalg.cholesky(np.exp(-cdist(u, u)) + 0.1 * np.eye(100)) @ rng.standard_normal(100)
        fit = cs.CensoredSpatialModel(z, None, xy, anisotropic=True).fit()
        low, high = fit.conf_int().loc["angle"]
        if np.isfinite(low):
            covered.append((angle - low) % 180 <= high - low)
    assert len(covered) >= 4
    assert covered.count(False) <= stats.binom.ppf(0.999, len(covered), 0.05)


def test_a_users_correlation_is_known_by_its_values(survey_model, tmp_path):
    first, same, other = (lambda h: np.exp(-h)), (lambda h: np.e**-h), (lambda h: 1 / (1 + h * h))
    options = {"checkpoint": tmp_path / "saved", "checkpoint_every": 0, "rng": 0, "tol": 0.01}
    full = survey_model("value ~ depth", correlation=first).fit(**options)
    assert cs.lr_test(survey_model(correlation=same).fit(rng=0), full).df == 1
    with pytest.raises(ValueError, match="not nested"):
        cs.lr_test(survey_model(correlation=other).fit(rng=0), full)
    assert survey_model("value ~ depth", correlation=same).fit(**options).converged
    with pytest.raises(ValueError, match="belongs to other"):
        survey_model("value ~ depth", correlation=other).fit(**options)


def test_warnings_in_workers_reach_the_caller(survey_model):
    models = {"first": survey_model(), "second": survey_model("value ~ depth")}
    with pytest.warns(ConvergenceWarning, match="did not converge") as caught:
        cs.fit_many(models, n_jobs=2, method="mcem", max_iter=3, rng=0)
    assert sum(each.category is ConvergenceWarning for each in caught) == 2


def test_statsmodels_names_for_the_trend(survey):
    model = cs.CensoredSpatialModel.from_formula("truth ~ depth + soil", survey, ["x", "y"])
    fit, right = (
        model.fit(fixed={"sigma2": 0}, reml=True),
        OLS(survey["truth"], model.exog).fit(use_t=False),
    )
    assert fit.tvalues.index.tolist() == model.param_names[:3]
    assert np.allclose(fit.tvalues, right.tvalues, rtol=1e-4)
    assert np.allclose(fit.pvalues, right.pvalues, rtol=1e-3)
    assert fit.predict(survey[5:9]).index.tolist() == [5, 6, 7, 8]
    assert np.allclose(fit.predict(survey[5:9]), right.fittedvalues[5:9])


@pytest.mark.parametrize("seed", [0, 54])
def test_chance_stripes_have_no_interval_for_their_angle(seed):
    """Their likelihood is a spike, a tenth of a degree wide and 10 to 30 from the truth."""
    rng = np.random.default_rng(seed)
    xy, angle = rng.random((50, 2)), np.radians(rng.uniform(0, 180))
    u = xy @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] / [0.4, 0.1]
    z = np.linalg.cholesky(np.exp(-cdist(u, u)) + 0.1 * np.eye(50)) @ rng.standard_normal(50)
    response = cs.Censored.left(np.maximum(z, np.median(z)), z < np.median(z))
    fit = cs.CensoredSpatialModel(response, None, xy, anisotropic=True).fit(rng=0, tol=0.01)
    assert fit.params["ratio"] < 0.001
    assert fit.conf_int().loc["angle"].isna().all()
    assert "chance alignment" in fit.remarks[-1]
