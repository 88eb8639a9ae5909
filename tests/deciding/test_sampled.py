"""What the samples say with no model; and samples that were placed on suspicion."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pages import Page
from scipy import stats

import censspatial as cs
from censspatial._decisions.kaplan_meier import kaplan_meier

SITE = shapely.box(0, 0, 100, 100)
QUICK = {"phi": 10, "sigma2": 0.5, "tau2": 0.5}


def model(table, **options):
    return cs.CensoredSpatialModel.from_formula("v ~ 1", table, ["x", "y"], **options)


def lattice(size):
    centres = (np.arange(size) + 0.5) * 100 / size
    return pd.DataFrame(np.reshape(np.meshgrid(centres, centres), (2, -1)).T, columns=["x", "y"])


def test_with_no_non_detects_the_limits_are_students_and_chebyshevs():
    values = np.exp(np.random.default_rng(0).normal(0, 1, 25)).round(1)
    _, mean, by_t, by_chebyshev = kaplan_meier(cs.Censored.exact(values))
    assert mean == pytest.approx(values.mean())
    test = stats.ttest_1samp(values, 0, alternative="less")
    assert by_t == pytest.approx(test.confidence_interval(0.95).high)
    assert by_chebyshev == pytest.approx(mean + np.sqrt(19) * stats.sem(values))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 8), st.booleans()), min_size=1, max_size=20))
def test_the_mean_is_that_of_scipys_product_limit_on_flipped_results(rows):
    values, is_below = map(np.array, zip(*rows, (6, False), strict=True))
    flipped = stats.CensoredData.right_censored(10.0 - values, is_below)
    survival = stats.ecdf(flipped).sf
    restricted_mean = np.diff(survival.quantiles, prepend=0) @ [1, *survival.probabilities[:-1]]
    assert kaplan_meier(cs.Censored.left(values, is_below)).km_mean == pytest.approx(
        10 - restricted_mean
    )


def test_a_square_grid_misses_hot_spots_as_geometry_says():
    table = lattice(5).assign(v=np.exp(np.random.default_rng(0).normal(size=25)))
    row = model(table, transform="log").fit(fixed=QUICK).assess(2, SITE, n=200).iloc[0]
    # A disc of this radius about its centre covers 95% of a unit square.
    assert row["hot_spot_radius"] == pytest.approx(0.5991 * 20, rel=0.03)
    assert row["km_mean"] == pytest.approx(table["v"].mean())


@pytest.fixture(scope="module")
def clustered():
    """An even grid of background near 10, and as many samples near 100 in one corner."""
    rng = np.random.default_rng(0)
    corner = pd.DataFrame(rng.uniform(1, 9, (25, 2)), columns=["x", "y"])
    table = pd.concat([lattice(5).assign(aimed=""), corner.assign(aimed="Y")], ignore_index=True)
    return table.assign(v=np.where(table["aimed"] == "Y", 100, 10) * np.exp(rng.normal(0, 0.3, 50)))


def test_clustering_is_named_where_the_two_means_differ(clustered):
    table = model(clustered, transform="ranks").fit(rng=0).assess(50, SITE, n=400)
    assert table["km_mean"].iloc[0] > 2 * table["mean"].iloc[0]
    [note] = table.attrs["notes"]
    assert "clustered" in note


@pytest.mark.parametrize("transform", ["log", "ranks"])
def test_targeted_samples_do_not_raise_the_rest_of_the_ground(clustered, transform):
    scattered = clustered.assign(
        **dict(zip("xy", np.random.default_rng(1).uniform(0, 100, (2, 50)), strict=True))
    )
    fit = model(scattered, transform=transform, targeted="AIMED").fit(rng=0)
    table = fit.assess(50, SITE, n=400)
    background = scattered["v"][:25]
    assert table["mean_lower"].iloc[0] < background.mean() < table["mean_upper"].iloc[0]
    assert table["mean"].iloc[0] < 1.6 * background.mean()
    assert "targeted samples as typical" in table.attrs["notes"][0]
    assert fit.tvalues["targeted"] > 5
    own, new = fit.predict(), fit.predict(scattered)
    assert (own - new)[25:].min() > 1
    assert fit.model.about.targeted == "aimed"


@pytest.mark.parametrize(
    ("cells", "message"), [("maybe", "neither yes nor no"), (True, "every sample was targeted")]
)
def test_a_column_of_targets_is_checked(clustered, cells, message):
    with pytest.raises(ValueError, match=message):
        model(clustered.assign(aimed=cells), targeted="aimed")
    with pytest.raises(ValueError, match="In --targeted"):
        model(clustered, targeted="absent")
    assert "targeted" not in model(clustered.assign(aimed=0.0), targeted="aimed").param_names


def test_the_command_line_takes_targeted_samples_and_the_report_says_so(run, clustered):
    clustered.to_csv("aimed.csv", index=False)
    options = "--value v --coords x y --targeted aimed --auto --threshold 50 --seed 0"
    code, out = run(f"fit aimed.csv {options} --out out")
    assert code == 0
    assert "--transform ranks --targeted aimed" in out
    assert "The samples marked in aimed are taken" in Page("out/report.html").text
    code, out = run("assess out --threshold 50")
    assert code == 0
    assert "km_chebyshev_ucl95" in out
    assert "the Kaplan-Meier mean is much higher" in out
