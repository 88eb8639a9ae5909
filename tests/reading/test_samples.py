"""Whole tables: filters, covariates, coordinates, warnings and the summary."""

import geopandas
import numpy as np
import pandas as pd
import pytest

from censspatial._messages import DataWarning
from censspatial._samples.reader import read_samples

pytestmark = pytest.mark.filterwarnings("error::censspatial._messages.DataWarning")


@pytest.fixture
def frame():
    steps = np.arange(12)
    return pd.DataFrame({"x": 100.0 * steps, "y": 300.0 * (steps % 4), "v": 1.0 + steps * 5 % 12})


def read(frame, **options):
    return read_samples(frame, **{"value": "v", "coords": ["x", "y"]} | options)


def assert_warns(frame, message, **options):
    with pytest.warns(DataWarning, match=message) as caught:
        samples = read(frame, **options)
    assert str(caught[0].message) in samples.notes


@pytest.mark.parametrize(
    ("name", "options", "counts"),
    [
        (
            "bangladesh_wells",
            {"value": "As", "coords": ["LONG_DEG", "LAT_DEG"], "lonlat": True},
            [2429, 1105, 0, 0, 0],
        ),
        (
            "us_groundwater_pce",
            {"value": "result_va", "censored": "left_censored", "limit": "detection_level"}
            | {"coords": ["lon", "lat"], "lonlat": True},
            [3971, 20730, 0, 0, 0],
        ),
        (
            "missouri",
            {"value": "TCDD", "censored": "cens", "coords": ["xcoord", "ycoord"]},
            [72, 55, 0, 0, 0],
        ),
        (
            "depth",
            {"value": "depth", "censored": "cc", "lower": "LI", "upper": "LS"}
            | {"coords": ["coord x", "coord y"]},
            [69, 9, 22, 0, 0],
        ),
    ],
)
def test_published_files(shared, name, options, counts):
    samples = read_samples(shared(f"data/{name}.csv"), **options)
    assert list(samples.counts.values()) == counts
    assert not samples.left_out


def test_long_format_needs_a_filter(frame):
    long = frame.assign(Analyte=["As", "Fe"] * 6, Units=["µg/L", "mg/L", "ug/l", "mg/L"] * 3)
    assert_warns(long.drop(columns="Analyte"), r"units are not constant.*--where")
    assert_warns(long.drop(columns="Units"), "several analytes")
    samples = read(long.assign(v=["1.5", "junk", "<1", "junk"] * 3), where={"analyte": "as"})
    assert (len(samples.data), samples.units, samples.left_out) == (6, "ug/l", {})
    assert "passed over 6" in samples.notes[0]
    with pytest.raises(ValueError, match=r"--where.*Did you mean 'As'"):
        read(long, where={"Analyte": "Ars"})


def test_copied_results(frame):
    frame.loc[3:8, "v"] = 7.25
    assert_warns(frame, "6 neighbouring rows, 3 to 8")
    assert read(frame.assign(c=frame.v == 7.25), censored="c").notes == []


def test_ties_at_the_minimum(frame):
    frame.loc[::2, "v"] = 0.25
    assert_warns(frame, "6 of 12 values are tied at the minimum")


def test_degrees(frame):
    degrees = frame.assign(x=40 + frame.x / 1e3, y=-100 + frame.y / 1e3)
    assert_warns(degrees, "may be degrees")
    assert_warns(degrees.assign(y=8.5), "latitude first", lonlat=True)
    with pytest.raises(ValueError, match=r"row 0, column 'y'.*beyond 90"):
        read(degrees, lonlat=True)
    with pytest.raises(ValueError, match="wrong order"):
        read(frame.assign(Lat=23.5, Long=88.5), coords=["lat", "long"], lonlat=True)
    assert read(degrees, coords=["y", "x"], lonlat=True).lonlat


def test_scaling_leaves_the_table_alone(frame):
    samples = read(frame, coord_scale=[0.01, 1])
    assert (samples.coords[1].tolist(), samples.data.x[1]) == ([1, 300], 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coord_scale": [1]}, "one positive factor"),
        ({"coord_scale": [1, 0]}, "one positive factor"),
        ({"coord_scale": [1, 1], "lonlat": True}, "cannot be scaled"),
        ({"coords": ["x"], "lonlat": True}, "two coordinates"),
        ({"coords": ["x", "X"]}, "twice"),
        ({"coords": None}, "--coords"),
        ({"value": None}, "--value"),
        ({"side": "up"}, "--side"),
        ({"decimal": ";"}, "--decimal"),
    ],
)
def test_options_that_cannot_hold(frame, options, message):
    with pytest.raises(ValueError, match=message):
        read(frame, **options)


def test_covariates(frame):
    table = frame.assign(Depth=["", *"123456789", "-9999", "1,5"], State=["NM", "TX"] * 6)
    before = table.copy()
    samples = read(table, covariates=["state", "depth"], missing=[-9999, 0])
    assert samples.covariates == ("State", "Depth")
    assert samples.data.loc[[2, 11], ["State", "Depth"]].values.tolist() == [["NM", 2], ["TX", 1.5]]
    assert samples.left_out == dict.fromkeys([0, 10], "has no value in column 'Depth'")
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("stray", ["1O", "<2", "-9999"])
def test_a_stray_cell_does_not_make_numbers_categories(frame, stray):
    with pytest.raises(ValueError, match=f"row 11, column 'z': '{stray}'"):
        read(frame.assign(z=["1"] * 11 + [stray]), covariates=["z"])


def test_categories_that_differ_only_in_case(frame):
    assert_warns(frame.assign(soil=["Clay", "clay"] * 6), "two categories", covariates=["soil"])


@pytest.mark.parametrize(("crs", "lonlat"), [("EPSG:4326", True), ("EPSG:32633", False)])
def test_points_of_a_geodataframe(crs, lonlat):
    points = geopandas.GeoSeries.from_wkt(["POINT (10 50)", None, "POINT (11 51)"], crs=crs)
    samples = read(geopandas.GeoDataFrame({"v": ["<1", "2", "3"]}, geometry=points), coords=None)
    assert samples.coords.tolist() == [[10, 50], [11, 51]]
    assert (samples.lonlat, samples.crs, list(samples.left_out)) == (lonlat, crs, [1])


def test_other_geometries_are_refused():
    lines = geopandas.GeoSeries.from_wkt(["LINESTRING (0 0, 1 1)"])
    with pytest.raises(ValueError, match="'LineString' is not a point"):
        read(geopandas.GeoDataFrame({"v": [1]}, geometry=lines), coords=None)


def test_summary():
    table = pd.DataFrame({"x": [0, 0, 500, None, 9], "y": 0, "v": ["<1", "2", ">9", "4", "NA"]})
    text = read(table).summary()
    for part in (
        "1 below a limit",
        "1 missing",
        "Limits, left: <1 (n = 1)",
        "Limits, right: >9 (n = 1)",
        "3 distinct, 1 repeated, which needs a nugget (rows 0, 1)",
        "row 3: has no coordinate in column 'x'",
    ):
        assert part in text
