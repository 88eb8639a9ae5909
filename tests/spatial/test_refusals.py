"""Bad input gets an error that names the cause, and the rows."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import censspatial as cs


def with_cell(table, column, value, row=5):
    return table.assign(**{column: table[column].mask(table.index == row, value)})


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("value ~ 1", lambda t: with_cell(t, "x", np.nan), "coordinates are NaN.*row 5"),
        (
            "value ~ center(depth)",
            lambda t: with_cell(t, "depth", np.nan),
            "'depth' is missing.*row 5",
        ),
        ("value ~ soil", lambda t: with_cell(t, "soil", None), "'soil' is missing.*row 5"),
        ("value ~ np.log(depth)", lambda t: with_cell(t, "depth", 0), "infinite in row 5"),
        ("value ~ depth + I(2 * depth)", lambda t: t, "collinear.*'depth', 'I"),
        ("value ~ 1", lambda t: t.assign(censored=True), "censored on one side.*rows 0, 1"),
        ("value ~ 1", lambda t: t.assign(value=2.0, censored=False), "constant"),
        (
            "value ~ depth",
            lambda t: t.assign(value=np.exp(t["depth"]), censored=False),
            "constant about",
        ),
        ("value ~ 1", lambda t: t[:4], "Too few sites.*rows 0, 1, 2, 3"),
        ("value ~ 1", lambda t: t.assign(x=0, y=0), "distinct locations"),
        ("value ~ 1", lambda t: with_cell(t, "value", 0), "non-positive.*row 5"),
        ("value ~ 1", lambda t: with_cell(t, "value", -1), "row 5.*negative-is-limit"),
        (
            "value ~ site",
            lambda t: t.assign(site=np.where(t["censored"] & (t.index < 30), "b", "a")),
            "site.*no finite",
        ),
        ("value ~ dpeth", lambda t: t, "Did you mean 'depth'"),
        ("value ~ depth +", lambda t: t, "cannot be read"),
        ("np.log(value) ~ 1", lambda t: t, "transform="),
        ("value ~ phi", lambda t: t.assign(phi=t["depth"]), "named 'phi'"),
    ],
)
def test_bad_data(survey_model, survey, formula, change, message):
    with pytest.raises(ValueError, match=message):
        survey_model(formula, change(survey)).fit(rng=0)


def test_bad_intervals():
    with pytest.raises(ValueError, match="lower is above upper in row 1"):
        cs.Censored([0, 3], [1, 2])
    with pytest.raises(ValueError, match="no limit in row b"):
        cs.Censored.right(pd.Series([1, np.nan], ["a", "b"]), [False, True])


def test_repeats_need_a_nugget(survey_model, survey):
    model = survey_model(data=pd.concat([survey, survey[7:8].assign(value=9.0)], ignore_index=True))
    with pytest.raises(ValueError, match=r"repeated in rows 7, 60.*nugget"):
        model.fit(fixed={"tau2": 0})
    assert model.fit(rng=0).params["tau2"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcme"}, "Did you mean 'mcem'"),
        ({"fixed": {"sigma": 1}}, "Did you mean 'sigma2'"),
        ({"start": {"phi": -1}}, "positive"),
        ({"fixed": {"sigma2": 0, "tau2": 0}}, "both"),
        ({"bounds": {"phi": (2, 1)}}, "not below"),
        ({"bounds": {"phi": (1, 2)}, "start": {"phi": 3}}, "outside its bounds"),
        ({"memoryless": 0.5}, "does not apply"),
        ({"method": "mcem", "n_samples": 0}, "n_samples"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_options(survey_model, options, message):
    with pytest.raises(ValueError, match=message):
        survey_model().fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "expo"}, "correlation 'expo'"),
        ({"correlation": "matern:-1"}, "smoothness"),
        ({"correlation": lambda h: h}, "1 at distance 0"),
        ({"transform": "cube"}, "transform"),
        ({"lonlat": True, "anisotropic": True}, "projected"),
        ({"solver": "dense", "n_neighbors": 5}, "n_neighbors"),
    ],
)
def test_bad_models(survey_model, options, message):
    with pytest.raises(ValueError, match=message):
        survey_model(**options)


def test_a_singular_gaussian_correlation_gets_advice(survey_model):
    with pytest.raises(ValueError, match=r"numerically singular.*rougher"):
        survey_model(correlation="gaussian").fit(fixed={"tau2": 0, "phi": 5})
    smooth = cs.datasets.simulate_survey(
        100, phi=0.5, tau2=0, censoring=0, correlation="gaussian", rng=1
    )
    with pytest.warns(ConvergenceWarning, match="numerically singular"):
        cs.CensoredSpatialModel(
            smooth["value"], None, smooth[["x", "y"]], correlation="gaussian"
        ).fit()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="depth"), "missing covariate.*'depth'"),
        (lambda t: with_cell(t, "depth", np.nan), "'depth' is missing.*row 5"),
        (lambda t: with_cell(t, "soil", "peat"), "unseen category 'peat' in row 5"),
        (lambda t: t.assign(depth="deep"), "must hold numbers"),
        (lambda t: t.drop(columns="y"), "lack a coordinate"),
        (lambda t: t[:0], "no new sites"),
    ],
)
def test_bad_new_sites(survey_fit, survey, change, message):
    with pytest.raises(ValueError, match=message):
        survey_fit.get_prediction(change(survey))


def test_bad_new_arrays(survey):
    fit = cs.CensoredSpatialModel(survey["truth"], survey[["depth"]], survey[["x", "y"]]).fit()
    with pytest.raises(ValueError, match="Wrong dimension"):
        fit.get_prediction(np.zeros((2, 3)), exog=[1, 2])
    with pytest.raises(ValueError, match="give exog"):
        fit.get_prediction(np.zeros((2, 2)))


def test_dense_on_too_much_data_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    with pytest.raises(MemoryError, match=r"4,800 GB.*vecchia"):
        cs.CensoredSpatialModel(rng.random(200_000), None, rng.random((200_000, 2)), solver="dense")
