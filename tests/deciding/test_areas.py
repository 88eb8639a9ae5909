"""Averages, zones and new samples, against kriging written out in NumPy."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import censspatial as cs
from censspatial._decisions.mass import partial_expectation
from censspatial._decisions.sampling_design import _misclassification
from censspatial._decisions.zones import _CELLS
from censspatial._geography.cells import discretise, systematic_sample
from censspatial._transforms.names import as_transform

PARAMS = {"sigma2": 1.0, "phi": 30.0, "tau2": 0.3}
PARCEL = shapely.box(20, 30, 70, 60)
LEVEL = 2.0


def kernel(first, second):
    return PARAMS["sigma2"] * np.exp(-cdist(first, second) / PARAMS["phi"])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    xy = rng.random((50, 2)) * 100
    z = rng.multivariate_normal(np.full(50, 0.4), kernel(xy, xy) + PARAMS["tau2"] * np.eye(50))
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": np.exp(z)})


def fitted(data, fixed=PARAMS, formula="value ~ 1", coords=("x", "y"), **options):
    model = cs.CensoredSpatialModel.from_formula(formula, data, coords, transform="log", **options)
    return model.fit(fixed=fixed, rng=0)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


def kriged(data, points):
    """The field's mean and covariance, by ordinary kriging."""
    xy, z = data[["x", "y"]].to_numpy(), np.log(data["value"].to_numpy())
    inverse = np.linalg.inv(kernel(xy, xy) + PARAMS["tau2"] * np.eye(len(z)))
    weights, total = kernel(points, xy) @ inverse, inverse.sum()
    lever = 1 - weights.sum(axis=1)
    cov = kernel(points, points) - weights @ kernel(xy, points) + np.outer(lever, lever) / total
    return weights @ z + lever * (inverse @ z).sum() / total, cov


def lattice(box, columns, rows):
    left, bottom, right, top = box.bounds
    axes = np.linspace(left, right, 2 * columns + 1), np.linspace(bottom, top, 2 * rows + 1)
    return np.column_stack([each.ravel() for each in np.meshgrid(*(axis[1::2] for axis in axes))])


def assert_quantiles(found, draws, levels, n):
    """Each lies at its rank among independent draws, within the error of both."""
    for value, level in zip(found, levels, strict=True):
        error = np.sqrt(level * (1 - level) * (1 / n + 1 / len(draws)))
        assert (draws < value).mean() == pytest.approx(level, abs=4.5 * error)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_a_parcels_figures_match_direct_simulation(data, solver):
    row = fitted(data, solver=solver).assess(LEVEL, PARCEL, n=4000).iloc[0]
    mean, cov = kriged(data, lattice(PARCEL, 30, 18))
    total = cov.diagonal() + PARAMS["tau2"]
    assert (row["area"], row["share_surveyed"]) == pytest.approx((1500, 1))
    assert row["mean"] == pytest.approx(np.exp(mean + total / 2).mean(), rel=0.005)
    share = stats.norm.sf(np.log(LEVEL), mean, np.sqrt(total)).mean()
    assert row["share_above"] == pytest.approx(share, abs=4 * row["share_above_mc_se"] + 0.002)
    assert row["area_above"] == pytest.approx(1500 * row["share_above"])

    rng = np.random.default_rng(0)
    fields = rng.multivariate_normal(mean, cov, 4000, method="cholesky")
    means = np.exp(fields + PARAMS["tau2"] / 2).mean(axis=1)
    shares = stats.norm.sf(np.log(LEVEL), fields, np.sqrt(PARAMS["tau2"])).mean(axis=1)
    assert_quantiles(row[["mean_lower", "ucl95", "mean_upper"]], means, [0.025, 0.95, 0.975], 4000)
    assert_quantiles(row[["share_above_lower", "share_above_upper"]], shares, [0.025, 0.975], 4000)
    medians = np.median(fields + rng.normal(0, np.sqrt(PARAMS["tau2"]), fields.shape), axis=1)
    assert_quantiles([np.log(row["median"])], medians, [0.5], 1000)


def test_a_new_sites_offset_averages_out_like_the_nugget(data, fit):
    split = PARAMS | {"tau2": 0.05, "sigma2[site]": 0.25}
    offsets = fitted(data, split, covariance="space + site").assess(LEVEL, PARCEL, n=4000).iloc[0]
    plain = fit.assess(LEVEL, PARCEL, n=4000).iloc[0]
    assert offsets["mean"] == pytest.approx(plain["mean"])
    assert offsets["ucl95"] == pytest.approx(plain["ucl95"], abs=6 * plain["ucl95_mc_se"])


def test_uncertain_parameters_widen_a_censored_surveys_limit(survey_model):
    free = survey_model().fit(rng=0)
    known = survey_model().fit(fixed=free.params.drop("Intercept"), rng=0)
    wide, narrow = (each.assess(LEVEL, n=1000).iloc[0] for each in (free, known))
    assert wide["mean"] == pytest.approx(narrow["mean"], abs=4 * wide["mean_mc_se"])
    assert wide["ucl95"] - narrow["ucl95"] > np.hypot(wide["ucl95_mc_se"], narrow["ucl95_mc_se"])
    assert free.assess(LEVEL, n=200).equals(free.assess(LEVEL, n=200))


def test_the_surveyed_area_follows_the_samples(data):
    def area(table):
        return cs.CensoredSpatialModel(table["value"], None, table[["x", "y"]]).surveyed_area

    grid = pd.DataFrame(lattice(shapely.box(0, 0, 10, 10), 10, 10), columns=["x", "y"])
    assert area(grid.assign(value=1.0)).area == pytest.approx(100, rel=0.06)
    assert area(data.assign(x=data["x"] * 50)).area == pytest.approx(50 * area(data).area, rel=0.01)
    apart = area(pd.concat([data, data.add([0, 400, 0]), data.add([400, 0, 0])], ignore_index=True))
    assert shapely.contains_xy(apart, data["x"], data["y"]).all()
    assert not shapely.contains_xy(apart, 230, 230)
    assert area(data.assign(y=0.0)).area > 0


@given(st.floats(0.01, 300), st.floats(0, 180), st.integers(20, 500))
def test_cells_tile_any_region(fit, width, angle, number):
    region = shapely.affinity.rotate(shapely.box(0, 40, 100, 40 + width), angle)
    region = region.difference(shapely.Point(50, 40).buffer(9))
    cells = discretise(fit._spec, region, number)
    assert cells.areas.sum() == pytest.approx(region.area)
    assert shapely.distance(region, shapely.points(cells.points)).max() < 1e-3


@given(st.integers(0, 1000))
def test_thinned_cells_stand_for_a_small_hot_spot(seed):
    points = lattice(shapely.box(0, 0, 1, 1), 70, 70)
    hot = np.exp(-cdist(points, np.random.default_rng(seed).random((1, 2)))[:, 0] / 0.02)
    rows, weights = systematic_sample(points, np.ones(len(hot)), hot, 300)
    assert (len(rows) <= 301, weights.sum()) == (True, pytest.approx(len(hot)))
    assert weights @ hot[rows] == pytest.approx(hot.sum(), rel=0.1)


def test_regions_from_files_and_other_systems(data, tmp_path):
    utm = data.assign(x=data["x"] + 500_000, y=data["y"] + 4_000_000)
    shapes = [shapely.affinity.translate(PARCEL, 500_000 + dx, 4_000_000) for dx in (0, 15)]
    parcels = geopandas.GeoDataFrame({"Name": ["A", "B"]}, geometry=shapes, crs=32615)
    parcels.to_crs(4326).to_file(tmp_path / "parcels.geojson")
    placed = fitted(utm, crs="EPSG:32615")
    direct, converted = (
        placed.assess(LEVEL, each, n=200) for each in (parcels, tmp_path / "parcels.geojson")
    )
    assert (direct.index.tolist(), converted.index.tolist()) == ([0, 1], ["A", "B"])
    assert converted[["area", "mean"]].to_numpy() == pytest.approx(direct[["area", "mean"]], 0.005)
    with pytest.raises(ValueError, match="regions are in degrees"):
        fitted(utm).assess(LEVEL, parcels.to_crs(4326))
    with pytest.raises(ValueError, match="geographic system"):
        fitted(utm, crs=4326)


def test_an_area_in_degrees_is_in_square_kilometres_across_the_antimeridian(data):
    degrees = data.assign(x=(data["x"] / 100 + 179.5 + 180) % 360 - 180, y=data["y"] / 100 + 60)
    halves = shapely.box(179.7, 60.2, 180, 60.8) | shapely.box(-180, 60.2, -179.7, 60.8)
    row = fitted(degrees, lonlat=True).assess(LEVEL, halves, n=200).iloc[0]
    band = np.diff(np.sin(np.radians([60.2, 60.8])))[0]
    assert row["area"] == pytest.approx(6371**2 * np.radians(0.6) * band, rel=1e-4)
    assert row["n_samples"] == (data[["x", "y"]].sub(50).abs() < 30).all(axis=1).sum()


def test_doubtful_regions_get_a_message(fit):
    bow_tie = shapely.Polygon([(20, 20), (60, 60), (60, 20), (20, 60)])
    with pytest.warns(cs.DataWarning, match="Self-intersection.*repaired"):
        assert fit.assess(LEVEL, bow_tie, n=200)["area"].iloc[0] == pytest.approx(800)
    with pytest.warns(cs.DataWarning, match="no samples near most of region 'far'"):
        table = fit.assess(LEVEL, {"in": PARCEL, "far": shapely.box(300, 0, 350, 50)}, n=200)
    assert table["share_surveyed"].tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": shapely.Point(1, 1)}, "Point with no area"),
        ({"regions": [shapely.Polygon()]}, "has no polygon"),
        ({"regions": []}, "no regions"),
        ({"regions": 5}, "not int"),
        ({"regions": cs.datasets.demo_path()}, "has no polygons"),
        ({"threshold": 0}, "must be positive"),
        ({"threshold": [1, 2]}, "one number"),
        ({"hold": {"date": "2020-01-01"}}, "no covariate to hold"),
        ({"depths": (0, 2)}, "does not vary with depth"),
        ({"times": 3}, "does not vary with time"),
        ({"porosity": 25, "thickness": 1}, "from 0 to 1"),
        ({"porosity": 0.3}, "thickness"),
        ({"porosity": 0.3, "thickness": 1, "length_unit": "m"}, "mass per volume"),
    ],
)
def test_what_cannot_be_assessed_is_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.assess(**{"threshold": LEVEL} | options)


def test_a_volume_is_the_average_of_its_depths(data):
    holes = data.assign(Depth=np.arange(50) % 5 * 1.0)
    holes["value"] *= np.exp(-0.5 * holes["Depth"])
    fit = fitted(holes, formula="value ~ Depth")
    surface = fit.assess(LEVEL, PARCEL, n=200)
    assert surface.attrs["hold"] == {"Depth": 0}
    whole = fit.assess(LEVEL, PARCEL, depths=(0, 4), n=200).iloc[0]
    points = pd.DataFrame(lattice(PARCEL, 20, 12), columns=["x", "y"])
    slices = [fit.get_prediction(points.assign(Depth=d)) for d in np.arange(0.1, 4, 0.2)]
    assert whole["volume"] == pytest.approx(6000)
    assert whole["mean"] == pytest.approx(np.mean([each.data_mean for each in slices]), rel=0.01)
    share = np.mean([each.exceedance(LEVEL) for each in slices])
    assert whole["volume_above"] / 6000 == pytest.approx(share, abs=4 * whole["share_above_mc_se"])


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [("z", [0, -1, -2], 0), ("elevation", [50, 49, 48], 50), ("z", [0.5, 1, 2], 0.5)],
)
def test_the_shallowest_level_whichever_way_the_axis_points(data, name, values, expected):
    holes = pd.concat([data.assign(**{name: each}) for each in values], ignore_index=True)
    assert cs.CensoredSpatialModel.from_formula("value ~ 1", holes, ["x", "y", name]).held() == {
        name: expected
    }


@pytest.mark.parametrize("name", [None, "log", "boxcox:0.3"])
@pytest.mark.parametrize(("mean", "sd"), [(0.5, 1.5), (-2, 0.6), (4, 0.3)])
def test_the_plumes_part_of_a_mean_matches_quadrature(name, mean, sd):
    scale = as_transform(name, cs.Censored.exact([1.0]))
    level = float(scale.threshold(LEVEL))
    expected = integrate.quad(
        lambda z: scale.backward(np.array(z)) * stats.norm.pdf(z, mean, sd), level, mean + 12 * sd
    )[0]
    found = partial_expectation(scale, np.array([mean]), np.array([sd**2]), LEVEL)
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_mass_in_kilograms(data):
    samples = cs.read_samples(data.assign(units="mg/l"), value="value", coords=["x", "y"])
    fit = cs.CensoredSpatialModel.from_samples(samples, transform="log").fit(fixed=PARAMS)
    row = fit.assess(LEVEL, PARCEL, porosity=0.25, thickness=4, length_unit="ft", n=400).iloc[0]
    litres = 1500 * 4 * 0.25 * 28.316846592
    mean, cov = kriged(data, lattice(PARCEL, 30, 18))
    total = cov.diagonal() + PARAMS["tau2"]
    above = np.exp(mean + total / 2) * stats.norm.sf(np.log(LEVEL), mean + total, np.sqrt(total))
    assert row["mass_kg"] == pytest.approx(row["mean"] * litres / 1e6)
    assert row["mass_above_kg"] == pytest.approx(above.mean() * litres / 1e6, rel=0.01)
    assert row["mass_above_kg_lower"] < row["mass_above_kg"] < row["mass_above_kg_upper"]


@pytest.mark.parametrize(("level", "zone", "sign"), [(0.3, "above", 1), (9.0, "below", -1)])
def test_a_zone_holds_everywhere_at_once(data, fit, level, zone, sign):
    zones = fit.zones(level, 0.9, n=4000)
    assert zones["area"].sum() == pytest.approx(fit.model.surveyed_area.area)
    assert zones.loc[zone, "geometry"].area == pytest.approx(zones.loc[zone, "area"])
    points = discretise(fit._spec, fit.model.surveyed_area, _CELLS).points
    inside = shapely.contains_xy(zones.loc[zone, "geometry"], *points.T)
    fields = np.random.default_rng(1).multivariate_normal(
        *kriged(data, points[inside]), 4000, method="cholesky"
    )
    holds = (sign * (fields - np.log(level)) > 0).all(axis=1)
    assert inside.sum() > 30
    assert holds.mean() == pytest.approx(0.9, abs=6 * zones.loc[zone, "probability_mc_se"])


def test_the_chance_of_a_wrong_side_matches_the_bivariate_normal():
    both = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
    wrong = stats.norm.cdf(-0.7) + stats.norm.cdf(-0.7 / 0.6) - 2 * both.cdf([-0.7, -0.7 / 0.6])
    assert _misclassification(np.array(0.7), np.array(0.36)) == pytest.approx(wrong, abs=1e-4)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_new_samples_leave_the_area_that_they_promise(data, solver):
    plan = fitted(data, solver=solver).next_samples(4, LEVEL, boundary=PARCEL)
    cells, rng = lattice(PARCEL, 25, 15), np.random.default_rng(2)

    def wrong(places):
        """In simulated fields, after sampling there and kriging again."""
        mean, cov = kriged(data, np.vstack([places, cells]))
        draws = rng.multivariate_normal(np.zeros(len(mean)), cov, 4000, method="cholesky").T
        k = len(places)
        seen = draws[:k] + rng.normal(0, np.sqrt(PARAMS["tau2"]), (k, 4000))
        update = cov[k:, :k] @ np.linalg.solve(cov[:k, :k] + PARAMS["tau2"] * np.eye(k), seen)
        margin = mean[k:, None] - np.log(LEVEL)
        return 1500 * ((margin + update > 0) != (margin + draws[k:] > 0)).mean(axis=0)

    ours = wrong(plan[["x", "y"]].to_numpy())
    assert shapely.contains_xy(PARCEL, plan["x"], plan["y"]).all()
    assert plan["misclassified_area"].iloc[-1] == pytest.approx(
        ours.mean(), abs=4 * stats.sem(ours) + 3
    )
    assert ours.mean() < np.mean(
        [wrong(rng.uniform((20, 30), (70, 60), (4, 2))).mean() for _ in range(3)]
    )


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_a_sites_worth_is_what_kriging_without_it_changes(data, solver):
    twice = pd.concat([data, data[:10].assign(value=data["value"][:10] * 1.5)], ignore_index=True)
    spare = fitted(twice, solver=solver).spare_sites(LEVEL, boundary=PARCEL)
    cells = lattice(PARCEL, 25, 15)

    def chance(table):
        mean, cov = kriged(table, cells)
        return stats.norm.sf(np.log(LEVEL), mean, np.sqrt(cov.diagonal()))

    whole = chance(twice)
    expected = [1500 * np.abs(chance(twice[twice["x"] != x]) - whole).mean() for x in spare["x"]]
    assert spare["area_changed"].is_monotonic_increasing
    assert spare["n_samples"].sum() == 60
    assert spare["area_changed"].tolist() == pytest.approx(expected, rel=0.1, abs=1.5)
