"""t noise, against survreg, quadrature and importance sampling."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_within, exponential_covariance
from pages import Page
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import censspatial as cs
from censspatial._covariance.noise_distributions import FOR_MAPS, StudentTNoise

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPOILT = [3, 40]


def log_rows(lower, upper, centre, tau2, df):
    """Each row's log-likelihood, given the field."""
    low, high = ((end - centre) / np.sqrt(tau2) for end in (lower, upper))
    density = stats.t.logpdf(low, df) - np.log(tau2) / 2
    with np.errstate(divide="ignore"):
        return np.where(
            lower == upper, density, np.log(special.stdtr(df, high) - special.stdtr(df, low))
        )


@given(st.floats(0.3, 1000), st.floats(0, 12))
def test_the_finite_mixture_is_students_t(df, log_error):
    error = min(np.expm1(log_error), 30 * np.exp(400 / df) ** 0.5 if df > 30 else np.inf)
    nodes, log_prior = StudentTNoise(df).scale_mixture(error**2)
    density = special.logsumexp(log_prior + stats.norm.logpdf(error, 0, nodes**-0.5))
    assert density == pytest.approx(stats.t.logpdf(error, df), abs=1e-4)
    if (tail := stats.t.sf(error, df)) > 1e-6 and error < 100 and df >= 1:
        nodes, log_prior = StudentTNoise(df).scale_mixture(1e4, FOR_MAPS)
        assert np.exp(log_prior) @ special.ndtr(-error * nodes**0.5) == pytest.approx(
            tail, rel=3e-3
        )


@pytest.mark.parametrize("df", [3, 4, 30])
def test_no_field_is_survreg(df):
    truth = json.loads((FIXTURES / "survreg.json").read_text())[str(df)]
    data = pd.read_csv(FIXTURES / "survreg.csv").assign(x=np.arange(120))
    model = cs.CensoredSpatialModel.from_formula(
        "~ depth", data, ["x"], lower="lower", upper="upper", noise="t" if df == 4 else f"t:{df}"
    )
    fit = model.fit(fixed={"sigma2": 0} | ({"df": 4} if df == 4 else {}))
    names = ["Intercept", "depth", "tau2"]
    assert fit.converged and fit.llf_se < 1e-9
    assert fit.llf == pytest.approx(truth["llf"], abs=1e-3)
    assert fit.params[names].tolist() == pytest.approx(truth["params"], rel=2e-4)
    assert fit.bse[names].tolist() == pytest.approx(truth["bse"], rel=3e-3)


def assert_is_the_peak(fit, loglike, names):
    """``loglike`` takes those of the parameters, in data units."""
    estimate, bse = fit.params[names].to_numpy(), fit.bse[names].to_numpy()
    best = optimize.minimize(
        lambda z: -loglike(estimate + z * bse), 0 * bse, options={"gtol": 1e-3}
    )
    assert fit.converged
    assert_within(fit.llf_data, loglike(estimate), fit.llf_se, 2e-3)
    assert_within(best.x, 0, fit.params_mc_se[names] / bse, 0.02)
    hessian = approx_hess(0 * bse, lambda z: -loglike(estimate + z * bse), 0.01)
    ratios = np.sqrt(np.linalg.inv(hessian).diagonal())
    assert_within(ratios, 1, fit.bse_mc_se[names] / bse, 0.02)


def test_a_power_and_a_noise_for_each_laboratory_by_direct_maximisation():
    rng = np.random.default_rng(2)
    is_b = np.arange(300) % 2 == 1
    y = np.maximum(1 + 0.4 * (6 + rng.standard_t(4, 300) * np.where(is_b, 1.2, 0.6)), 0.1) ** 2.5
    lower, upper = np.where(y < 15, 0, y), np.maximum(y, 15)
    lower[::7], upper[::7] = 5 * np.floor(y[::7] / 5), 5 * np.ceil(y[::7] / 5)
    data = pd.DataFrame({"lower": lower, "upper": upper, "lab": is_b, "x": np.arange(300)})
    options = {"lower": "lower", "upper": "upper", "transform": "boxcox", "noise_by": "lab"}
    model = cs.CensoredSpatialModel.from_formula("~ 1", data, ["x"], noise="t", **options)
    fit = model.fit(fixed={"sigma2": 0})

    def loglike(values):
        """The level and the scales are those of ``y / 20``, which the power hardly moves."""
        centre, a, b, df, power = values
        low, high = special.boxcox([lower / 20, upper / 20], power)
        rows = log_rows(np.where(lower > 0, low, -np.inf), high, centre, np.where(is_b, b, a), df)
        return rows.sum() + ((power - 1) * np.log(y / 20) - np.log(20))[lower == upper].sum()

    bounds = [(-2, 2), (1e-3, 5), (1e-3, 5), (1, 100), (-1, 2)]
    best = optimize.minimize(lambda p: -loglike(p), [0, 0.05, 0.1, 4, 0.4], bounds=bounds)
    bse = np.sqrt(np.linalg.inv(approx_hess(best.x, lambda p: -loglike(p))).diagonal())
    assert fit.converged and fit.llf_data == pytest.approx(-best.fun, abs=5e-3)
    assert_within(fit.params[["df", "boxcox"]], best.x[3:], 0, 0.03 * bse[3:])
    assert fit.bse[["df", "boxcox"]].tolist() == pytest.approx(bse[3:], rel=0.03)


@pytest.mark.parametrize("visits", [2, 5])
def test_an_offset_for_each_well_by_quadrature(visits):
    rng, wells = np.random.default_rng(visits), 150 // visits
    z = rng.normal(size=(wells, 1)) + 0.5 * rng.standard_t(2.5, (wells, visits))
    lower, upper = np.where(z < -0.3, -np.inf, z), np.maximum(z, -0.3)
    data = pd.DataFrame(
        {"z": upper.ravel(), "nd": z.ravel() < -0.3, "well": np.arange(150) // visits}
    )
    model = cs.CensoredSpatialModel.from_formula(
        "z ~ 1", data, censored="nd", covariance="same(well)", noise="t"
    )
    offsets, step = np.linspace(-6, 6, 97, retstep=True)

    def loglike(values):
        centre, sigma2, tau2, df = values
        if min(values[1:]) <= 0:
            return -1e9
        rows = log_rows(lower[..., None], upper[..., None], centre + offsets, tau2, df).sum(axis=1)
        prior = stats.norm.logpdf(offsets, 0, np.sqrt(sigma2)) + np.log(step)
        return special.logsumexp(rows + prior, axis=1).sum()

    assert_is_the_peak(model.fit(rng=0), loglike, model.param_names)


@pytest.fixture(scope="module")
def tiny():
    """Seven rows of every kind, one an outlier, with fixed parameters; and weighted draws of the
    field from its prior, at those rows and at a new site."""
    xy = np.array(
        [[0, 0], [0.1, 0], [0.1, 0], [0.5, 0.2], [0.3, 0.6], [0.9, 0.9], [0.6, 0.3], [0.2, 0.1]]
    )
    lower = np.array([0.4, 5.0, 0.1, -np.inf, 1.0, -0.5, -np.inf])
    upper = np.array([0.4, 5.0, 0.1, -0.5, np.inf, 0.5, 0.0])
    response = cs.Censored(np.exp(lower), np.exp(upper))
    model = cs.CensoredSpatialModel(response, None, xy[:7], transform="log", noise="t")
    fit = model.fit(
        fixed=dict(zip(model.param_names, [0.2, 1.0, 0.5, 0.2, 3.0], strict=True)), rng=0
    )
    values, vectors = np.linalg.eigh(exponential_covariance(xy, xy, 1.0, 0.5))
    normal = np.random.default_rng(0).standard_normal((400_000, 8))
    fields = 0.2 + normal @ (vectors * np.sqrt(values.clip(0))).T
    return fit, xy[7:], fields, np.exp(log_rows(lower, upper, fields[:, :7], 0.2, 3))


def weighted(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.linalg.norm(weights * (values - mean)) / weights.sum()


def test_the_likelihood_and_the_weights_by_importance_sampling(tiny):
    fit, _, fields, rows = tiny
    weights = rows.prod(axis=1)
    error = stats.sem(weights) / weights.mean()
    assert max(error, fit.llf_se) < 0.02
    assert_within(fit.llf, np.log(weights.mean()), np.hypot(error, fit.llf_se))
    for row, value in enumerate([0.4, 5.0, 0.1]):
        mean, error = weighted(4 / (3 + (value - fields[:, row]) ** 2 / 0.2), weights)
        assert_within(fit.weights[row], mean, np.hypot(error, fit.weights_mc_se[row]))
    assert fit.discounted.index.tolist() == [1]


def test_prediction_by_importance_sampling(tiny):
    fit, site, fields, rows = tiny
    weights, new = rows.prod(axis=1), fields[:, 7]
    prediction = fit.get_prediction(site, n_draws=4096)
    frame = prediction.summary_frame(thresholds=[3, 100]).iloc[0]
    expected = {
        "mean": (new, "mc_se"),
        "data_mean": (np.exp(new + 0.1), "data_mean_mc_se"),
        **{
            f"prob_above_{t}": (
                special.stdtr(3, (new - np.log(t)) / 0.2**0.5),
                f"prob_above_{t}_mc_se",
            )
            for t in (3, 100)
        },
    }
    for name, (values, error_name) in expected.items():
        mean, error = weighted(values, weights)
        assert_within(frame[name], mean, np.hypot(error, frame[error_name]), 3e-3 * mean)
    assert frame["mean_se"] ** 2 == pytest.approx(np.cov(new, aweights=weights), rel=0.05)
    assert frame["obs_se"] ** 2 - frame["mean_se"] ** 2 == pytest.approx(0.2 * 3)
    assert prediction.exceedance(frame["data_ci_upper"]) == pytest.approx(0.025, abs=1e-4)
    draws = prediction.simulate(20_000, obs=True)
    assert_within((draws > frame["obs_ci_upper"]).mean(), 0.025, np.sqrt(0.025 / 20_000))

    # Below a limit b, a t with 3 degrees of freedom has the partial mean -(3 + b**2) pdf(b) / 2.
    limit = (-0.5 - fields[:, 3]) / 0.2**0.5
    below = fields[:, 3] - 0.2**0.5 * (3 + limit**2) * stats.t.pdf(limit, 3) / 2 / rows[:, 3]
    mean, error = weighted(below, weights)
    assert_within(fit.imputed["mean"][3], mean, np.hypot(error, fit.imputed["mc_se"][3]), 0.05)
    assert (fit.impute(40).loc[3] <= np.exp(-0.5)).all()


def test_leave_one_out_by_importance_sampling(tiny):
    fit, _, _, rows = tiny
    table = fit.cross_validate().table
    for row in range(7):
        mean, error = weighted(rows[:, row], np.delete(rows, row, axis=1).prod(axis=1))
        error = np.hypot(error / mean, table["log_score_mc_se"].iloc[row])
        assert_within(table["log_score"].iloc[row], np.log(mean), error, 0.02)


def test_many_degrees_of_freedom_are_normal_noise(survey_model, survey_fit):
    fit = survey_model("value ~ depth + soil", noise="t:1e5").fit(rng=0)
    assert_within(fit.llf, survey_fit.llf, np.hypot(fit.llf_se, survey_fit.llf_se), 2e-3)
    error = np.hypot(fit.params_mc_se, survey_fit.params_mc_se)
    assert_within(fit.params, survey_fit.params, error, 0.02 * fit.bse)
    assert_within(
        fit.bse, survey_fit.bse, np.hypot(fit.bse_mc_se, survey_fit.bse_mc_se), 0.02 * fit.bse
    )
    assert (survey_fit.weights == 1).all() and survey_fit.discounted.empty


@pytest.fixture(scope="module")
def spoilt(survey):
    """Two results are a thousand times too large."""
    data = survey.copy()
    data.loc[SPOILT, "value"] = 1000 * np.exp(data["truth"][SPOILT])
    data.loc[SPOILT, "censored"] = False
    return data


@pytest.fixture(scope="module")
def spoilt_fit(survey_model, spoilt):
    return survey_model(data=spoilt, noise="t").fit(rng=0)


def test_outliers_are_discounted_and_named(survey_model, spoilt, spoilt_fit):
    normal, clean = survey_model(data=spoilt).fit(rng=0), survey_model().fit(rng=0)
    assert spoilt_fit.converged and sorted(spoilt_fit.discounted.index[:2]) == SPOILT
    assert "real hot spot" in str(spoilt_fit.summary())
    near = spoilt.loc[SPOILT, ["x", "y"]] + 0.01
    moves = [(fit.predict(near) - clean.predict(near)).abs().max() for fit in (spoilt_fit, normal)]
    assert moves[0] < moves[1] / 2
    assert cs.compare({"normal": normal, "t": spoilt_fit})["aic"].idxmin() == "t"
    test = cs.lr_test(normal, spoilt_fit)
    assert test.df == 1 and test.on_boundary and test.pvalue < 1e-3
    with pytest.raises(ValueError, match="tails that the second's cannot have"):
        cs.lr_test(normal, survey_model("value ~ depth", data=spoilt, noise="t:4").fit(rng=0))


def test_a_fit_never_ends_below_normal_noise(survey_model):
    normal, heavy = (survey_model(noise=name).fit(rng=0) for name in ("normal", "t"))
    assert heavy.converged and heavy.llf > normal.llf - 0.03


def test_it_is_saved_whole(spoilt_fit, tmp_path):
    spoilt_fit.save(tmp_path / "fit")
    again = cs.load(tmp_path / "fit")
    assert again.model.about.noise == "t" and again.llf == spoilt_fit.llf
    assert again.weights.equals(spoilt_fit.weights)
    assert again.predict([[0.5, 0.5]]).equals(spoilt_fit.predict([[0.5, 0.5]]))


def test_the_share_of_an_area_has_the_tails(spoilt_fit):
    """So high a threshold is passed by outliers alone."""
    row = spoilt_fit.assess(threshold=300, n=400).iloc[0]
    grid = spoilt_fit.predict_grid(
        20, parameter_uncertainty="all", boundary=spoilt_fit.model.surveyed_area
    )
    chance = grid.prediction.exceedance(300).mean()
    assert chance > 0.005 and row["share_above"] == pytest.approx(chance, rel=0.3)
    assert row["mean"] < row["ucl95"] < 30


def test_select_keeps_t_noise_and_the_report_lists_the_outliers(run, spoilt):
    lead = np.where(spoilt["censored"], "<", "") + spoilt["value"].round(3).astype(str)
    names = [f"<b>S{k}</b>" for k in range(60)]
    (1000 * spoilt[["x", "y"]]).assign(Lead=lead, sample_id=names).to_csv("lab.csv", index=False)
    options = (
        "--value Lead --coords x y --log --noise t --auto --threshold 5 --seed 0 --out out --json"
    )
    code, out = run(f"fit lab.csv {options}")
    found = json.loads(out)
    assert not code and found["noise"] == "t" and "--noise t" in found["command"]
    listed = Page("out/report.html").text.rpartition("Discounted samples")[2]
    assert "real hot spot" in listed and all(names[k] in listed for k in SPOILT)
    assert "The report lacks" not in Page("out/report.html").text
    assert sorted(pd.read_csv("out/imputed.csv")["weight"].nsmallest(2).index) == SPOILT


def test_ties_that_leave_no_maximum_are_named():
    values = np.append(np.ones(30), np.random.default_rng(0).normal(1, 1, 10))
    model = cs.CensoredSpatialModel(values, None, np.arange(40.0), noise="t")
    with pytest.warns(ConvergenceWarning, match="so many results are tied"):
        assert not model.fit(fixed={"sigma2": 0}).converged


def test_a_fit_that_is_cut_short_says_so(survey_model, spoilt):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        survey_model(data=spoilt, noise="t").fit(max_iter=1, rng=0)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"noise": "cauchy"}, {}, "noise 'cauchy'"),
        ({"noise": "t:few"}, {}, "degrees of freedom"),
        ({"noise": "t:0"}, {}, "degrees of freedom"),
        ({"solver": "vecchia"}, {}, "not available with the Vecchia solver"),
        ({}, {"reml": True}, "reml is not available with t noise"),
        ({}, {"method": "saem"}, "method='saem' is not available with t noise"),
        ({}, {"checkpoint": "unused"}, "checkpoint is not available with t noise"),
        ({}, {"fixed": {"tau2": 0}}, "needs a nugget"),
        ({}, {"fixed": {"df": 0.01}}, "df must be at least"),
    ],
)
def test_refusals(survey_model, options, arguments, message):
    with pytest.raises(ValueError, match=message):
        survey_model(**{"noise": "t"} | options).fit(**arguments)
