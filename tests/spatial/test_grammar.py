"""What ``covariance=`` may say, and the errors that name what is wrong with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import censspatial as cs


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ("spcae", "no factor 'spcae'. Did you mean 'space'"),
        ("space + same(wel)", "no column 'wel'. Did you mean 'well'"),
        ("space(expo)", "no correlation 'expo'"),
        ("space +", "something is missing"),
        ("same(well", "has no partner"),
        ("(space + site) * along(date)", "sum of products"),
        ("space + nugget", "always there"),
        ("space * space", "same factor twice"),
        ("site(well)", "no arguments"),
        ("same(well, lab)", "one column"),
        ("along()", "takes a column"),
        ("__import__('os').getcwd()", "no factor"),
        ("space + along(well)", "row 0, column 'well'.*numbers or dates"),
        ("space + along(log(date))", "holds dates"),
        ("space + along(log(row))", r"log\(row\) is not finite in row 0"),
        ("space + same(one)", "one level"),
        ("space + along(one)", "no variation in one"),
        ("space + same(row)", "told apart from the nugget.*one row"),
        ("space + same(row) * along(date)", "told apart from the nugget"),
        ("site + same(well)", "'site' and 'same.well.' cannot be told apart"),
        ("same(well) * along(x)", "no variation in x within any of its groups"),
        ("space * site", "no variation in location"),
    ],
)
def test_bad_covariances(wells_model, wells, covariance, message):
    with pytest.raises(ValueError, match=message):
        wells_model(covariance, data=wells.assign(one=1, row=np.arange(72))).fit(rng=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": None}, "space needs coordinates"),
        ({"covariance": "site", "anisotropic": True}, "applies to a bare 'space'"),
        ({"covariance": "along(date)", "correlation": "matern"}, "applies to a bare 'space'"),
        ({"covariance": "same(well)", "formula": "value ~ well"}, "told apart from the trend"),
        ({"noise_by": "lba"}, "noise_by.*Did you mean 'lab'"),
        ({"noise_by": "one"}, "only one level"),
        ({"noise_by": "first"}, r"'True', there are too few measured values"),
        ({"dates": {"lab": "dmy"}}, "neither along nor the trend"),
        ({"dates": {"date": "dym"}}, "Did you mean"),
    ],
)
def test_bad_options(wells_model, wells, options, message):
    with pytest.raises(ValueError, match=message):
        wells_model(data=wells.assign(one=1, first=wells.index == 0), **options).fit(rng=0)


@pytest.mark.parametrize("column", ["well", "date", "lab"])
def test_a_gap_is_named_in_the_data_and_at_new_sites(wells_model, wells, column):
    holed = wells.assign(**{column: wells[column].mask(wells.index == 5)})
    with pytest.raises(ValueError, match=f"row 5, column '{column}'.*missing value"):
        wells_model(data=holed, noise_by="lab")
    fit = wells_model(noise_by="lab").fit(fixed=[0, 1, 200, 1, 2, 0.2, 0.2, 0.2])
    with pytest.raises(ValueError, match=f"row 5, column '{column}'.*missing value"):
        fit.get_prediction(holed)
    with pytest.raises(ValueError, match=f"no column '{column}'"):
        fit.get_prediction(wells.drop(columns=column))


def test_the_noise_of_an_unseen_laboratory_is_not_guessed(wells_model, wells):
    fit = wells_model("same(well)", noise_by="lab").fit(rng=0)
    with pytest.raises(ValueError, match="'lab' has an unseen category in row 0"):
        fit.get_prediction(wells[:1].assign(lab="Z"))


def test_a_site_term_needs_revisits_and_columns_need_a_table(survey):
    xy = survey[["x", "y"]]
    with pytest.raises(ValueError, match="'site' cannot be told apart from the nugget"):
        cs.CensoredSpatialModel(survey["truth"], None, xy, covariance="space + site").fit()
    with pytest.raises(ValueError, match="use from_formula"):
        cs.CensoredSpatialModel(survey["truth"], None, xy, covariance="same(well)")


def test_codes_too_long_for_a_float_are_refused(wells_model, wells):
    with pytest.raises(ValueError, match="lost its last digits"):
        wells_model(data=wells.assign(well=1e17 + np.arange(72) // 6))


def test_bare_space_follows_the_keywords(wells_model):
    params = [0, 1, 200, 0.3, 0.5, 40]
    by_keyword = wells_model("space", correlation="matern:2.5", anisotropic=True)
    assert by_keyword.loglike(params) == wells_model("space(matern:2.5, anisotropic)").loglike(
        params
    )


@given(st.text(st.characters(exclude_characters="`", exclude_categories=["Cs"]), min_size=1))
def test_any_column_can_be_named_in_backticks(name):
    data = pd.DataFrame({name: [1, 1, 2, 2], "the result": [1.0, 2, 4, 3]})
    model = cs.CensoredSpatialModel.from_formula(
        "`the result` ~ 1", data, covariance=f"same(`{name}`)"
    )
    assert model.about.labels == (name,)


PIECES = ["space", "site", "same", "along", "log", "well", "date", "matern:", *"()+*,` 2"]


@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_is_a_covariance_or_a_clear_error(wells_model, text):
    try:
        model = wells_model(text)
    except ValueError as error:
        assert "covariance" in str(error) or "column" in str(error)
    else:
        assert wells_model(model.about.covariance).param_names == model.param_names
