"""Restricted maximum likelihood."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within
from scipy import integrate

import censspatial as cs

STORED = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 79}], ids=["dense", "vecchia"])
@pytest.mark.parametrize("correlation", ["exponential", "gaussian", "spherical"])
def test_uncensored_it_is_nlmes_gls(correlation, options):
    right = json.loads((STORED / "gls.json").read_text())[correlation]
    fit = cs.CensoredSpatialModel.from_formula(
        right["formula"],
        pd.read_csv(STORED / "gls.csv"),
        ["x", "y"],
        correlation=correlation,
        **options,
    ).fit(reml=True, rng=0)
    assert fit.converged
    assert fit.params.tolist() == pytest.approx(right["params"], rel=1e-3, abs=1e-6)
    assert fit.bse.tolist()[:-3] == pytest.approx(right["bse"], rel=1e-3)
    assert [fit.llf, fit.aic, fit.bic] == pytest.approx(
        [right["llf"], right["aic"], right["bic"]], abs=1e-5
    )


@pytest.fixture(scope="module")
def reml_fit(survey_model):
    return survey_model().fit(reml=True, rng=0)


def over_the_intercept(model, params):
    """The log of the likelihood's integral, and the intercept's mean and variance under it."""
    levels = params["Intercept"] + np.linspace(-5, 5, 41)
    heights = np.array([model.loglike({**params, "Intercept": level}) for level in levels])
    weights = np.exp(heights - heights.max())
    mean = np.average(levels, weights=weights)
    variance = np.average((levels - mean) ** 2, weights=weights)
    return heights.max() + np.log(integrate.trapezoid(weights, levels)), mean, variance


def test_censored_it_is_the_likelihood_integrated_over_the_trend(reml_fit):
    model, params = reml_fit.model, reml_fit.params.to_dict()
    height, mean, variance = over_the_intercept(model, params)
    assert_within(reml_fit.llf, height, reml_fit.llf_se, 0.005)
    assert_within(params["Intercept"], mean, reml_fit.params_mc_se["Intercept"], 0.002)
    held = model.fit(reml=True, fixed={n: params[n] for n in ("sigma2", "phi", "tau2")}, rng=0)
    assert_within(held.bse["Intercept"], np.sqrt(variance), held.bse_mc_se["Intercept"], 0.002)
    for name in ("sigma2", "phi", "tau2"):
        beside = [
            over_the_intercept(model, {**params, name: params[name] * k})[0] for k in (0.8, 1.25)
        ]
        assert max(beside) < height


def test_the_trends_error_allows_for_the_variance_that_it_follows():
    """Independent rows, four in five censored: the mean and the variance move together."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal(400)
    response = cs.Censored.left(np.maximum(z, 0.85), z < 0.85)
    model = cs.CensoredSpatialModel(response, None, rng.random((400, 2)))
    plain, restricted = (model.fit(fixed={"sigma2": 0}, reml=r, rng=0) for r in (False, True))
    assert restricted.bse["Intercept"] == pytest.approx(plain.bse["Intercept"], rel=0.1)
    shared = [fit.cov_params().loc["Intercept", "tau2"] for fit in (plain, restricted)]
    assert shared[1] == pytest.approx(shared[0], rel=0.2)


def test_a_random_effect_is_mixedlms(wells):
    from statsmodels.regression.mixed_linear_model import MixedLM

    data = wells.assign(z=np.log(wells["value"]))
    right = MixedLM.from_formula("z ~ x", data, groups=data["well"]).fit(reml=True)
    fit = cs.CensoredSpatialModel.from_formula("z ~ x", data, covariance="same(well)").fit(
        reml=True
    )
    expected = [*right.fe_params, right.cov_re.iloc[0, 0], right.scale]
    assert fit.params.tolist() == pytest.approx(expected, rel=1e-3)
    assert fit.llf == pytest.approx(right.llf, abs=1e-5)


@pytest.mark.parametrize("method", ["em", "mcem", "saem", "saem-ss"])
def test_every_fitter_finds_it(reml_fit, method):
    found = reml_fit.model.fit(method, reml=True, max_iter=200, rng=1)
    assert found.converged
    assert found.llf == pytest.approx(reml_fit.llf, abs=0.1)


def test_vecchia_finds_it(survey_model, reml_fit):
    found = survey_model(n_neighbors=59).fit(reml=True, rng=1)
    errors = np.hypot(found.params_mc_se, reml_fit.params_mc_se)
    assert_within(found.params, reml_fit.params, errors, 0.02 * reml_fit.bse)
    assert found.llf == pytest.approx(reml_fit.llf, abs=0.02)


def test_it_is_kept_by_files_refits_and_summaries(reml_fit, tmp_path):
    reml_fit.save(tmp_path / "model")
    again = cs.load(tmp_path / "model")
    assert (again.reml, again.llf, again.bic) == (True, reml_fit.llf, reml_fit.bic)
    assert "REML" in str(again.summary())
    assert again.profile("tau2").table["llf"].max() == pytest.approx(reml_fit.llf, abs=0.01)
    with pytest.raises(ValueError, match="integrates Intercept out"):
        again.profile("Intercept")


def test_a_checkpoint_knows_which_likelihood_it_climbed(survey_model, tmp_path):
    options = {"checkpoint": tmp_path / "saved", "checkpoint_every": 0, "rng": 0}
    first = survey_model().fit(reml=True, **options)
    assert survey_model().fit(reml=True, **options).params.equals(first.params)
    with pytest.raises(ValueError, match="belongs to other"):
        survey_model().fit(**options)


def test_what_it_makes_incomparable_is_refused(survey_model, reml_fit):
    others = {
        "some are by REML": survey_model().fit(rng=0),
        "trends differ": survey_model("value ~ depth").fit(reml=True, rng=0),
        "transforms differ": survey_model(transform="boxcox:0.2").fit(reml=True, rng=0),
    }
    for cause, other in others.items():
        with pytest.raises(ValueError, match=cause):
            cs.compare([reml_fit, other])
        with pytest.raises(ValueError, match=cause):
            cs.lr_test(reml_fit, other)
    smaller = survey_model().fit(reml=True, fixed={"tau2": 0}, rng=0)
    assert cs.lr_test(smaller, reml_fit).statistic == pytest.approx(
        2 * (reml_fit.llf - smaller.llf)
    )


def test_what_it_cannot_fit_is_refused(survey_model):
    with pytest.raises(ValueError, match="fix the power"):
        survey_model(transform="boxcox").fit(reml=True)
    with pytest.raises(ValueError, match="Intercept cannot have bounds"):
        survey_model().fit(reml=True, bounds={"Intercept": (-1, 1)})
