"""Choosing a model, and the checks that a wrong one fails."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from surveys import monitoring

import censspatial as cs
from censspatial._checking import stepwise
from censspatial._samples.roles import guessed_roles, stated_roles


def read(table, **options):
    return cs.read_samples(table, value="value", coords=["x", "y"], **options)


@pytest.fixture(scope="module")
def plain():
    table = cs.datasets.simulate_survey(90, phi=0.2, tau2=0.3, censoring=0.3, rng=3)
    return read(table.assign(value=np.exp(table["value"])), censored="censored")


def test_the_plain_model_is_kept_and_passes_its_checks(plain):
    choice = cs.select(plain, rng=0)
    table = choice.table
    assert choice.flags == "--transform ranks"
    assert {"transform", "anisotropy", "second scale"} == set(table["step"])
    assert table["bic"].is_monotonic_increasing
    [bic] = table.loc[table["chosen"], "bic"]
    assert bic == pytest.approx(4 * np.log(90) - 2 * choice.best.llf_data)
    again = cs.CensoredSpatialModel.from_samples(plain, **choice.options).fit(rng=1)
    assert again.llf == pytest.approx(choice.best.llf, abs=0.02)
    assert choice.best.check(2.0).failed == []


def test_results_of_narrow_span_get_a_transform_and_a_negative_power_loses_no_step():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(np.repeat(rng.random((14, 2)), 5, axis=0), columns=["x", "y"])
    table["depth (m)"] = np.tile([0, 0.5, 1, 2, 8], 14)
    table["value"] = np.exp(2 - 0.1 * np.log1p(table["depth (m)"]) + rng.normal(0, 0.025, 70))
    table[["x", "y"]] += 10
    choice = cs.select(read(table.astype(str), lonlat=True), depth="Depth (m)", rng=0)
    assert choice.options["trend"] == "np.log1p(`depth (m)`)"
    assert set(choice.table["transform"].dropna()) == {"log", "boxcox"}
    assert choice.best.tvalues.iloc[1] < -10
    assert choice.best.model.held() == {"depth (m)": 0}


def test_results_that_may_be_negative_are_not_transformed():
    table = cs.datasets.simulate_survey(30, censoring=0, rng=0)
    assert cs.select(read(table, lonlat=True), rng=0).table["transform"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "space"}, "being chosen"),
        ({"depth": "dpeth"}, "no column 'dpeth'"),
        ({"trend": "absent"}, "no column 'absent'"),
    ],
)
def test_select_refuses_what_no_candidate_could_use(plain, options, message):
    with pytest.raises(ValueError, match=message):
        cs.select(plain, **options)


def test_skewed_results_on_their_own_scale_fail(plain):
    checks = cs.CensoredSpatialModel.from_samples(plain).fit(rng=0, tol=0.01).check()
    assert "--log" in checks.table.loc["scale", "remedy"]


def test_a_misplaced_decimal_point_fails_the_tails(plain):
    table = plain.data.assign(value=plain.response.upper)
    table.loc[table["value"].nlargest(20).index[-1], "value"] *= 1e5
    model = cs.CensoredSpatialModel.from_samples(read(table, censored="censored"), transform="log")
    assert "tails" in model.fit(rng=0, tol=0.01).check().failed


@pytest.mark.parametrize(
    ("truth", "check"), [("space * along(date)", "in time"), ("space + site", "within sites")]
)
def test_dependence_left_over_fails_and_its_remedy_mends_it(wells_model, truth, check):
    data = monitoring(14, 8 if check == "within sites" else 20, truth, censoring=0.2, seed=0)
    if check == "within sites":  # A smooth field cannot pass for the wells' own offsets.
        data["value"] *= np.exp(np.repeat(np.random.default_rng(0).normal(0, 1, 14), 8))
    fixed = {"phi": 2000} if check == "within sites" else None
    covariance = "space(gaussian)" if fixed else "space"

    def checks(covariance):
        model = wells_model(covariance, data=data, time="date", site="well")
        return model.fit(fixed=fixed, rng=0, tol=0.01).check().table

    remedy = checks(covariance).loc[check, "remedy"]
    assert checks(remedy.removeprefix("--covariance ").strip("'"))["passed"].get(check, True)
    assert remedy.startswith("--covariance")


def test_the_dioxin_data_in_raw_feet_need_a_direction(shared, missouri_fit):
    path = shared("data/missouri.csv")
    feet = cs.read_samples(path, value="TCDD", censored="cens", coords=["xcoord", "ycoord"])
    table = cs.CensoredSpatialModel.from_samples(feet, transform="log").fit(rng=0).check(1).table
    assert table.loc["direction", "remedy"] == "--anisotropic"
    assert float(table.loc["direction", "finding"].split()[-3]) == pytest.approx(60, abs=1.5)
    assert "direction" not in missouri_fit.check(1).failed


def test_bangladesh_fails_on_the_log_scale_and_gets_ranks_and_a_depth(shared):
    columns = {"value": "As", "coords": ["LONG_DEG", "LAT_DEG"], "lonlat": True}
    samples = cs.read_samples(shared("data/bangladesh_wells.csv"), **columns)
    logged = cs.CensoredSpatialModel.from_samples(samples, transform="log").fit(rng=0)
    assert logged.check(50).table.loc["mean", "remedy"] == "--transform ranks"

    # Few neighbours keep this quick.
    best = cs.select(samples, depth="WELL_DEPTH", n_neighbors=10, rng=0).best
    assert best.model.about.transform == "ranks"
    assert "WELL_DEPTH" in best.model.about.covariance
    held_out, response = best.cross_validate(5, threshold=50).table, samples.response
    halved = np.where(response.kind == "left", response.upper / 2, response.upper)
    assert held_out["data_mean"].mean() == pytest.approx(halved.mean(), rel=0.15)
    assert held_out["prob_above"].mean() == pytest.approx((halved > 50).mean(), rel=0.15)
    assert best.model.surveyed_area.area * 111.2**2 * 0.915 < 147_570  # the country's, in km2


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.assess(10, n=200),
        lambda fit: fit.predict(),
        lambda fit: fit.imputed,
        lambda fit: fit.get_prediction().conf_int(obs=True, data_units=True),
        lambda fit: fit.get_prediction().areal_mean(n=200),
    ],
)
def test_a_mean_or_limit_that_counts_negative_concentrations_gets_a_warning(plain, ask):
    fit = cs.CensoredSpatialModel.from_samples(plain).fit(rng=0, tol=0.01)
    with pytest.warns(cs.DataWarning, match="negative.*ranks"):
        ask(fit)


def test_results_far_from_0_get_no_such_warning():
    table = cs.datasets.simulate_survey(30, censoring=0, rng=0)
    model = cs.CensoredSpatialModel.from_samples(read(table.assign(value=table["value"] + 20)))
    fit = model.fit(rng=0)
    with warnings.catch_warnings(action="error"):
        assert fit.assess(21, n=200)["mean_lower"].iloc[0] > 15
        assert fit.get_prediction().summary_frame()["obs_ci_lower"].min() > 10


def test_a_failed_check_is_mended_whatever_the_bic(monkeypatch):
    data = monitoring(12, 8, "space + site", censoring=0, seed=0)
    data["value"] *= np.exp(np.repeat(np.random.default_rng(0).normal(0, 1, 12), 8))
    monkeypatch.setattr(stepwise, "_TIE", 1e6)  # No step can then win by its BIC.
    options = {"transform": "log", "correlation": "gaussian", "site": "well", "time": "date"}
    data["value"] *= np.exp(np.tile(np.arange(8.0), 12) * np.repeat(np.arange(12) % 3 - 1, 8))
    choice = cs.select(read(data), rng=0, **options)
    [step] = choice.table.loc[choice.table["chosen"], "step"]
    assert step.startswith("check")
    assert "in time" not in choice.best.check().failed
    assert cs.CensoredSpatialModel.from_samples(read(data), **choice.options).param_names == list(
        choice.best.params.index
    )


def test_nothing_that_was_tried_is_advised(plain):
    checked = cs.select(plain, rng=0).best
    wrong = replace(checked._fit, params=checked._fit.params * [1, 0.02, 1, 0.02])
    checked._fit = wrong
    checks = checked.check()
    assert "coverage" in checks.failed
    assert not checks.table["remedy"].any()
    assert "single places" in checks.affected["coverage"]


def test_columns_are_guessed_by_name_but_never_the_response():
    table = monitoring(4, 3, "space + site").assign(Site="Depot", depth=np.arange(12))
    assert guessed_roles(read(table)) == {"time": "date", "depth": "depth", "site": "well"}
    assert "depth" not in guessed_roles(cs.read_samples(table, value="depth", coords=["x", "y"]))


def test_a_named_role_comes_before_a_declared_one_and_that_before_a_suggested_one():
    table = monitoring(4, 3, "space + site").assign(depth=np.arange(12), top=np.arange(12) / 2)
    samples = replace(read(table.assign(depot="North")), roles={"depth": "top", "site": "depot"})
    # The declared site is constant, so it is of no use; but nothing is guessed in its place.
    assert guessed_roles(samples) == {"time": "date", "depth": "top"}
    assert stated_roles(samples, {"time": None}) == {"depth": "top"}
    assert stated_roles(samples, {"depth": "DEPTH"}) == {"depth": "depth"}
