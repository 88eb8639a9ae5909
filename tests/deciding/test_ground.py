"""Answers where the model is not the truth: a real spill, real ground, and ordinary files."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from pages import Page
from scipy.spatial.distance import cdist

import censspatial as cs


def spill_survey(seed):
    """Forty samples of a log-normal background, one of which hits a small spill; and the truth."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (40, 2))
    centre = places[np.hypot(*(places - 50).T).argmin()] + [2, 1]
    every = np.vstack([places, np.mgrid[2:98:25j, 2:98:25j].reshape(2, -1).T])
    root = np.linalg.cholesky(0.4 * np.exp(-cdist(every, every) / 25))
    background = 10 * np.exp(root @ rng.normal(size=len(every)))
    spill = 3000 * np.exp(-((places - centre) ** 2).sum(axis=1) / 12.5)
    values = (background[:40] + spill) * np.exp(rng.normal(0, 0.3, 40))
    true_mean = (background[40:].mean() + 3000 * np.pi * 12.5 / 100**2) * np.exp(0.3**2 / 2)
    table = pd.DataFrame(places, columns=["x", "y"]).assign(v=values.clip(5), nd=values < 5)
    return table, centre, true_mean


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_a_spill_that_one_sample_hits_counts(seed):
    table, centre, true_mean = spill_survey(seed)
    choice = cs.select(cs.read_samples(table, value="v", coords=["x", "y"], censored="nd"), rng=0)
    fit, site = choice.best, shapely.box(0, 0, 100, 100)
    assert (choice.table["noise"] == "normal").all()
    assert fit.assess(100, site, n=400)["ucl95"].iloc[0] > true_mean
    zones = fit.zones(100, boundary=site, n=400)
    assert not zones.loc["below", "geometry"].intersects(shapely.Point(centre))


def test_the_report_answers_with_and_without_a_lone_extreme(run):
    table, *_ = spill_survey(4)
    table.assign(ID=[f"S{k}" for k in range(40)]).rename(columns={"ID": "Sample ID"}).to_csv(
        "spill.csv", index=False
    )
    options = "--value v --censored nd --coords x y --threshold 100 --auto --seed 0 --json"
    code, out = run(f"fit spill.csv {options} --out out")
    top = table["v"].idxmax()
    assert (code, json.loads(out)["lone_extreme"]) == (0, [str(top + 2)])
    text = Page("out/report.html").text
    assert f"in S{top}. It is over four times any other" in text
    without = float(
        text.split("Without the lone highest result, the mean would be ")[1].split(",")[0]
    )
    assert without == pytest.approx(table["v"].drop(top).mean(), rel=0.25)
    for words in (
        "95% KM (t) UCL",
        "95% KM Chebyshev UCL",
        "missing a round hot spot",
        "It is assumed",
    ):
        assert words in text


@pytest.mark.parametrize(("column", "limit"), [("V", 150), ("U", 30)])
def test_the_clustered_walker_lake_sample_holds_the_true_mean(shared, column, limit):
    ground = pd.read_csv(shared("data/walker_lake.csv.gz"))
    sample = ground[ground["sample"] > 0]
    response = cs.Censored.left(sample[column].clip(limit), sample[column] < limit)
    fit = cs.CensoredSpatialModel(response, None, sample[["X", "Y"]], transform="ranks").fit(rng=0)
    row = fit.assess(500, shapely.box(0.5, 0.5, 260.5, 300.5), n=1000).iloc[0]
    assert row["mean_lower"] < ground[column].mean() < row["mean_upper"] < row["km_mean"]


def is_an_answer(folder):
    text = Page(f"{folder}/report.html").text
    return "UCL95, is" in text and "do not rely" not in text and "Try --" not in text


@pytest.mark.parametrize(("analyte", "threshold"), [("Lead", 200), ("Benzo(a)pyrene", 5)])
def test_the_brownfield_ends_in_an_answer(run, shared, analyte, threshold):
    columns = "--coords Easting Northing --depth 'Top (m)' --site Borehole"
    options = f"--value '{analyte} (mg/kg)' --threshold {threshold} --auto --seed 0 --json"
    code, out = run(f"fit {shared('cases/site/brownfield.csv')} {columns} {options} --out out")
    assert code == 0
    assert all(check["passed"] for check in json.loads(out)["checks"].values())
    assert is_an_answer("out")


@pytest.mark.parametrize("transform", ["log", "ranks"])
def test_duplicates_that_equal_their_parents_have_a_maximum_in_depth(shared, transform):
    columns = {"value": "Benzo(a)pyrene (mg/kg)", "coords": ["Easting", "Northing"]}
    samples = cs.read_samples(shared("cases/site/brownfield.csv"), **columns)
    options = {"covariance": "space + space * along(`Top (m)`)", "transform": transform}
    assert cs.CensoredSpatialModel.from_samples(samples, **options).fit(rng=0).converged


def test_a_mean_predicted_at_half_its_size_does_not_pass(shared):
    columns = {"value": "Lead (mg/kg)", "coords": ["Easting", "Northing"]}
    samples = cs.read_samples(shared("cases/site/brownfield.csv"), **columns)
    checks = (
        cs.CensoredSpatialModel.from_samples(samples, transform="boxcox:-0.1").fit(rng=0).check()
    )
    assert checks.held_out.table["data_mean"].mean() < 333 / 1.5
    assert checks.table.loc["mean", ["passed", "remedy"]].tolist() == [False, "--transform ranks"]


@pytest.mark.parametrize(
    ("file", "analyte"),
    [
        *(("gwsdat_results.csv", name) for name in ("Benzene", "Toluene", "Xylene")),
        ("ospar_water.txt", "CD"),
    ],
)
def test_an_agencys_file_ends_in_an_answer(shared, file, analyte):
    more = (
        {"sites": shared("data/gwsdat_wells.csv")}
        if "gwsdat" in file
        else {"where": {"matrx": "WT"}}
    )
    samples = cs.read_samples(shared(f"data/{file}"), analyte=analyte, **more)
    fit = cs.select(samples, rng=0).best
    checks, row = fit.check(), fit.assess(10, n=400).iloc[0]
    assert fit.converged
    assert "scale" not in checks.failed
    assert not checks.table["remedy"].any()
    assert 0 < row["mean_lower"] < row["ucl95"] < 2.5 * samples.response.upper.max()
