import os
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from surveys import monitoring

import censspatial as cs
from censspatial._cli import main

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Where third-party files are sought, in order. A name begins with one of these keys.
FOLDERS = {
    "data": [*filter(None, [os.environ.get("CENSSPATIAL_DATA")]), SHARED / "data"],
    "reference": [*filter(None, [os.environ.get("CENSSPATIAL_DATA")]), SHARED / "reference"],
    "cases": [SHARED / "cases"],
}


@pytest.fixture(scope="session")
def shared():
    """Find a third-party file, which is read in place. Only outside CI may it be absent."""

    def find(name):
        kind, file = name.split("/", 1)
        for folder in FOLDERS[kind]:
            if (path := Path(folder).expanduser().resolve() / file).exists():
                return path
        absent = pytest.fail if os.environ.get("CI") else pytest.skip
        absent(f"{file} is third-party, and is in neither CENSSPATIAL_DATA nor ../shared/{kind}")

    return find


@pytest.fixture(scope="session")
def missouri(shared):
    """Makes the paper's model of the dioxin data; keywords change it."""
    data = pd.read_csv(shared("data/missouri.csv"))
    data["x"] = data["xcoord"] / 100

    def make(formula="TCDD ~ 1", change=lambda table: table, **options):
        return cs.CensoredSpatialModel.from_formula(
            formula, change(data), ["x", "ycoord"], censored="cens", transform="log", **options
        )

    return make


@pytest.fixture(scope="session")
def missouri_fit(missouri):
    return missouri().fit(rng=0)


@pytest.fixture(scope="session")
def survey():
    """Sixty simulated log-normal results, a third of them non-detects, with two covariates."""
    table = cs.datasets.simulate_survey(60, phi=0.3, tau2=0.4, censoring=0.35, rng=1)
    rng = np.random.default_rng(4)
    return table.assign(
        value=np.exp(table["value"]),
        depth=rng.uniform(1, 9, 60),
        soil=rng.choice(["clay", "sand"], 60),
    )


@pytest.fixture(scope="session")
def survey_model(survey):
    def make(formula="value ~ 1", data=survey, **options):
        options = {"censored": "censored", "transform": "log"} | options
        return cs.CensoredSpatialModel.from_formula(formula, data, ["x", "y"], **options)

    return make


@pytest.fixture(scope="session")
def survey_fit(survey_model):
    return survey_model("value ~ depth + soil").fit(rng=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture(scope="session")
def wells():
    """Twelve simulated wells visited six times, a third of the results non-detects."""
    return monitoring(12, 6, "space + same(well) * along(date)", censoring=0.35, seed=3)


@pytest.fixture(scope="session")
def wells_model(wells):
    def make(
        covariance="space + same(well) * along(date)", formula="value ~ 1", data=wells, **more
    ):
        options = {"censored": "censored", "transform": "log", "coords": ["x", "y"]} | more
        return cs.CensoredSpatialModel.from_formula(formula, data, covariance=covariance, **options)

    return make


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, survey):
    """Runs a command in a folder that holds lab.csv; gives the exit code or message, and stdout."""
    monkeypatch.chdir(tmp_path)
    lead = np.where(survey["censored"], "<", "") + survey["value"].round(3).astype(str)
    columns = {
        "x": 1000 * survey["x"],
        "y": 1000 * survey["y"],
        "Lead": lead,
        "Well Depth": survey["depth"],
    }
    pd.DataFrame(
        columns | {"soil": survey["soil"], "flat": 1, "zinc": np.exp(survey["truth"])}
    ).to_csv("lab.csv", index=False)

    def run(command):
        monkeypatch.setattr(sys, "argv", ["censspatial", *shlex.split(command)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    return run


@pytest.fixture(scope="session")
def program():
    """Find another program. Only outside CI may it be absent."""

    def find(name):
        if not (path := shutil.which(name)):
            absent = pytest.fail if os.environ.get("CI") else pytest.skip
            absent(f"{name} is not installed")
        return path

    return find
