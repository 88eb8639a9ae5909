"""GIS files in and out. GDAL's own programs say where each one lies."""

import json
import subprocess

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely

import censspatial as cs

ALBERS = "+proj=aea +lat_1=29.5 +lat_2=45.5 +lat_0=37.123 +lon_0=-96.321 +datum=NAD83 +units=m"
EAST, NORTH = 500_000, 4_000_000
EDGE = shapely.Point(EAST + 500, NORTH + 500).buffer(400)
KNOWN = {"sigma2": 1, "phi": 300, "tau2": 0.4}


@pytest.fixture
def gdal(program):
    def ask(name, *arguments):
        return subprocess.run(
            [program(name), *map(str, arguments)], capture_output=True, text=True, check=True
        ).stdout

    return ask


@pytest.fixture
def placed(run, survey):
    """Saves a model of the survey in a coordinate system, beside a boundary in another."""

    def save(crs):
        points = geopandas.points_from_xy(EAST + 1000 * survey["x"], NORTH + 1000 * survey["y"])
        table = geopandas.GeoDataFrame(survey[["value", "censored"]], geometry=points, crs=crs)
        model = cs.CensoredSpatialModel.from_formula(
            "value ~ 1", table, censored="censored", transform="log"
        )
        fit = model.fit(fixed=KNOWN, rng=0)
        fit.save("model")
        edge = geopandas.GeoDataFrame({"name": ["Yard"]}, geometry=[EDGE], crs=crs)
        (edge.to_crs(4326) if crs else edge).to_file("edge.gpkg")
        return fit

    return save


@pytest.mark.parametrize("crs", ["EPSG:32615", ALBERS])
def test_every_file_opens_in_the_right_place(run, placed, gdal, crs):
    fit = placed(crs)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    grid = "predict model --cell-size 20 --boundary edge.gpkg --threshold 2"
    assert run(f"{grid} --bands prob_above_2,data_median --out map.tif")[0] == 0
    info = json.loads(gdal("gdalinfo", "-json", "map.tif"))
    assert [band["description"] for band in info["bands"]] == ["prob_above_2", "data_median"]
    assert (info["geoTransform"][1], info["geoTransform"][5]) == pytest.approx((20, -20))
    assert info["bands"][0]["noDataValue"] == "NaN"

    def value_at(x, y):
        place = to_degrees(EAST + x, NORTH + y)
        return float(gdal("gdallocationinfo", "-valonly", "-b", 1, "-wgs84", "map.tif", *place))

    expected = fit.get_prediction([[EAST + 310, NORTH + 650]]).exceedance(2)[0]
    assert value_at(310, 650) == pytest.approx(expected, abs=1e-5)
    assert np.isnan(value_at(130, 130))

    area = "model --threshold 2 --boundary edge.gpkg"
    commands = [
        grid,
        "assess model --threshold 2 --regions edge.gpkg",
        f"zones {area}",
        f"next-samples {area} -k 2",
    ]
    edge = shapely.transform(EDGE.buffer(1), lambda xy: np.column_stack(to_degrees(*xy.T)))
    for k, command in enumerate(commands):
        for path in (f"{k}.gpkg", f"{k}.geojson"):
            assert run(f"{command} --out {path}")[0] == 0
            layer = ["above"] if path == "0.gpkg" else []
            text = gdal(
                "ogr2ogr", "-f", "GeoJSON", "-t_srs", "EPSG:4326", "/vsistdout/", path, *layer
            )
            shapes = [
                shapely.geometry.shape(each["geometry"]) for each in json.loads(text)["features"]
            ]
            assert edge.buffer(2e-4).contains(shapely.GeometryCollection(shapes).convex_hull)
    assert geopandas.read_file("1.gpkg")["region"].tolist() == ["Yard"]


def test_contours_run_where_the_prediction_is_at_the_threshold(run, placed):
    fit = placed("EPSG:32615")
    assert run("predict model --cell-size 8 --threshold 2 --out map.gpkg")[0] == 0
    points = geopandas.read_file("map.gpkg", layer="contours").get_coordinates().to_numpy()
    assert fit.get_prediction(points).exceedance(2) == pytest.approx(0.5, abs=0.03)
    above = geopandas.read_file("map.gpkg", layer="above").set_index("chance_at_least")
    inside = above.loc[0.5, "geometry"].point_on_surface()
    assert fit.get_prediction([inside.coords[0]]).exceedance(2) > 0.5


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_sites_own_grid_is_never_passed_off_as_degrees(run, placed, gdal):
    placed(None)
    for path in ("yard.geojson", "yard.gpkg"):
        assert "local one" in run(f"assess model --threshold 2 --regions edge.gpkg --out {path}")[1]
        info = gdal("ogrinfo", "-so", "-al", path)
        assert ("ENGCRS" in info, "(500100.0" in info) == (True, True)
    assert "geographic system" in run("predict model --grid 5 --crs EPSG:4326 --out map.tif")[0]
    assert "no band 'maen'" in run("predict model --grid 5 --bands maen --out map.tif")[0]


def test_cells_far_from_the_samples_are_no_data(run, survey_model, survey):
    shifts = (0, 0), (5, 0), (5, 5)
    clusters = [survey.assign(x=survey["x"] + dx, y=survey["y"] + dy) for dx, dy in shifts]
    far = pd.concat(clusters, ignore_index=True)
    survey_model(data=far).fit(fixed=KNOWN | {"phi": 0.3}, rng=0).save("model")
    assert run("predict model --cell-size 0.1 --out map.tif")[0] == 0
    with rasterio.open("map.tif") as raster:
        near, gap = (value[0] for value in raster.sample([(0.5, 0.5), (3.2, 2.5)]))
    assert (np.isfinite(near), np.isnan(gap)) == (True, True)


def test_a_covariate_comes_from_a_raster_in_another_system(run, survey):
    def height(x, y):
        return (x - EAST) / 200 + (y - NORTH) / 500

    to_utm = pyproj.Transformer.from_crs(4326, 32615, always_xy=True)
    west, north = to_utm.transform(EAST - 300, NORTH + 1300, direction="INVERSE")
    corner = rasterio.Affine(4e-5, 0, west, 0, -4e-5, north)
    across, down = 4e-5 * (np.indices((400, 450))[::-1] + 0.5)
    pixels = height(*to_utm.transform(west + across, north - down))
    pixels[:, 345:] = -9999  # east of all the samples
    shape = {"width": 450, "height": 400, "count": 1, "dtype": "float64"}
    with rasterio.open("dem.tif", "w", crs=4326, transform=corner, nodata=-9999, **shape) as dem:
        dem.write(pixels, 1)
    table = pd.read_csv("lab.csv").query("x < 920")
    table = table.assign(x=table["x"] + EAST, y=table["y"] + NORTH)
    table.to_csv("lab.csv", index=False)

    command = "fit lab.csv --value lead --coords x y --log --trend height --raster height=dem.tif"
    assert "covers none" in run(command)[0]
    assert (
        run(f"{command} --crs EPSG:32615 --fix phi=300 --fix sigma2=1 --fix tau2=0.4 --out out")[0]
        == 0
    )
    fit = cs.load("out/model.censspatial")
    assert fit.model.exog[:, 1] == pytest.approx(height(table["x"], table["y"]), abs=0.02)
    assert run("predict out --cell-size 50 --raster height=dem.tif --out map.csv")[0] == 0
    cells = pd.read_csv("map.csv")
    expected = fit.predict(cells[["x", "y"]].assign(height=height(cells["x"], cells["y"])))
    assert cells["mean"].tolist() == pytest.approx(expected.tolist(), abs=0.01)
    assert run("predict out --at lab.csv --raster height=dem.tif --out at.csv")[0] == 0
    astride = shapely.box(EAST + 642, NORTH + 200, EAST + 1042, NORTH + 800)
    with pytest.warns(cs.DataWarning, match="no values in 2.% of region"):
        found = fit.assess(2, astride, hold={"height": cs.Raster("dem.tif")}, n=200)
    assert found["area"].iloc[0] == pytest.approx(300 * 600, rel=0.05)
