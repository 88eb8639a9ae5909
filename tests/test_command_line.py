"""The commands, as a user types them."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
from pages import Page

import censspatial as cs
from censspatial._requests.commands import FitRequest
from censspatial._requests.declaration import from_option_values, option_values
from censspatial._requests.dispatch import carry_out
from censspatial._requests.options import LabFileOptions, ModelOptions
from censspatial._requests.output import Output

COLUMNS = "--value lead --coords x y"


@pytest.mark.parametrize(
    ("name", "columns", "counts"),
    [
        ("bangladesh_wells.csv", "--value As --coords LONG_DEG LAT_DEG --lonlat", (2429, 1105)),
        (
            "us_groundwater_pce.csv",
            "--value result_va --censored left_censored --limit detection_level "
            "--coords lon lat --lonlat",
            (3971, 20730),
        ),
    ],
)
def test_inspect_counts_the_public_files(run, shared, name, columns, counts):
    code, out = run(f"inspect {shared(f'data/{name}')} {columns} --json")
    assert (code, json.loads(out)["n_exact"], json.loads(out)["n_left"]) == (0, *counts)


@pytest.mark.parametrize(
    ("name", "columns", "llf", "phi"),
    [
        (
            "missouri.csv",
            "--value TCDD --censored cens --coords xcoord ycoord --coord-scale 0.01 1 --log",
            -143.1156,
            15.06,
        ),
        (
            "depth.csv",
            "--value depth --censored cc --lower LI --upper LS --coords 'coord x' 'coord y'",
            -173.348,
            0.888,
        ),
    ],
)
def test_untouched_files_match_the_references(run, shared, name, columns, llf, phi):
    found = json.loads(run(f"fit {shared(f'data/{name}')} {columns} --seed 0 --json")[1])
    assert found["converged"]
    assert (found["llf"], found["params"]["phi"]) == (
        pytest.approx(llf, abs=0.007),
        pytest.approx(phi, rel=0.04),
    )
    assert {"n_right", "n_interval", "n_missing", "notes", "bse", "llf_se", "aic", "bic"} <= set(
        found
    )


def test_fit_then_predict(run):
    code, out = run(f"fit lab.csv {COLUMNS} --log --trend '`well depth` + SOIL' --out results")
    assert code == 0
    assert out.startswith(run(f"inspect {COLUMNS} lab.csv")[1])
    fit = cs.load("results/model.censspatial")
    assert f"--seed {fit.seed}" in Path("results/report.html").read_text()
    assert pd.read_csv("results/estimates.csv")["estimate"].tolist() == pytest.approx(
        fit.params.tolist()
    )
    assert pd.read_csv("results/imputed.csv")["kind"].eq("left").sum() == 21
    assert "already exists" in run(f"fit lab.csv {COLUMNS} --out results")[0]

    Path("sites.csv").write_text("id;X;Y;well depth;soil\n007;100,5;200;3;sand\n")
    assert run("predict results --at sites.csv --threshold 2 --out at.csv")[0] == 0
    site = {"x": [100.5], "y": [200], "Well Depth": [3], "soil": ["sand"]}
    expected = fit.get_prediction(site, parameter_uncertainty="all")
    assert pd.read_csv("at.csv", dtype={"id": str}).loc[0, ["id", "prob_above_2"]].tolist() == [
        "007",
        pytest.approx(expected.exceedance(2)[0]),
    ]
    assert run("predict results --at sites.csv --parameter-uncertainty trend --out b.csv")[0] == 0
    assert pd.read_csv("b.csv")["obs_se"][0] == pytest.approx(fit.get_prediction(site).se_obs[0])
    assert "'trend'" in run("predict results --grid 5 --parameter-uncertainty trnd --out c.csv")[0]

    assert "--hold" in run("predict results --grid 8 --out map.csv")[0]
    grid = "predict results/model.censspatial --grid 8 --hold soil=clay --hold 'well depth=3'"
    assert run(f"{grid} --out map.csv")[0] == run(f"{grid} --crs EPSG:32615 --out map.tif")[0] == 0
    cells = pd.read_csv("map.csv")
    with rasterio.open("map.tif") as raster:
        assert (raster.crs.to_epsg(), raster.descriptions[0]) == (32615, "mean")
        assert np.allclose(
            [value[0] for value in raster.sample(cells[["x", "y"]].to_numpy())],
            cells["mean"],
            atol=1e-6,
        )
    assert "already exists" in run(f"{grid} --out map.csv")[0]
    assert "not a coordinate system" in run(f"{grid} --crs nowhere --out other.tif")[0]
    assert "local one" in run(f"{grid} --out other.tif")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit lab.csv --value laed --coords x y", "Did you mean 'Lead'"),
        ("fit lab.csv --value soil --coords x y", "row 2"),
        (f"fit absent.csv {COLUMNS}", "absent.csv"),
        (f"fit lab.csv {COLUMNS} --method best", "no method"),
        (f"fit lab.csv {COLUMNS} --where soil", "NAME=VALUE"),
        (f"fit lab.csv {COLUMNS} --fix tau2=none", "must be a number"),
        (f"fit lab.csv {COLUMNS} --trend 'I(open(soil))'", "not among those"),
        (f"fit lab.csv {COLUMNS} --log --threshold -1", "positive"),
        (f"fit lab.csv {COLUMNS} --out lab.csv/results", "needs a folder"),
        (f"fit lab.csv {COLUMNS} --value zinc --censored flat", "once for each"),
        ("predict lab.csv --grid 5 --out map.csv", "not a censspatial model"),
        ("predict lab.csv --out map.csv", "either --at"),
    ],
)
def test_user_errors_exit_with_a_message(run, command, message):
    assert message in run(command)[0]


def test_one_failed_analyte_spares_the_others(run):
    code, out = run(
        f"fit lab.csv {COLUMNS} --value flat --value zinc --log --seed 1 --json --out many"
    )
    assert "flat: The response is constant" in code
    assert list(json.loads(out)["analytes"]) == ["lead", "zinc"]
    assert sorted(path.parent.name for path in Path("many").glob("*/report.html")) == [
        "lead",
        "zinc",
    ]


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_no_convergence_has_its_own_exit_code(run):
    code, out = run(f"fit lab.csv {COLUMNS} --log --method saem --max-iter 2 --json")
    assert (code, json.loads(out)["converged"]) == (3, False)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_users_text_stays_text(run, solver):
    name = "<script>$\\bad{$</script>"
    table = pd.read_csv("lab.csv").rename(columns={"Lead": name, "soil": "=1+1"})
    table.replace({"clay": "=1+1", "sand": "<script>"}).to_csv("lab.csv", index=False)
    assert (
        run(
            f"fit lab.csv --value '{name}' --coords x y "
            f"--trend '`=1+1`' --log --solver {solver} --out out"
        )[0]
        == 0
    )
    page = Page("out/report.html")
    assert "script" not in page.tags
    assert name in page.text
    assert len(page.sources) == 7
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert run("predict out --at lab.csv --out out/at.csv")[0] == 0
    for written in ("estimates", "imputed", "at"):
        cells = (
            pd.read_csv(f"out/{written}.csv", header=None, dtype=str).fillna("").to_numpy().ravel()
        )
        assert any(cell.startswith("'=1+1") for cell in cells)
        assert not any(cell.startswith("=") for cell in cells)


def test_the_demo_ends_with_a_report_and_replaces_nothing(run):
    Path("censspatial-demo").mkdir()
    Path("censspatial-demo/report.html").write_text("mine")
    code, out = run("demo")
    assert (code, Path("censspatial-demo/report.html").read_text()) == (0, "mine")
    assert out.strip().endswith("report.html")
    assert "simulated" in Page("censspatial-demo-2/report.html").text


def test_dioxin_prints_our_fits_beside_the_published(run, shared, monkeypatch):
    monkeypatch.setenv("CENSSPATIAL_DATA", str(shared("data/missouri.csv").parent))
    code, out = run("dioxin --out paper")
    table = pd.read_csv("paper/table.csv").groupby("source")
    assert (code, len(list(Path("paper").glob("*.png")))) == (0, 3)
    assert "-143.840" in out
    assert table.size().to_dict() == {"ours": 7, "published": 8}
    assert np.allclose(table.get_group("ours")["llf"], -143.1156, atol=0.05)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_fit_and_leaves_nothing(run, tmp_path):
    command = f"fit lab.csv {COLUMNS} --log --method saem --max-iter 10000000"
    command += " --checkpoint saved --out out"
    with subprocess.Popen(
        [sys.executable, "-m", "censspatial", *command.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not Path("saved").exists():
            time.sleep(0.05)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        try:
            assert process.communicate(timeout=60)[1].strip() == "Interrupted."
        finally:
            process.kill()
    assert process.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lab.csv", "saved"]


def test_a_request_is_carried_out_with_no_command_line(run, capsys):
    reading = LabFileOptions(file=Path("lab.csv"), value=["lead"], coords=["x", "y"])
    request = FitRequest(reading=reading, model=ModelOptions(log=True), seed=0, json=True)
    output = Mock(Output)
    assert carry_out(request, output, words=[])
    assert capsys.readouterr().out == ""
    printed = run(f"fit lab.csv {COLUMNS} --log --seed 0 --json")[1]
    assert output.json.call_args.args[0]["params"] == json.loads(printed)["params"]
    assert from_option_values(FitRequest, option_values(request)) == request


def test_help_loads_no_numerical_library():
    printed = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "censspatial", "--help"],
        capture_output=True,
        text=True,
    )
    assert "predict" in printed.stdout
    assert "numpy" not in printed.stderr


@pytest.fixture
def visits(run, wells):
    """Adds visits.csv, whose dates could be read either way, and gives the command that fits it."""
    lead = np.where(wells["censored"], "<", "") + wells["value"].round(3).astype(str)
    table = wells[["x", "y", "lab"]].assign(
        Lead=lead, Well="0" + wells["well"].str[3:], Sampled=wells["date"].dt.strftime("02/%m/%Y")
    )
    table.to_csv("visits.csv", index=False)
    return f"fit visits.csv {COLUMNS} --covariance 'space + same(well) * along(sampled)' --seed 0"


def test_wells_and_dates_from_the_file_to_the_map(run, visits):
    assert "--dates Sampled=dmy" in run(visits)[0]
    options = "--dates sampled=dmy --transform boxcox --noise-by lab --trend sampled"
    code, out = run(f"{visits} {options} --hold sampled=2021-05-06 --out out --json")
    fit, found = cs.load("out/model.censspatial"), json.loads(out)
    assert (code, found["transform"], found["llf_data"]) == (0, "boxcox", fit.llf_data)
    assert found["covariance"] == "space + same(well) * along(sampled)"
    text = Page("out/report.html").text
    for phrase in (
        "Sampled = 2021-05-06",
        "a new Well",
        "each year",
        "each with all of its samples",
    ):
        assert phrase in text

    Path("sites.csv").write_text("x,y,well,sampled,lab\n5,5,01,03/04/2022,A\n5,5,99,2022-04-03,A\n")
    assert run("predict out --at sites.csv --out at.csv")[0] == 0
    sites = {"x": 5, "y": 5, "Well": ["01", "new"], "Sampled": "2022-04-03", "lab": "A"}
    expected = fit.get_prediction(sites, parameter_uncertainty="all").se_obs
    assert pd.read_csv("at.csv")["obs_se"].tolist() == pytest.approx(expected)
    assert expected[0] < expected[1]
    assert run("predict out --grid 3 --hold sampled=2022-04-03 --hold lab=A --out map.csv")[0] == 0
    assert pd.read_csv("map.csv")["Sampled"].tolist() == ["2022-04-03"] * 9


def test_a_mixed_model_needs_no_coordinates(run, visits):
    command = "fit visits.csv --value lead --log"
    assert "--coords" in run(command)[0]
    assert run(f"{command} --covariance 'same(well)' --out out")[0] == 0
    assert run("predict out --at visits.csv --out at.csv")[0] == 0
    assert pd.read_csv("at.csv")["mean"].nunique() == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--log --transform boxcox", "contradicts"),
        ("--hold sampled=2020-01-01", "needs --out"),
        ("--hold smapled=2020-01-01 --out out", "Did you mean 'Sampled'"),
        ("--hold sampled=soon --out out", "not a date"),
    ],
)
def test_mistakes_are_refused_before_the_fit(run, visits, options, message):
    code, out = run(f"{visits} --dates sampled=dmy {options}")
    assert message in code
    assert "Log-likelihood" not in out


def test_a_gap_in_a_column_of_the_covariance_is_an_error(run, visits):
    table = pd.read_csv("visits.csv", dtype=str)
    table.assign(Well=table["Well"].mask(table.index == 3)).to_csv("visits.csv", index=False)
    assert "row 5, column 'Well'" in run(f"{visits} --dates sampled=dmy")[0]


def test_sheets_of_repeat_visits_and_dates(run, request):
    sheets = request.config.rootpath / "tests" / "fixtures" / "sheets"
    columns = "--value Result --coords X Y --log --seed 0 --json"
    repeats = f"fit {sheets / '08_repeat_visits.csv'} {columns}"
    assert "'site' term may be needed" in json.loads(run(repeats)[1])["notes"][-1]
    assert json.loads(run(f"{repeats} --covariance 'space + site'")[1])["params"]["phi"] > 300
    dated = json.loads(run(f"fit {sheets / '17_dates.csv'} {columns} --trend Date")[1])
    assert list(dated["params"])[:3] == ["Intercept", "Date", "sigma2"]


SHEETS = Path(__file__).parent / "fixtures" / "sheets"


@pytest.mark.parametrize(
    "number", ["02", "03b", "04", "05b", "09", "14", "15", "16_points.geojson"]
)
def test_inspect_alone_prints_a_command_that_fits(run, number):
    [path] = SHEETS.glob(f"{number}*")
    code, out = run(f"inspect {path} --json")
    listing = json.loads(out)
    assert (code, listing["obstacle"]) == (0, None)
    assert listing["command"] in run(f"inspect {path}")[1]
    code, out = run(listing["command"].removeprefix("censspatial") + " --seed 0 --json")
    assert code in (0, 3)
    assert json.loads(out)["n_left"] >= 2


def test_inspect_alone_counts_each_analyte(run, shared):
    listing = json.loads(run(f"inspect {shared('data/ospar_water.txt')} --json")[1])
    found = {name: (each["n_exact"], each["n_left"]) for name, each in listing["analytes"].items()}
    assert (len(found), found["FLU"], found["CD"]) == (50, (10, 127), (117, 116))
    assert "But first: In row 12" in run(f"inspect {SHEETS / '01_flag_D.csv'}")[1]


def test_benzene_from_gwsdats_two_files(run, shared):
    files = f"{shared('data/gwsdat_results.csv')} --sites {shared('data/gwsdat_wells.csv')}"
    options = "--analyte benzene --log --seed 0 --json"
    for covariance, llf in (("space", -228.123), ("'space * along(SampleDate)'", -206.487)):
        found = json.loads(run(f"fit {files} {options} --covariance {covariance}")[1])
        assert (found["n_exact"], found["n_left"], found["units"]) == (102, 35, "ug/l")
        assert found["llf"] == pytest.approx(llf, abs=0.02)
    code, out = run(f"fit {files} {options} --analyte toluene --trend xcoord")
    assert (code, list(json.loads(out)["analytes"])) == (0, ["benzene", "toluene"])
    assert "--sites" in run(f"fit {shared('data/gwsdat_results.csv')} {options}")[0]


def test_the_options_that_settle_a_files_meaning(run):
    for name, options, counts in [
        ("01_flag_D", "--value value --censored qflag --flag-means D=below", (10, 6)),
        ("07_blanks", "--value Result --where Site=Wren-01 --where Site=Wren-05", (1, 1)),
        ("07_blanks", "--value Result --where Site!=Wren-01 --where Site!=Wren-05", (9, 5)),
        ("12_limit_not_in_file", "--value Result --censored Flag --limit-value 1.4", (10, 6)),
        ("06_units_seen", "--value Result --units Units --to-units ng/l", (10, 6)),
    ]:
        found = json.loads(run(f"inspect {SHEETS / name}.csv {options} --json")[1])
        assert (found["n_exact"], found["n_left"]) == counts


def test_standard_input_and_gis_sites(run):
    command = [sys.executable, "-m", "censspatial", "fit", "-", *COLUMNS.split(), "--trend", "x"]
    sheet = Path("lab.csv").read_bytes()
    done = subprocess.run([*command, "--log", "--json"], input=sheet, capture_output=True)
    assert list(json.loads(done.stdout)["params"])[:2] == ["Intercept", "x"]

    samples = cs.read_samples(SHEETS / "16_points.geojson", value="Result")
    fit = cs.CensoredSpatialModel.from_samples(samples, transform="log").fit(rng=0, tol=0.01)
    fit.save("model")
    geopandas.read_file(SHEETS / "16_points.geojson").to_crs(4326).to_file("sites.gpkg")
    assert run("predict model --at sites.gpkg --parameter-uncertainty trend --out at.csv")[0] == 0
    written = pd.read_csv("at.csv")
    assert written["Site"][0] == "Wren-01"
    assert written["mean"].tolist() == pytest.approx(fit.predict().tolist(), abs=1e-4)


def test_the_first_run_says_that_it_compiles_and_a_fit_imports_only_what_it_needs(run, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "censspatial", "fit", "lab.csv"]
    command += ["--value", "Lead", "--coords", "x", "y", "--log", "--seed", "0", "--json"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert first.stderr.count("Compiling") == 1
    assert "Compiling" not in second.stderr
    assert json.loads(first.stdout) == json.loads(second.stdout)
    names = "scipy.linalg", "scipy.stats", "scipy.optimize", "formulaic", "matplotlib"
    assert [name for name in names if f" {name}." in second.stderr] == ["scipy.linalg"]
