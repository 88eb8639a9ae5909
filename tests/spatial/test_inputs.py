"""What Python users hand over: points, formulas, labels and masks."""

import zipfile
from decimal import Decimal

import geopandas
import numpy as np
import pandas as pd
import pytest

import censspatial as cs

pytestmark = pytest.mark.filterwarnings("error::censspatial._messages.DataWarning")
FIXED = {"sigma2": 1, "phi": 300, "tau2": 0.3}


@pytest.fixture(scope="module")
def table(survey):
    """In metres of a UTM zone."""
    return survey.assign(x=500_000 + 1000 * survey["x"], y=5_000_000 + 1000 * survey["y"])


def as_points(table, *more, crs="EPSG:32633"):
    geometry = geopandas.points_from_xy(table["x"], table["y"], *more)
    return geopandas.GeoDataFrame(table, geometry=geometry, crs=crs)


def model(data, formula="value ~ 1", coords=("x", "y"), **options):
    options = {"censored": "censored", "transform": "log"} | options
    return cs.CensoredSpatialModel.from_formula(formula, data, coords, **options)


def fitted(*arguments, **options):
    return model(*arguments, **options).fit(fixed=FIXED, rng=0, tol=0.01)


def test_sites_in_degrees_for_a_model_in_metres(table):
    fit, degrees = fitted(table), as_points(table).to_crs(4326).geometry
    with pytest.raises(ValueError, match="in degrees, but the model's coordinates are not"):
        fit.get_prediction(degrees)
    with pytest.warns(cs.DataWarning, match=r"far outside the survey.*look like degrees"):
        fit.get_prediction({"x": degrees.x, "y": degrees.y})
    with pytest.warns(cs.DataWarning, match=r"far outside the survey.*order of the coordinates"):
        fit.get_prediction(table[["y", "x"]].to_numpy())


def test_stale_columns_do_not_override_the_geometry(table):
    points = as_points(table)
    stale = points.to_crs(4326).assign(x=table["x"] + 300, y=table["y"] - 200)
    samples = cs.read_samples(points.drop(columns=["x", "y"]), value="value", censored="censored")
    from_samples = cs.CensoredSpatialModel.from_samples(samples, "x", transform="log")
    for fit in (
        from_samples.fit(fixed=FIXED, rng=0),
        fitted(points, "value ~ x"),
        fitted(points, coords=None),
    ):
        assert np.allclose(fit.predict(stale), fit.predict(), atol=1e-6)
    with pytest.raises(ValueError, match="not where their geometry is"):
        fitted(table).get_prediction(points.assign(x=table["x"] + 300))


def test_a_points_z(table):
    holes = table.assign(
        x=table["x"].iloc[::3].repeat(3).values, y=table["y"].iloc[::3].repeat(3).values
    )
    with pytest.warns(cs.DataWarning, match="taken as a third coordinate"):
        fit = fitted(as_points(holes, holes["depth"]), coords=None)
    assert fit.model.coords[:, 2].tolist() == holes["depth"].tolist()
    assert np.allclose(fit.predict(as_points(holes, holes["depth"])[:2]), fit.predict()[:2])
    with pytest.warns(cs.DataWarning, match="Z was not used"):
        samples = cs.read_samples(
            as_points(table, table["depth"]), value="value", censored="censored"
        )
    assert samples.coords.shape[1] == 2


def test_a_geographic_frames_columns_are_degrees(table):
    frame = as_points(table).to_crs(4326)
    frame = frame.assign(x=frame.geometry.x, y=frame.geometry.y)
    assert model(frame).about.lonlat
    assert cs.read_samples(frame, value="value", censored="censored", coords=["x", "y"]).lonlat
    assert not model(as_points(table).to_crs(4326)).about.lonlat  # These columns are metres.
    with pytest.raises(ValueError, match="longitude first"):
        model(frame, coords=["y", "x"])


def test_a_caret_is_no_power(table):
    with pytest.raises(ValueError, match=r"\^ is not a power"):
        model(table.assign(n=np.arange(60)), "value ~ I(n^2)")


def test_integers_do_not_overflow(table):
    data = table.assign(N=table["y"].round().astype(int))
    fit = fitted(data, "value ~ I(N**3)")
    assert np.allclose(fit.model.exog[:, 1], data["N"].astype(float) ** 3)
    assert np.allclose(fit.predict(data[:3]), fit.predict()[:3])


def test_decimals_are_numbers(table):
    data = table.assign(depth=[Decimal(f"{each:.2f}") for each in table["depth"]])
    assert model(data, "value ~ depth").exog[:, 1].tolist() == table["depth"].round(2).tolist()


@pytest.mark.parametrize("name", ["Sum", "Diff", "C", "I", "log"])
def test_columns_named_like_the_formulas_own_words(table, name, tmp_path):
    fit = fitted(table.rename(columns={"depth": name}), f"value ~ {name}")
    assert fit.model.exog[:, 1].tolist() == table["depth"].tolist()
    fit.save(tmp_path / "model")
    assert cs.load(tmp_path / "model").predict().equals(fit.predict())


def test_a_name_cannot_be_both_column_and_function(table):
    with pytest.raises(ValueError, match="'C' as a column and as a function"):
        model(table.assign(C=table["depth"]), "value ~ C + C(soil)")
    assert model(table, "value ~ C(soil, Sum)").exog[:, 1].min() == -1


def test_an_unused_category(table):
    data = table.assign(soil=pd.Categorical(table["soil"], ["peat", "sand", "clay"]))
    fit = fitted(data, "value ~ soil")
    assert fit.model.param_names[:2] == ["Intercept", "soil[T.clay]"]
    assert np.allclose(fit.predict(data[:3]), fit.predict()[:3])


def test_series_go_by_their_labels_in_every_call(table):
    data = table.set_axis([f"s{k}" for k in range(60)])
    shuffled, right = data.sample(frac=1, random_state=0), model(data, "value ~ depth")
    response = cs.Censored.left(data["value"], shuffled["censored"])
    exog = shuffled.assign(Intercept=1.0)[["Intercept", "depth"]]
    for found in (
        model(data, "value ~ depth", censored=shuffled["censored"]),
        cs.CensoredSpatialModel(response, exog, shuffled[["x", "y"]]),
    ):
        assert found.endog.kind.tolist() == right.endog.kind.tolist()
        assert np.array_equal(found.coords, right.coords)
        assert np.array_equal(found.exog, right.exog)
    counted = data["censored"].reset_index(drop=True)
    assert model(data, censored=counted).endog.kind.tolist() == right.endog.kind.tolist()
    with pytest.raises(ValueError, match="other labels"):
        cs.Censored.left(data["value"], data["censored"].rename(str.upper))
    with pytest.warns(cs.DataWarning, match="matched by label"):
        cs.Censored.left(table["value"], table["censored"][::-1])


def test_a_masked_array_keeps_its_mask(table):
    hidden, xy = np.arange(60) < 5, table[["x", "y"]].to_numpy()
    values = np.ma.masked_array(np.where(hidden, -9999, table["value"]), hidden)
    assert cs.CensoredSpatialModel(values, None, xy).endog.counts["missing"] == 5
    assert (
        cs.Censored.left(values, np.ma.masked_array(table["censored"], hidden)).counts["missing"]
        == 5
    )
    with pytest.raises(ValueError, match="NaN or infinite in rows 0, 1"):
        cs.CensoredSpatialModel(table["value"], values, xy)
    with pytest.raises(ValueError, match="NaN or infinite in rows 0, 1"):
        cs.CensoredSpatialModel(table["value"], None, np.ma.column_stack([values, xy[:, 1]]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"censored": None}, "tied at the minimum"),
        (
            {"x": lambda t: 15 + t["x"] / 1e7, "y": lambda t: 45 + t["y"] / 1e7},
            {},
            "may be degrees",
        ),
        ({"Units": ["mg/l", "ug/l"] * 30}, {}, "several units"),
        (
            {"x": lambda t: t["x"] * (t.index > 0), "y": lambda t: t["y"] * (t.index > 0)},
            {},
            "row 0, far",
        ),
    ],
)
def test_a_formula_gets_the_readers_warnings(table, change, options, message):
    with pytest.warns(cs.DataWarning) as caught:
        found = model(table.assign(**change), **options)
    assert any(message in str(each.message) for each in caught)
    assert any(message in note for note in found._spec.origin.notes)


@pytest.mark.parametrize("odd", [None, np.nan, 7, ""])
def test_a_blank_or_numeric_id_in_a_text_index(table, odd, tmp_path):
    data = table.set_axis(pd.Index([odd, *(f"s{k}" for k in range(59))], dtype=object))
    fit = fitted(data, "value ~ depth")
    assert len(fit.imputed) == len(fit.cross_validate(3).table) == len(fit.influence()) == 60
    fit.save(tmp_path / "model")
    assert cs.load(tmp_path / "model").imputed.index[1] == "s0"
    with pytest.raises(ValueError, match="Too few sites"):
        model(data[:3]).fit()


def test_a_path_may_start_at_home(table, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fit = model(table).fit(checkpoint="~/checkpoint", tol=0.01, rng=0)
    fit.save("~/model")
    assert cs.load("~/model").params.equals(fit.params)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint", "model"]
    with pytest.raises(FileExistsError):
        fit.save("~/model")


def test_a_model_file_that_unpacks_to_far_too_much(table, tmp_path):
    fitted(table).save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("more.npy", bytes(40_000_000))
    with pytest.raises(ValueError, match="would unpack to 40 MB"):
        cs.load(tmp_path / "model")


@pytest.mark.parametrize("term", ["poly(x, 100000000)", "bs(x, df=10000*10000)", "cr(x, 10**9)"])
def test_a_vast_basis_is_refused_at_once(table, term):
    with pytest.raises(ValueError, match="limit of 500 columns"):
        model(table, f"value ~ {term}")


def test_other_limits(table, monkeypatch):
    with pytest.raises(ValueError, match=r"at most 2,000.*--solver dense"):
        model(table, n_neighbors=1_000_000)
    fit = fitted(table)
    monkeypatch.setattr("censspatial._machine.memory", lambda: 8e9)
    with pytest.raises(ValueError, match="9,000 by 9,000 cells would need about 40 GB"):
        fit.predict_grid(9000)
