"""Intervals, comparisons, checks and their plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import assert_within, conditional_normal, exponential_covariance
from scipy import optimize, stats
from scipy.spatial.distance import pdist

import censspatial as cs
from censspatial._inference.bootstrap import censor_alike


def test_intervals_stay_positive(missouri_fit):
    ends, fit = missouri_fit.conf_int(), missouri_fit
    assert (ends["lower"][1:] > 0).all()
    assert ends["upper"]["Intercept"] == pytest.approx(
        fit.params["Intercept"] + 1.96 * fit.bse["Intercept"], abs=1e-3
    )


def test_a_profile_against_its_closed_form(survey):
    fit = cs.CensoredSpatialModel(survey["truth"], None, survey[["x", "y"]]).fit(
        fixed={"sigma2": 0}
    )

    def drop(ratio):
        return 60 * (np.log(ratio) + 1 / ratio - 1) - stats.chi2.ppf(0.95, 1)

    truth = fit.params["tau2"] * np.array(
        [optimize.brentq(drop, *ends) for ends in ((0.1, 1), (1, 9))]
    )
    assert np.allclose(fit.profile("tau2").interval, truth, rtol=2e-3)


def test_a_censored_profile_crosses_its_cutoff(missouri_fit):
    profile = missouri_fit.profile("tau2")
    assert profile.interval[0] == 0
    at_end = missouri_fit.model.fit(fixed={"tau2": profile.interval[1]}, rng=1)
    assert_within(at_end.llf, profile.cutoff, 1.5 * at_end.llf_se, 5e-3)
    assert np.array_equal(cs.plots.profile(profile).lines[0].get_ydata(), profile.table["llf"])


def test_likelihood_ratio(survey_model, survey_fit):
    small = survey_model().fit(rng=0)
    test = cs.lr_test(small, survey_fit)
    assert (test.df, test.on_boundary) == (2, False)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (survey_fit.llf - small.llf), 2))
    edge = cs.lr_test(survey_model().fit(fixed={"tau2": 0}, rng=0), small)
    assert edge.pvalue == pytest.approx(stats.chi2.sf(edge.statistic, 1) / 2) or edge.statistic == 0
    for other in (survey_model("value ~ x"), survey_model(correlation="spherical")):
        with pytest.raises(ValueError, match="not nested"):
            cs.lr_test(other.fit(rng=0), survey_fit)


def test_comparison_corrects_for_the_transform(survey_model, survey):
    fits = {name: survey_model(transform=name).fit(rng=0) for name in ("log", "log10", None)}
    table = cs.compare({str(name): fit for name, fit in fits.items()})
    assert table["llf"]["log"] == pytest.approx(
        fits["log"].llf - np.log(survey["value"][~survey["censored"]]).sum()
    )
    assert table["llf"]["log10"] == pytest.approx(table["llf"]["log"], abs=1e-4)
    assert table["within_mc_error"].tolist() == [True, True, False]
    with pytest.raises(ValueError, match="different data"):
        cs.compare([fits["log"], survey_model().fit_substituted()])


def test_leave_one_out_scores_are_ratios_of_likelihoods(survey_model, survey):
    params = [0.1, 1.0, 0.3, 0.2]
    data = survey[:25]
    table = survey_model(data=data).fit(fixed=params, rng=0).cross_validate().table
    rows = [*data.index[data["censored"]][:3], *data.index[~data["censored"]][:3]]
    whole = survey_model(data=data).loglike(params)
    truth = [whole - survey_model(data=data.drop(index=row)).loglike(params) for row in rows]
    assert_within(table["log_score"][rows], truth, np.hypot(table["log_score_mc_se"][rows], 1e-3))


def test_uncensored_folds_against_the_conditional_normal(survey):
    xy, y, folds = survey[["x", "y"]].to_numpy(), survey["truth"].to_numpy(), np.arange(60) % 3
    fit = cs.CensoredSpatialModel(y, None, xy).fit(fixed=[0, 1, 0.3, 0.2])
    held_out = fit.cross_validate(folds)
    mean, cov = conditional_normal(
        np.zeros(60), exponential_covariance(xy, xy, 1, 0.3) + 0.2 * np.eye(60), y, folds != 1
    )
    assert np.allclose(
        held_out.table["residual"][folds == 1], (y[folds == 1] - mean) / np.sqrt(cov.diagonal())
    )
    assert held_out.coverage(0.2) == (held_out.table["residual"].abs() < stats.norm.ppf(0.9)).mean()


def test_residuals_of_the_true_model_are_normal():
    drawn = cs.datasets.simulate_survey(600, phi=0.03, censoring=0.6, rng=0)
    model = cs.CensoredSpatialModel.from_formula(
        "value ~ 1", drawn, ["x", "y"], censored="censored", solver="vecchia"
    )
    fit = model.fit(fixed=[0, 1, 0.03, 0.25], rng=0)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-4
    assert_within(fit.cross_validate(5).coverage(), 0.95, np.sqrt(0.95 * 0.05 / 600))


def test_refitted_folds_differ_from_fixed_ones(survey_fit):
    fixed, refitted = (survey_fit.cross_validate(3, refit=again) for again in (False, True))
    assert fixed.table["fold"].equals(refitted.table["fold"])
    assert not np.allclose(fixed.table["sd"], refitted.table["sd"], rtol=0.01)
    assert refitted.failures == {}


def test_the_variogram_averages_over_imputations(survey_model, survey):
    fit = survey_model().fit(fixed=[0, 1, 0.3, 0.2], rng=0)
    row, distance = fit.variogram(2, 0.4).iloc[0], pdist(survey[["x", "y"]])
    curves = [
        pdist(column[:, None])[distance < 0.2] ** 2 / 2
        for column in fit.impute(1000, data_units=False, rng=1).to_numpy().T
    ]
    assert row["pairs"] == (distance < 0.2).sum()
    assert_within(row["semivariance"], np.mean(curves), 1.1 * row["mc_se"])
    assert row["fitted"] == pytest.approx(np.mean(1.2 - np.exp(-distance[distance < 0.2] / 0.3)))


@pytest.mark.parametrize(
    ("scheme", "term"), [("response", None), ("scale", None), ("covariate", "depth")]
)
def test_influence_by_finite_differences(survey_model, survey, scheme, term):
    fit = survey_model("value ~ depth").fit(rng=0)
    assert fit.on_boundary == []
    posterior, used = fit._sources.posterior(False, None, fit.seed), fit._spec.used
    xy, depth = survey[["x", "y"]].to_numpy()[used], survey["depth"].to_numpy()[used]
    spread = np.zeros((60, 60))
    spread[np.ix_(*[posterior.problem.censored] * 2)] = np.cov(posterior.components, ddof=0)

    def q(theta, w):
        cov = exponential_covariance(xy, xy, *theta[2:4]) + theta[4] * np.eye(60)
        if scheme == "scale":
            cov = cov / np.sqrt(np.outer(1 + w, 1 + w))
        residual = (
            posterior.mean
            + w * (scheme == "response")
            - theta[0]
            - theta[1] * (depth + w * (scheme == "covariate"))
        )
        return (
            -(
                np.linalg.slogdet(cov)[1]
                + np.trace(np.linalg.solve(cov, spread + np.outer(residual, residual)))
            )
            / 2
        )

    def mixed(a, b, w):
        theta = fit.params.to_numpy()
        return sum(i * j * q(theta + i * a + j * b, j * w) for i in (-1, 1) for j in (-1, 1)) / 4e-8

    steps = 1e-4 * np.eye(5)
    hessian = np.array([[mixed(a, b, np.zeros(60)) for a in steps] for b in steps])
    delta = np.array([[mixed(a, 0, w) for w in 1e-4 * np.eye(60)] for a in steps])
    truth = (delta * np.linalg.solve(-hessian, delta)).sum(axis=0)
    assert np.allclose(
        fit.influence(scheme, term)["influence"].to_numpy()[used], truth / truth.sum(), rtol=0.03
    )


def test_an_outlier_is_influential_and_named(survey_model, survey):
    row = survey["value"].idxmax()
    table = (
        survey_model(data=survey.assign(value=survey["value"].mask(survey.index == row, 1e4)))
        .fit(rng=0)
        .influence()
    )
    assert table.index[table["influential"]].tolist() == [row]
    assert [text.get_text() for text in cs.plots.influence(table).texts] == [str(row)]


def test_the_bootstrap_spread_matches_the_standard_error(survey_model):
    fit = survey_model().fit(fixed={"sigma2": 0}, rng=0)
    table = fit.bootstrap(80)
    assert table["converged"].all()
    assert_within(
        table["Intercept"].std(), fit.bse["Intercept"], fit.bse["Intercept"] / np.sqrt(160)
    )


def test_a_simulated_survey_is_censored_like_the_real_one():
    response = cs.Censored([-np.inf, 1, 2, 9, 5], [0, 1, 3, np.inf, 5])
    problem = cs.CensoredSpatialModel(response, None, np.arange(5.0))._spec.problem
    reported = censor_alike(problem, np.array([0.5, -3, 4.2, 8, 12]), np.random.default_rng(0))
    assert reported.lower.tolist() == [0.5, -np.inf, 4, 8, 9]
    assert reported.upper.tolist() == [0.5, 0, 5, 8, np.inf]


def test_plots_show_the_results_on_the_axes_given(survey_fit, survey):
    grid, ax = survey_fit.predict_grid(20, hold=survey_fit.model.typical_values), plt.subplots()[1]
    assert cs.plots.sites(survey_fit, ax=ax) is ax
    assert len(ax.collections[0].get_offsets()) == survey["censored"].sum()
    for drawn, values in (
        (cs.plots.prediction(survey_fit, grid), np.exp(grid.prediction.predicted_mean)),
        (cs.plots.uncertainty(survey_fit, grid), grid.prediction.se_obs),
        (cs.plots.exceedance(survey_fit, 2, grid), grid.prediction.exceedance(2)),
    ):
        assert np.allclose(drawn.images[0].get_array().compressed(), values[grid.near.ravel()])
    assert np.allclose(
        cs.plots.variogram(survey_fit).lines[0].get_ydata(), survey_fit.variogram()["fitted"]
    )
    assert sum(len(line.get_xdata()) for line in cs.plots.residuals(survey_fit).lines[1:]) == 60
    assert survey_fit.plot_trace()[-1].lines[0].get_ydata()[-1] == survey_fit.params["tau2"]


def test_the_summary_keeps_names_as_text(survey_model, survey):
    fit = survey_model("value ~ `<b>`", survey.rename(columns={"depth": "<b>"})).fit(rng=0)
    assert "&lt;b&gt;" in fit.summary()._repr_html_()
    assert "<b>" not in fit.summary()._repr_html_()
