"""Models and checkpoints written by the release still open, and mean what they meant."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_within
from released.cases import CHECKPOINTS, FIXTURES, SAVED, read_table

import censspatial as cs

SAVED_RESULTS = json.loads((FIXTURES / "saved.json").read_text())
UNINTERRUPTED = json.loads((FIXTURES / "checkpoints.json").read_text())

ROUNDING = 1e-8
# Predictive standard deviations and quantiles report no Monte Carlo error. Between seeds they
# vary by under a fifth of this share of a standard deviation.
SPREAD_SHARE = 0.01
# bse_mc_se is the error at given estimates, but standard errors also move with the estimates:
# between seeds, by under half of this share.
BSE_SHARE = 0.1


def floats(values):
    return np.array(values, dtype=float)


def load(name):
    return cs.load(FIXTURES / f"{name}.censspatial")


def resume(name, survey, tmp_path):
    copy = shutil.copy(FIXTURES / f"{name}.checkpoint", tmp_path)
    return CHECKPOINTS[name].fit(survey, checkpoint=copy)


def assert_same_description(results, released):
    assert list(results.params.index) == released["names"]
    assert results.model.solver == released["solver"]
    assert results.converged
    for name in ("method", "seed", "nobs", "fixed", "on_boundary"):
        assert getattr(results, name) == released[name], name


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_model_keeps_its_estimates(name):
    results, released = load(name), SAVED_RESULTS[name]
    assert_same_description(results, released)
    for column in ("params", "bse", "llf"):
        np.testing.assert_allclose(getattr(results, column), floats(released[column]), ROUNDING)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_model_has_the_same_likelihood_when_it_is_computed_again(name):
    results, released = load(name), SAVED_RESULTS[name]
    again = results.model.loglike_estimate(results.params)
    assert_within(again.value, released["llf"], np.hypot(again.se, released["llf_se"]), ROUNDING)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_model_predicts_as_it_did(name):
    case, released = SAVED[name], SAVED_RESULTS[name]
    prediction = case.predict(load(name))
    error = np.hypot(prediction.mc_se, released["mc_se"])
    assert_within(prediction.predicted_mean, released["predicted_mean"], error, ROUNDING)
    np.testing.assert_allclose(prediction.se_obs, released["se_obs"], SPREAD_SHARE)

    median = prediction.quantile(0.5, obs=True, data_units=True)
    medians = np.array([median, released["data_median"]])
    if case.model_options.get("transform") == "log10":
        medians = np.log10(medians)
    assert_within(*medians, error, SPREAD_SHARE * prediction.se_obs)


def test_dates_saved_as_categories_stay_categories():
    results = load("dates")
    assert results.model.exog.shape[1] == read_table("survey")["sampled"].nunique()
    assert set(results.model.exog.ravel()) == {0, 1}
    with pytest.raises(ValueError, match="2022-01-01"):
        results.get_prediction(read_table("sites").assign(sampled="2022-01-01"))


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_model_can_be_saved_again(name, tmp_path):
    results = load(name)
    results.save(tmp_path / "again")
    again = cs.load(tmp_path / "again")
    assert again.params.equals(results.params)
    before, after = (SAVED[name].predict(each).predicted_mean for each in (results, again))
    np.testing.assert_allclose(after, before, ROUNDING)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_and_ends_where_the_release_did(name, tmp_path):
    results, released = resume(name, read_table("survey"), tmp_path), UNINTERRUPTED[name]
    assert_same_description(results, released)
    stored = floats(released["stored_trace"])
    assert len(results.trace) > len(stored)
    np.testing.assert_allclose(results.trace[: len(stored)], stored, ROUNDING)

    if name == "anisotropic-vecchia":
        # The release chose its few neighbours without regard to direction, and the fit goes on
        # with better ones. So both ends are judged by the exact likelihood.
        exact = replace(CHECKPOINTS[name], model_options={"anisotropic": True})
        loglike = exact.model(read_table("survey")).loglike
        assert results.converged
        assert loglike(results.params) > loglike(released["params"])
        return
    # A fixed parameter has NaN for its Monte Carlo error.
    error = np.nan_to_num(np.hypot(results.params_mc_se, floats(released["params_mc_se"])))
    assert_within(results.params, released["params"], error, ROUNDING)
    np.testing.assert_allclose(results.bse, floats(released["bse"]), BSE_SHARE)


def test_a_checkpoint_still_refuses_other_data(tmp_path):
    survey = read_table("survey")
    survey.loc[0, "value"] += 0.001
    with pytest.raises(ValueError, match="belongs to other"):
        resume("auto", survey, tmp_path)
