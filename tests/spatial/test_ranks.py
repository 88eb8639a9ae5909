"""The rank model, against the Bayesian bootstrap, rejection sampling and quadrature."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist
from surveys import monitoring

import censspatial as cs
import truncell as tc
from censspatial._inference.scores import draws as score_draws
from censspatial._transforms.knots import UNSEEN
from censspatial._transforms.ranks import Ranks

INF = np.inf


def ranks_model(lower, upper, coords, **options):
    return cs.CensoredSpatialModel(
        cs.Censored(lower, upper), None, coords, transform="ranks", **options
    )


@pytest.fixture(scope="module")
def fit(survey):
    options = {"censored": "censored", "transform": "ranks"}
    return cs.CensoredSpatialModel.from_formula("value ~ depth", survey, ["x", "y"], **options).fit(
        rng=0
    )


@pytest.fixture(scope="module")
def independent():
    """Forty skewed results, fitted with no correlation."""
    rng = np.random.default_rng(0)
    values = np.sort(np.exp(rng.normal(2, 1.2, 40)))
    return values, ranks_model(values, values, rng.random((40, 2))).fit(fixed={"sigma2": 0}, rng=0)


def test_with_no_correlation_a_share_is_the_bayesian_bootstraps(independent):
    values, fit = independent
    row = fit.assess(values[29]).iloc[0]
    beta = stats.beta(11, 30)  # Of the 41 gaps, 11 lie above the 30th result.
    n_effective = fit._fit.score_draws.effective_size
    assert n_effective > 250
    assert row["share_above"] == pytest.approx(beta.mean(), abs=4 * beta.std() / n_effective**0.5)
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        error = np.sqrt(0.025 * 0.975 / n_effective) / beta.pdf(beta.ppf(level))
        assert row[f"share_above_{end}"] == pytest.approx(beta.ppf(level), abs=4 * error)


def test_with_no_correlation_a_mean_and_its_limit_are_the_bayesian_bootstraps(independent):
    values, fit = independent
    weights = np.random.default_rng(1).dirichlet(np.ones(41), 100_000)
    between = np.diff(values) / np.diff(np.log(values))  # the mean where the log is uniform
    plain = weights @ np.array([values[0], *between, values[-1]])
    allowed = plain + weights[:, -1] * (UNSEEN - 1) * values[-1]
    areal = fit.predict_grid(4).prediction.areal_mean()
    assert areal.mean == pytest.approx(plain.mean(), abs=4 * areal.mean_mc_se)
    assert areal.ucl == pytest.approx(np.quantile(allowed, 0.95), abs=4 * areal.ucl_mc_se)
    assert areal.mean_mc_se < 0.02 * areal.mean
    assert areal.ucl_mc_se < 0.05 * areal.ucl


FIVE = np.array([[0, 0], [0.1, 0.1], [0.5, 0.2], [0.6, 0.9], [1, 0.4]])
NEW = np.array([[0.55, 0.8], [0.05, 0.0]])


def kept_to_order(z):
    """Two non-detects, and then three results that rise."""
    return (z[:, :2].max(axis=1) < z[:, 2]) & (z[:, 2] < z[:, 4]) & (z[:, 4] < z[:, 3])


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("fixed", [{}, {"Intercept": 0.3}], ids=["free level", "fixed level"])
def test_on_five_rows_the_chances_are_those_of_rejection_sampling(solver, fixed):
    points = np.vstack([FIVE, NEW])
    cov = 0.8 * np.exp(-cdist(points, points) / 0.5) + 0.2 * np.eye(7)
    z = np.random.default_rng(0).multivariate_normal(np.zeros(7), cov, 1_000_000)
    z = z[kept_to_order(z)]
    model = ranks_model([-INF, -INF, 3, 20, 7], [2, 2, 3, 20, 7], FIVE, solver=solver)
    fit = model.fit(fixed={"sigma2": 0.8, "tau2": 0.2, "phi": 0.5} | fixed, rng=0)
    prediction = fit.get_prediction(NEW)
    for threshold, row in ((3, 2), (7, 4), (20, 3)):
        exact = (z[:, 5:] > z[:, [row]]).mean(axis=0)
        error = np.hypot(prediction.exceedance_mc_se(threshold), 0.5 / np.sqrt(len(z)))
        assert (np.abs(prediction.exceedance(threshold) - exact) < 4.5 * error).all()
        assert error.max() < 0.025


def test_the_parameters_posterior_is_that_of_rejection_sampling():
    """The nugget's share has a Beta(1, 2.5) prior, and two close rows are the highest and
    lowest."""
    rng, n = np.random.default_rng(0), 2_000_000
    share = rng.beta(1, 2.5, (n, 1))
    field = rng.standard_normal((n, 5)) @ np.linalg.cholesky(np.exp(-cdist(FIVE, FIVE) / 2)).T
    z = np.sqrt(1 - share) * field + np.sqrt(share) * rng.standard_normal((n, 5))
    values = np.array([1.0, 5, 3, 2, 4])
    exact = share[(np.diff(z[:, np.argsort(values)]) > 0).all(axis=1)]

    means = []
    for seed in range(10):
        fit = ranks_model(values, values, FIVE).fit(fixed={"phi": 2}, rng=seed)
        _, sigma2, _, tau2 = fit._fit.score_draws.params.T
        means.append(np.mean(tau2 / (sigma2 + tau2)))
    assert np.mean(means) == pytest.approx(exact.mean(), abs=4.5 * stats.sem(means))
    assert exact.mean() - 1 / 3.5 > 5 * stats.sem(means)  # The prior alone would fail.


def test_a_mean_matches_quadrature():
    values = np.exp(np.random.default_rng(0).normal(0, 1.5, 30))
    transform = Ranks.of(cs.Censored.left(np.maximum(values, 0.4), values < 0.4))
    nodes = special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    for mean, sd in [(-1.5, 0.3), (0, 1), (1, 0.1), (2, 0.6), (-0.2, 1.7)]:
        # The tables place each step of the transform to within half their spacing of 0.05.
        shifted = mean + np.array([[-0.025], [0.025]]) + sd * nodes
        low, high = np.minimum(transform.backward(shifted), values.max()).mean(axis=1)
        assert low < transform.backward_mean(np.array(mean), sd**2) < high


results = st.tuples(st.sampled_from([0, 0.5, 1, 2, 3.5, 10, 400]), st.sampled_from("=<>~"))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(results, min_size=1, max_size=14))
def test_scores_are_finite_and_keep_the_order_of_any_results(rows):
    rows = [(5, "="), *((value, kind) for value, kind in rows if value or kind != ">")]
    ends = {"=": lambda v: (v, v), "<": lambda v: (-INF, v), ">": lambda v: (v, INF)}
    lower, upper = np.array([ends.get(k, lambda v: (v, 2 * v + 1))(v) for v, k in rows], float).T
    response = cs.Censored(lower, upper)
    transform = Ranks.of(response)
    scores = transform.apply(response)
    assert (scores.kind != "missing").all()
    is_below = upper[:, None] < lower
    assert (scores.upper[:, None] <= scores.lower)[is_below].all()
    measured = lower[(lower == upper) & (lower > 0)]
    np.testing.assert_allclose(transform.backward(transform.forward(measured)), measured, rtol=1e-6)
    assert np.isfinite(transform.backward_mean(np.linspace(-9, 9, 7), 0.5)).all()


def test_only_the_order_and_the_units_matter(fit, survey):
    changed = survey.assign(value=1000 * survey["value"] ** 3)
    options = {"censored": "censored", "transform": "ranks"}
    other = cs.CensoredSpatialModel.from_formula(
        "value ~ depth", changed, ["x", "y"], **options
    ).fit(rng=0)
    pd.testing.assert_series_equal(other.params, fit.params, rtol=1e-5)
    level = survey["value"].nlargest(10).iloc[-1]
    first, second = fit.get_prediction(), other.get_prediction()
    gaps = first.exceedance(level) - second.exceedance(1000 * level**3)
    assert np.abs(gaps).max() <= 5 * first.exceedance_mc_se(level).max()


def test_the_summaries_agree_with_simulations(fit, survey):
    prediction = fit.get_prediction(survey[["x", "y", "depth"]].iloc[:4] + 0.03)
    draws = prediction.simulate(20_000, obs=True, data_units=True)
    table = prediction.summary_frame(thresholds=[2])
    error = table["prob_above_2_mc_se"].to_numpy() + 0.004
    assert (np.abs((draws > 2).mean(axis=0) - table["prob_above_2"]) < 4 * error).all()
    for column, level in (("data_ci_lower", 0.025), ("data_median", 0.5), ("data_ci_upper", 0.975)):
        # Below the limit, the distribution has atoms.
        quantiles, error = table[column].to_numpy(), 4 * np.sqrt(level * (1 - level) / 1000)
        assert ((draws < 0.999 * quantiles).mean(axis=0) < level + error).all()
        assert ((draws <= 1.001 * quantiles).mean(axis=0) > level - error).all()
    capped = np.minimum(draws, survey["value"].max()).mean(axis=0)
    assert (
        np.abs(capped - table["data_mean"]) < 4 * table["data_mean_mc_se"] + 0.02 * capped
    ).all()
    assert table["data_ci_lower"].min() >= 0


def test_a_threshold_below_every_limit_is_left_open(fit, survey):
    row = fit.assess(survey["value"].min() / 20).iloc[0]
    assert row["share_above_lower"] < 1 - survey["censored"].mean() + 0.05
    assert row["share_above_upper"] > 0.999


def test_ground_may_be_above_the_highest_result(independent):
    values, fit = independent
    prediction = fit.get_prediction([[0.5, 0.5]])
    for ratio in (1, 2.5, 10):
        pareto, threshold = ratio ** (-5 / 3) / 41, ratio * values[-1]
        [error] = prediction.exceedance_mc_se(threshold)
        assert prediction.exceedance(threshold)[0] == pytest.approx(pareto, abs=4.5 * error)


@pytest.mark.parametrize("kind", ["zeros", "ties", "two limits", "above a limit", "intervals"])
def test_a_coarser_report_of_the_results_gives_much_the_same_share(kind):
    table = cs.datasets.simulate_survey(60, phi=0.2, tau2=0.4, censoring=0, rng=2)
    v, coords = np.exp(table["value"].to_numpy()), table[["x", "y"]]
    low, threshold, high = np.quantile(v, [0.3, 0.6, 0.85])
    limit = np.where(np.arange(60) % 2, low, threshold)
    band = threshold * 2 ** np.floor(np.log2(v / threshold))
    lower, upper = {
        "zeros": (v * (v > low),) * 2,
        "ties": (2 * band,) * 2,
        "two limits": (np.where(v < limit, -INF, v), np.maximum(v, limit)),
        "above a limit": (np.minimum(v, high), np.where(v > high, INF, v)),
        "intervals": (band, 2 * band),
    }[kind]
    exact = ranks_model(v, v, coords).fit(rng=0).assess(threshold, n=400).iloc[0]
    fit = ranks_model(lower, upper, coords).fit(rng=0)
    row = fit.assess(threshold, n=400).iloc[0]
    assert fit.converged
    # A third of the interval's half-width: the coarser report loses only a little.
    assert row["share_above"] == pytest.approx(exact["share_above"], abs=0.04)
    assert 0 < row["mean_lower"] < row["mean"] < row["ucl95"] < INF
    assert any("known only to be above" in note for note in fit.remarks) == (
        kind == "above a limit"
    )


def test_a_composed_covariance_gives_the_same_answers_on_both_solvers(wells_model):
    data = monitoring(10, 8, "space + same(well) * along(date)", censoring=0.3, seed=1)
    covariance, chances = "space + same(well) + along(date)", []
    fixed = wells_model(covariance, data=data, transform="ranks").fit(rng=0, tol=0.01).params[1:]
    fixed = fixed.clip(lower=0.1)
    for solver in ("dense", "vecchia"):
        fit = wells_model(covariance, data=data, transform="ranks", solver=solver).fit(
            fixed=fixed, rng=0
        )
        prediction, level = fit.get_prediction(), data["value"].quantile(0.7)
        chances.append((prediction.exceedance(level), prediction.exceedance_mc_se(level)))
    (dense, dense_error), (vecchia, error) = chances
    assert (np.abs(dense - vecchia) < 5 * np.hypot(dense_error, error) + 0.005).all()


@pytest.mark.parametrize(("censoring", "n_models"), [(0.1, 1), (0.7, 16)])
def test_a_large_survey_has_the_share_of_its_own_results(censoring, n_models):
    table = cs.datasets.simulate_survey(320, phi=0.05, tau2=0.5, censoring=censoring, rng=0)
    table["value"] = np.exp(table["value"])
    options = {"censored": "censored", "transform": "ranks"}
    fit = cs.CensoredSpatialModel.from_formula("value ~ 1", table, ["x", "y"], **options).fit(rng=0)
    assert len(fit._fit.score_draws.params) == n_models
    row = fit.assess(table["value"].quantile(0.8), n=400).iloc[0]
    assert row["share_above_lower"] < 0.2 < row["share_above_upper"]
    assert row["share_above_upper"] - row["share_above_lower"] < 1.3 * 3.92 * np.sqrt(0.16 / 320)


def test_a_saved_fit_gives_the_same_answers(fit, survey, tmp_path):
    table = survey.assign(aimed=np.where(survey["x"] < 0.2, "Yes", "no")).sample(
        frac=1, random_state=0
    )
    options = {"censored": "censored", "transform": "ranks", "targeted": "aimed"}
    saved = cs.CensoredSpatialModel.from_formula("value ~ 1", table, ["x", "y"], **options).fit(
        rng=0
    )
    saved.save(path := tmp_path / "model")
    loaded = cs.load(path)
    assert json.loads(zipfile.ZipFile(path).read("manifest.json"))["version"] == 3
    assert loaded.model.about == saved.model.about
    pd.testing.assert_frame_equal(loaded.assess(2, n=200), saved.assess(2, n=200), check_exact=True)


def test_a_ranks_fit_does_all_that_any_other_does(fit, survey):
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=0.02)
    assert fit.check(2).failed == []
    assert fit.zones(2, n=400)["share"].sum() == pytest.approx(1)
    assert fit.next_samples(2, 2)["reduction"].min() > 0
    assert fit.profile("depth").interval[0] < fit.params["depth"]
    assert fit.bootstrap(2)["converged"].all()
    limits = survey.loc[survey["censored"], "value"]
    assert fit.impute(3).loc[limits.index].le(limits, axis=0).all(axis=None)
    assert "draws\nof the transform" in str(fit.summary())

    def model(formula, transform):
        options = {"censored": "censored", "transform": transform}
        return cs.CensoredSpatialModel.from_formula(formula, survey, ["x", "y"], **options)

    assert cs.lr_test(model("value ~ 1", "ranks").fit(rng=0), fit).df == 1
    with pytest.warns(cs.DataWarning, match="flatters"):
        cs.compare([fit, model("value ~ depth", "log").fit(rng=0)])


def test_chains_that_have_not_mixed_say_so(survey, monkeypatch):
    monkeypatch.setattr(tc, "effective_sample_size", lambda draws: np.array([3.0]))
    monkeypatch.setattr(score_draws, "_LONGER", 1)
    with pytest.warns(tc.MixingWarning, match="have not mixed"):
        fit = ranks_model(survey["value"], survey["value"], survey[["x", "y"]]).fit(rng=0)
    assert any("have not mixed" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2, -3, 4, 5], {}, "negative one in row 2"),
        ([0, 0, 0, 0, 0], {}, "nothing to rank"),
        ([1, 2, 3, 4, 5], {"noise": "t"}, "does not go with ranks"),
    ],
)
def test_ranks_refuse(values, options, message):
    with pytest.raises(ValueError, match=message):
        ranks_model(values, values, FIVE, **options)
