"""The fitters reach the maximum, and say so when they do not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import assert_within, censored_loglike, exponential_covariance
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import censspatial as cs
from censspatial._fitting.methods import em

MAXIMUM, ESTIMATE, ERRORS = -143.1156, [-2.409, 6.847, 15.06, 0.2054], [1.243, 3.159, 7.72, 0.141]


def shortfall(model, params):
    """On shared integration points, whose error cancels in the difference."""
    return model.loglike(ESTIMATE) - model.loglike(params)


@pytest.mark.parametrize("seed", range(10))
def test_auto_on_missouri(missouri, seed):
    fit = missouri().fit(rng=seed)
    assert fit.converged
    assert list(fit.params.index) == ["Intercept", "sigma2", "phi", "tau2"]
    assert shortfall(fit.model, fit.params) < 0.005
    assert 0 < fit.llf_se < 0.0013
    assert_within(fit.llf, MAXIMUM, fit.llf_se, 5e-4)
    assert np.allclose(fit.bse, ERRORS, rtol=0.05)
    assert_within(fit.params, ESTIMATE, fit.params_mc_se, 0.005 * np.array(ERRORS))


def test_criteria_and_range(missouri_fit):
    assert_within(
        [missouri_fit.aic, missouri_fit.bic], [294.231, 305.608], 2 * missouri_fit.llf_se, 2e-3
    )
    assert missouri_fit.effective_range == pytest.approx(-np.log(0.05) * missouri_fit.params["phi"])


@pytest.mark.parametrize(
    ("method", "allowed"), [("em", 0.005), ("mcem", 0.02), ("saem", 0.05), ("saem-ss", 0.05)]
)
def test_the_papers_methods_from_a_distant_start(missouri, method, allowed):
    start = {"Intercept": 0, "sigma2": 1, "phi": 3, "tau2": 1}
    fit = missouri().fit(method, start=start, rng=1)
    assert fit.converged
    assert shortfall(fit.model, fit.params) < allowed
    assert np.allclose(fit.bse, ERRORS, rtol=0.15)
    if method == "em":
        assert len(set(np.sign(np.diff(fit.trace["Intercept"][10:])))) == 1


def test_mcem_averages_its_thinned_trace(survey_model):
    fit = survey_model().fit(
        "mcem", n_samples=(50, 200), max_iter=40, burn_in=10, thin=4, tol=0, rng=0
    )
    assert len(fit.trace) == 40
    assert fit.params["Intercept"] == pytest.approx(fit.trace["Intercept"].iloc[10::4].mean())


def test_saem_forgets_only_at_first(survey_model):
    steps = (
        survey_model().fit("saem", max_iter=200, memoryless=0.5, tol=0, rng=0).trace.diff().abs()
    )
    assert (steps[150:].mean() < steps[50:100].mean() / 10).all()


@pytest.mark.parametrize("start", [None, {"sigma2": 7, "phi": 0.09, "tau2": 0}])
def test_depth_reaches_the_higher_maximum(shared, start):
    data = pd.read_csv(shared("data/depth.csv"))
    model = cs.CensoredSpatialModel.from_formula(
        "depth ~ 1", data, ["coord x", "coord y"], censored="cc", lower="LI", upper="LS"
    )
    fit, errors = model.fit(start=start, rng=0), np.array([0.513, 1.54, 0.934, 1.59])
    assert_within(fit.llf, -173.348, fit.llf_se, 3e-3)
    assert_within(fit.params, [1001.047, 1.466, 0.888, 5.333], fit.params_mc_se, 0.01 * errors)
    assert np.allclose(fit.bse, errors, rtol=0.06)


@pytest.mark.parametrize(
    ("correlation", "params", "llf"),
    [
        ("matern", [-2.016, 6.10, 4.170, 0.495], -144.235),
        ("gaussian", [-2.042, 6.215, 7.326, 0.633], -146.601),
    ],
)
def test_other_reference_correlations(missouri, correlation, params, llf):
    fit = missouri(correlation=correlation).fit(rng=0)
    assert_within(fit.params, params, fit.params_mc_se, 0.01 * fit.bse)
    assert_within(fit.llf, llf, fit.llf_se, 2e-3)


@pytest.mark.parametrize(
    ("substitute", "params", "llf"),
    [
        ("limit", [-1.199, 2.309, 12.93, 0.238], -173.812),
        ("half", [-1.631, 3.276, 14.51, 0.303], -189.770),
    ],
)
def test_reference_substitutions(missouri, substitute, params, llf):
    fit = missouri().fit_substituted(substitute)
    assert np.allclose(fit.params, params, rtol=2e-3)
    assert fit.llf == pytest.approx(llf, abs=1e-3)
    assert fit.llf_se == 0


@pytest.mark.parametrize("method", ["auto", "em", "saem"])
def test_no_field_and_no_censoring_is_least_squares(survey, method):
    ours = cs.CensoredSpatialModel.from_formula("truth ~ depth + soil", survey, ["x", "y"]).fit(
        method, fixed={"sigma2": 0}
    )
    ols = sm.formula.ols("truth ~ depth + soil", survey).fit()
    assert np.allclose(ours.params[ols.params.index], ols.params)
    assert np.allclose(ours.bse[ols.params.index], ols.bse * np.sqrt(57 / 60), rtol=1e-3)
    assert (ours.llf, ours.n_params) == (pytest.approx(ols.llf), 4)


def test_no_field_is_tobit_regression(survey_model, survey):
    fit, y = survey_model("value ~ depth").fit(fixed={"sigma2": 0}, rng=0), np.log(survey["value"])

    def loss(p):
        normal = stats.norm(p[0] + p[1] * survey["depth"], np.sqrt(abs(p[2])))
        return -np.where(survey["censored"], normal.logcdf(y), normal.logpdf(y)).sum()

    best, free = optimize.minimize(loss, [0, 0, 1]), ["Intercept", "depth", "tau2"]
    assert_within(fit.params[free], best.x, fit.params_mc_se[free], 1e-4)
    errors = np.sqrt(np.linalg.inv(approx_hess(fit.params[free].to_numpy(), loss)).diagonal())
    assert_within(fit.bse[free], errors, fit.bse_mc_se[free], 0.02 * errors)


def test_every_kind_of_row_at_once(survey):
    truth, xy = survey["truth"].to_numpy()[:25], survey[["x", "y"]].to_numpy()[:25]
    lower, upper = truth.copy(), truth.copy()
    lower[:4] = -np.inf, truth[1] - 0.4, truth[2] - 0.3, -np.inf
    upper[:4] = truth[0] + 0.2, np.inf, truth[2] + 0.5, np.inf
    model = cs.CensoredSpatialModel(cs.Censored(lower, upper), np.ones(25), xy)
    cov = exponential_covariance(xy, xy, 0.8, 0.3) + 0.2 * np.eye(25)
    found = model.loglike_estimate([0.1, 0.8, 0.3, 0.2])
    assert_within(
        found.value, censored_loglike(lower, upper, np.full(25, 0.1), cov), found.se, 1e-3
    )
    fit = model.fit(rng=0)
    assert fit.nobs == 24
    assert fit.imputed["kind"][:5].tolist() == ["left", "right", "interval", "missing", "exact"]
    assert fit.imputed["mean"].between(lower, upper).all()
    assert (fit.imputed["sd"] > 0).sum() == 4


@pytest.mark.parametrize(
    ("length", "size", "origin"),
    [(1e-6, 1, 0), (1e6, 1, 0), (1, 1e-6, 0), (1, 1e6, 0), (1, 1, 4.2e6)],
)
def test_units_and_origin_do_not_matter(survey, length, size, origin):
    def fit(length, size, origin):
        xy = survey[["x", "y"]] * length + origin
        response = cs.Censored.left(np.log(survey["value"]) * size, survey["censored"])
        return cs.CensoredSpatialModel(response, sm.add_constant(xy["x"]), xy).fit(rng=0)

    plain, moved = fit(1, 1, 0), fit(length, size, origin)
    factors = np.array([size / length, size**2, length, size**2])
    assert_within(moved.params[1:] / factors, plain.params[1:], plain.params_mc_se[1:])
    assert np.allclose(moved.bse[1:] / factors, plain.bse[1:], rtol=0.03)
    assert_within(
        moved.llf + (~survey["censored"]).sum() * np.log(size), plain.llf, plain.llf_se, 1e-3
    )


@pytest.mark.parametrize("method", ["auto", "em", "mcem", "saem", "saem-ss"])
def test_a_seed_repeats_whatever_the_row_order(survey_model, survey, method):
    shuffled = survey_model(data=survey.sample(frac=1, random_state=0))
    first, again, other = (
        model.fit(method, max_iter=30, rng=seed)
        for model, seed in ((survey_model(), 7), (shuffled, 7), (shuffled, 8))
    )
    assert first.params.equals(again.params)
    assert first.llf == again.llf
    assert not first.params.equals(other.params)


def test_fixed_and_bounded_parameters(survey_model):
    model = survey_model("value ~ depth")
    fit = model.fit(fixed={"Intercept": 0.5}, bounds={"phi": (1, 5), "depth": (0.3, None)}, rng=0)
    assert fit.params[["Intercept", "depth"]].tolist() == pytest.approx([0.5, 0.3])
    assert 1 <= fit.params["phi"] <= 5
    assert "depth" in fit.on_boundary
    assert fit.bse[["Intercept", "depth"]].isna().all()
    assert fit.aic == pytest.approx(8 - 2 * fit.llf)
    assert model.fit(fixed=fit.params).params.equals(fit.params)


def test_a_zero_nugget_is_a_result():
    smooth = cs.datasets.simulate_survey(80, phi=0.15, tau2=0, correlation="matern", rng=0)
    fit = cs.CensoredSpatialModel.from_formula(
        "value ~ 1", smooth, ["x", "y"], censored="censored"
    ).fit(rng=0)
    assert fit.converged
    assert (fit.params["tau2"], fit.on_boundary) == (0, ["tau2"])
    assert "boundary" in str(fit.summary())
    assert fit.bse.drop("tau2").notna().all()


@pytest.mark.parametrize(
    ("method", "max_iter"), [("auto", 1), ("em", 3), ("mcem", 2), ("saem", 25)]
)
def test_no_convergence_is_said(survey_model, method, max_iter):
    start = {"Intercept": 30, "sigma2": 1e-4, "phi": 1e-3, "tau2": 1e4}
    options = {"memoryless": 0} if method == "saem" else {}
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = survey_model().fit(method, start=start, max_iter=max_iter, rng=0, **options)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


def test_a_progress_bar_is_optional(survey_model, capsys, monkeypatch):
    from censspatial._fitting import loop

    real = loop.tqdm
    monkeypatch.setattr(loop, "tqdm", lambda **options: real(**options | {"delay": 0}))
    survey_model().fit("saem", max_iter=20, rng=0)
    assert capsys.readouterr().err == ""
    survey_model().fit("saem", max_iter=20, progress=True, rng=0)
    assert "/20" in capsys.readouterr().err


def test_a_limit_beyond_every_result_changes_nothing(survey_model, survey):
    extra = survey[:1].assign(x=0.5, value=1e9, censored=True)
    plain, padded = (
        survey_model(data=data, transform=None).fit(rng=0)
        for data in (survey, pd.concat([survey, extra]))
    )
    assert_within(padded.params, plain.params, np.hypot(padded.params_mc_se, plain.params_mc_se))


def test_narrow_intervals_alone_act_as_values(survey):
    y, xy = survey["truth"], survey[["x", "y"]]
    exact, narrow = (
        cs.CensoredSpatialModel(each, None, xy).fit(rng=0)
        for each in (y, cs.Censored(y - 1e-7, y + 1e-7))
    )
    assert np.allclose(narrow.params, exact.params, rtol=0.01)
    assert narrow.llf == pytest.approx(exact.llf + 60 * np.log(2e-7), abs=0.01)
    assert narrow.get_prediction([[0.5, 0.5]]).se_obs == pytest.approx(
        exact.get_prediction([[0.5, 0.5]]).se_obs, rel=0.01
    )


@pytest.mark.parametrize("method", ["saem", "saem-ss"])
def test_batches_leave_saems_path_as_it_was(survey_model, monkeypatch, method):
    """With whole steps of the eight chains, both runs have the same random numbers."""
    options = {"n_samples": 24, "max_iter": 160, "tol": 0, "rng": 0}
    batched = survey_model().fit(method, **options)
    monkeypatch.setattr(em, "_BATCH_GAIN", 0.0)
    single = survey_model().fit(method, **options)
    gaps = ((batched.trace - single.trace) / single.bse).abs().max(axis=None)
    assert 0 < gaps < 0.02


def test_saem_resumes_within_a_batch(survey_model, monkeypatch, tmp_path):
    options = {"max_iter": 100, "tol": 0, "rng": 0}
    whole, step = survey_model().fit("saem-ss", **options), em.SAEM.step

    def interrupted(fitter, state):
        if state.pending is not None and len(state.pending) > 3:
            raise KeyboardInterrupt
        return step(fitter, state)

    options |= {"checkpoint": tmp_path / "saved", "checkpoint_every": 0}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(em.SAEM, "step", interrupted)
        survey_model().fit("saem-ss", **options)
    assert np.allclose(survey_model().fit("saem-ss", **options).trace, whole.trace, rtol=1e-8)
