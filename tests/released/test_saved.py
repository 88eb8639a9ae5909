"""Models and checkpoints written by each release still open, and mean what they meant."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from oracles import Z, assert_within
from released import interface
from released.cases import FIRST, QUESTIONS, RELEASES, read_table

import censspatial as cs

ROUNDING = 1e-8
# Under normal noise, predictive standard deviations and quantiles vary between seeds by under a
# fifth of this share of a standard deviation. They report no Monte Carlo error.
SPREAD_SHARE = 0.01
# bse_mc_se is the error at given estimates, but standard errors also move with the estimates:
# between seeds, by under half of this share.
BSE_SHARE = 0.1


def for_each(kind, wanted=lambda case: True):
    """Run a test on each ``wanted`` case of every release's "saved" models or "checkpoints"."""
    cases = [
        pytest.param(release, name, id=f"{release.commit}-{name}")
        for release in RELEASES.values()
        for name, case in getattr(release, kind).items()
        if wanted(case)
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def floats(values):
    return np.array(values, dtype=float)


def load(release, name):
    """Return a saved model, and the record of what it said in its release."""
    return cs.load(release.folder / f"{name}.censspatial"), release.record("saved")[name]


def resume(release, name, tmp_path, table=None):
    copy = shutil.copy(release.folder / f"{name}.checkpoint", tmp_path)
    return release.checkpoints[name].fit(table, checkpoint=copy)


def assert_same_description(results, released):
    assert list(results.params.index) == released["names"]
    assert results.model.solver == released["solver"]
    assert results.converged
    for name in ("method", "seed", "nobs", "fixed", "on_boundary"):
        assert getattr(results, name) == released[name], name


def assert_same_maximum(results, released):
    # A fixed parameter has NaN for its Monte Carlo error.
    error = np.nan_to_num(np.hypot(results.params_mc_se, floats(released["params_mc_se"])))
    assert_within(results.params, released["params"], error, ROUNDING)


@for_each("saved")
def test_a_saved_model_keeps_its_estimates_and_its_description(release, name):
    results, released = load(release, name)
    assert_same_description(results, released)
    for column in released.keys() & {"params", "bse", "llf", "llf_data"}:
        np.testing.assert_allclose(getattr(results, column), floats(released[column]), ROUNDING)
    assert interface.breaks(released.get("about", {}), interface.describe_model(results)) == []


@for_each("saved", lambda case: "reml" not in case.fit_options)  # loglike is never restricted.
def test_a_saved_model_has_the_same_likelihood_when_it_is_computed_again(release, name):
    results, released = load(release, name)
    again = results.model.loglike_estimate(results.params)
    assert_within(again.value, released["llf"], np.hypot(again.se, released["llf_se"]), ROUNDING)


@for_each("saved", lambda case: not case.has_t_noise)  # Those are asked a question instead.
def test_a_saved_model_predicts_as_it_did(release, name):
    results, released = load(release, name)
    prediction = release.saved[name].predict(results)
    error = np.hypot(prediction.mc_se, released["mc_se"])
    assert_within(prediction.predicted_mean, released["predicted_mean"], error, ROUNDING)
    np.testing.assert_allclose(prediction.se_obs, released["se_obs"], SPREAD_SHARE)

    median = prediction.quantile(0.5, obs=True)
    allowed = SPREAD_SHARE * prediction.se_obs + Z * error
    in_data_units = prediction.quantile(0.5, obs=True, data_units=True)
    np.testing.assert_allclose(in_data_units, results.to_data_units(median))
    assert np.all(results.to_data_units(median - allowed) <= released["data_median"])
    assert np.all(results.to_data_units(median + allowed) >= released["data_median"])


@for_each("saved", lambda case: case.questions)
def test_a_saved_model_answers_its_questions_as_it_did(release, name):
    case, (results, released) = release.saved[name], load(release, name)
    for question in case.questions:
        figures, recorded = QUESTIONS[question](case, results, 0), released[question]
        error = floats(recorded["sd"]) * np.sqrt(1 + 1 / recorded["seeds"])
        assert_within(figures, recorded["mean"], error, ROUNDING)


@for_each("saved", lambda case: case.has_t_noise)  # They have no checkpoint to resume.
def test_a_new_fit_with_t_noise_ends_where_the_release_did(release, name):
    results, released = release.saved[name].fit(), release.record("saved")[name]
    assert_same_description(results, released)
    assert_same_maximum(results, released)
    error = np.hypot(results.bse_mc_se, released["bse_mc_se"])
    assert_within(results.bse, released["bse"], error)


def test_dates_saved_as_categories_stay_categories():
    results, _ = load(FIRST, "dates")
    assert results.model.exog.shape[1] == read_table("survey")["sampled"].nunique()
    assert set(results.model.exog.ravel()) == {0, 1}
    with pytest.raises(ValueError, match="2022-01-01"):
        results.get_prediction(read_table("sites").assign(sampled="2022-01-01"))


@for_each("saved")
def test_a_saved_model_can_be_saved_again(release, name, tmp_path):
    results, _ = load(release, name)
    results.save(tmp_path / "again")
    again = cs.load(tmp_path / "again")
    assert again.params.equals(results.params)
    assert again.model.about == results.model.about
    before, after = (release.saved[name].predict(fit).predicted_mean for fit in (results, again))
    np.testing.assert_allclose(after, before, ROUNDING)


@for_each("checkpoints")
def test_a_checkpoint_resumes_and_ends_where_the_release_did(release, name, tmp_path):
    results, released = resume(release, name, tmp_path), release.record("checkpoints")[name]
    assert_same_description(results, released)
    stored = floats(released["stored_trace"])
    assert len(results.trace) > len(stored)
    np.testing.assert_allclose(results.trace[: len(stored)], stored, ROUNDING)

    if release is FIRST and name == "anisotropic-vecchia":
        # That release chose its few neighbours without regard to direction, and the fit goes on
        # with better ones. So both ends are judged by the exact likelihood.
        exact = replace(FIRST.checkpoints[name], model_options={"anisotropic": True})
        loglike = exact.model(read_table("survey")).loglike
        assert loglike(results.params) > loglike(released["params"])
        return
    assert_same_maximum(results, released)
    np.testing.assert_allclose(results.bse, floats(released["bse"]), BSE_SHARE)


@pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))
def test_a_checkpoint_still_refuses_other_data(release, tmp_path):
    survey = read_table("survey")
    survey.loc[0, "value"] += 0.001
    with pytest.raises(ValueError, match="belongs to other"):
        resume(release, "auto", tmp_path, survey)
