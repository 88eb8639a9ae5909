"""The report: what it says, what it survives, and its map in a browser."""

import json
import os
import re
import shlex
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pages import Page
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

import censspatial as cs
from censspatial._report import document, pages, tables

COLUMNS = "--value lead --coords x y --seed 0"
HOSTILE = "</script><img src=x onerror=document.title='run'>"
QUICK = "--fix phi=300 --fix sigma2=1 --fix tau2=0.4"


def headline(folder):
    return Page(f"{folder}/report.html").text.partition("Maps The outline")[0]


@pytest.fixture
def boreholes(run):
    """Twelve holes, contaminated at the surface only."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        np.repeat(rng.random((12, 2)).round(3) * 1000, 4, axis=0), columns=["x", "y"]
    )
    table["Depth"] = np.tile([0, 1, 2, 3], 12)
    table["Lead"] = np.exp(5 - 1.5 * table["Depth"] + rng.normal(0, 0.6, 48)).round(1)
    table.insert(0, "Sample ID", [f"BH{k // 4}-{k % 4}" for k in range(48)])
    table.assign(Units="mg/kg").to_csv("holes.csv", index=False)
    return table


def test_boreholes_are_reported_at_the_surface(run, boreholes, tmp_path):
    command = f"fit {tmp_path}/holes.csv {COLUMNS} --log --trend depth {QUICK} --threshold 150"
    assert run(f"{command} --title 'Mill & Yard' --out={tmp_path}/out")[0] == 0
    text, above = headline("out"), boreholes.query("Lead > 150")
    assert text.startswith("Mill & Yard")
    assert "Depth = 0 (the shallowest" in text
    assert f"Of the 12 with Depth 0, {len(above)} (" in text
    low, high = map(int, re.search(r"95% interval (\d+)% to (\d+)%", text).groups())
    assert low < 100 * len(above) / 12 < high
    whole = Page("out/report.html").text
    assert set(re.findall(r"BH\d+-\d", whole)) == set(above["Sample ID"])
    assert str(tmp_path) not in Path("out/report.html").read_text()
    assert "censspatial fit holes.csv" in whole

    found = json.loads(run("assess out --threshold 150 --hold depth=3 --json")[1])
    assert (found["hold"], found["units"]) == ({"Depth": "3"}, "mg/kg")
    assert found["rows"][0]["share_above_upper"] < 0.001


def test_a_model_on_the_wrong_scale_gives_no_mean(run):
    assert run(f"fit lab.csv {COLUMNS} --out out")[0] == 0
    text = headline("out")
    assert "fails its checks" in text
    assert "Try --log" in text
    assert "No mean or upper confidence limit is given" in text
    assert "typical level" not in text


@pytest.mark.parametrize(
    "marked",
    [
        "[--log], or [--transform boxcox]",
        "[--noise t], or [--auto], or [--where] to fit a hot spot apart from its background",
        "normal noise if the discounted results are real, and else [--missing] or [--where]",
        "[--covariance 'space + same(<b>, well)']",
    ],
)
def test_only_the_flags_of_a_remedy_are_set_as_code(marked, monkeypatch, tmp_path):
    shutil.copy(pages.TEMPLATES / "macros.html", tmp_path)
    (tmp_path / "page.html").write_text('{% import "macros.html" as m %}{{ m.remedy(text) }}')
    monkeypatch.setattr(pages, "TEMPLATES", tmp_path)
    html = pages.render_template("page.html", text=re.sub(r"[][]", "", marked))
    assert "<b>" not in html
    assert unescape(html).replace("<code>", "[").replace("</code>", "]") == f"Try {marked}."


def test_auto_prints_a_command_that_fits_the_winner(run):
    found = json.loads(run(f"fit lab.csv {COLUMNS} --auto --depth='well depth' --json")[1])
    assert sum(row["chosen"] for row in found["candidates"]) == 1
    assert "--auto" not in found["command"]
    again = json.loads(run(shlex.join(shlex.split(found["command"])[1:]))[1])
    assert again["llf_data"] == pytest.approx(found["llf_data"], abs=0.03)
    assert list(again["params"]) == list(found["params"])


def test_each_analyte_has_its_own_threshold_on_one_page(run):
    both = f"fit lab.csv {COLUMNS} --value zinc --log {QUICK} --out many"
    assert run(f"{both} --threshold ZINC=5 --threshold lead=2")[0] == 0
    assert ("above 2" in headline("many/lead"), "above 5" in headline("many/zinc")) == (True, True)
    summary = Page("many/index.html")
    assert summary.sources == ["./lead/report.html", "./zinc/report.html"]
    assert re.search(r"mean is ([\d.]+)", headline("many/zinc"))[1] in summary.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--threshold 1 --threshold 2", "2 thresholds for 1"),
        ("--threshold tin=1", "no analyte 'tin'"),
        ("--auto --covariance 'space + site'", "does not go with --auto"),
        ("--boundary edge.gpkg", "needs --out"),
        ("--boundary lab.csv --out out", "has no polygons"),
        ("--porosity 0.3 --out out", "--thickness"),
        ("--crs EPSG:4326", "geographic system"),
    ],
)
def test_mistakes_about_the_report_are_refused_before_the_fit(run, options, message):
    code, out = run(f"fit lab.csv {COLUMNS} {options}")
    assert message in code
    assert "Log-likelihood" not in out


def test_a_spline_in_a_coordinate_is_mapped(run):
    assert run(f"fit lab.csv {COLUMNS} --log {QUICK} --trend 'bs(x, df=4)' --out out")[0] == 0
    assert "The report lacks" not in Page("out/report.html").text
    assert "The mean is" in headline("out")


@pytest.mark.filterwarnings("ignore:The report lacks")
def test_the_fit_outlives_its_report_and_runs_are_never_mixed(run, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("No room.")

    def fill_the_disk(table, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    command = f"fit lab.csv {COLUMNS} --log {QUICK} --out out --overwrite"
    monkeypatch.setattr(cs.CensoredSpatialResults, "predict_grid", refuse)
    assert run(command)[0] == 0
    assert "The report lacks its maps. No room." in Page("out/report.html").text

    monkeypatch.setattr(document, "render", refuse)
    assert "The fit is saved in out/model.censspatial" in run(f"{command} --trend x")[0]
    assert sorted(os.listdir("out")) == ["estimates.csv", "imputed.csv", "model.censspatial"]
    monkeypatch.setattr(tables, "write_csv", fill_the_disk)
    assert "out/estimates.csv could not be written: No space" in run(f"{command} --trend y")[0]
    assert os.listdir("out") == ["model.censspatial"]
    assert "y" in cs.load("out/model.censspatial").params

    Path("out/report.html").mkdir()
    assert "out/report.html is a folder" in run(command)[0]
    assert "y" in cs.load("out/model.censspatial").params


@pytest.fixture
def browser(program, tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    quiet = "background-networking", "component-update", "sync", "gpu", "quic"
    for flag in (
        "--headless",
        "--no-first-run",
        "--window-size=1100,900",
        *(f"--disable-{each}" for each in quiet),
    ):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")  # There is no network.
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


def test_the_map_pans_and_zooms_offline_and_keeps_text_as_text(run, browser, tmp_path):
    table = pd.read_csv("lab.csv").rename(columns={"Lead": HOSTILE})
    table.loc[0, ["x", "y", HOSTILE]] = 500, 500, "7.25"
    table.assign(Sample=HOSTILE, Well=[f"{HOSTILE}{k}" for k in range(60)]).to_csv(
        "lab.csv", index=False
    )
    command = f'fit lab.csv --value "{HOSTILE}" --coords x y --log {QUICK} --threshold 2 --out out'
    assert run(command)[0] == 0
    browser.get((tmp_path / "out/report.html").as_uri())
    frame = browser.find_element("tag name", "iframe")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", frame)
    browser.switch_to.frame(frame)
    wait = WebDriverWait(browser, 30).until

    def find(selector):
        return wait(lambda _: browser.find_element("css selector", selector))

    def pointer_at(place):
        """Its offset is from the middle of the map."""
        script = (
            f"return map.latLngToContainerPoint(toMap({place})).subtract(map.getSize().divideBy(2))"
        )
        at = browser.execute_script(script)
        return webdriver.ActionChains(browser).move_to_element_with_offset(
            find("#map"), at["x"], at["y"]
        )

    wait(lambda _: find(".leaflet-image-layer").rect["width"] > 300)
    assert HOSTILE in find("#legend").text
    wait(
        lambda _: (
            pointer_at([500, 500]).click().perform()
            or browser.find_elements("css selector", ".leaflet-popup")
        )
    )
    wait(lambda _: find(".leaflet-popup-content").text.endswith(": 7.25"))
    assert find(".leaflet-popup-content").text.count(HOSTILE) == 2
    assert "chance above 2: 0." in find("#readout").text

    before = find(".leaflet-image-layer").rect
    find(".leaflet-control-zoom-in").click()
    wait(lambda _: abs(find(".leaflet-image-layer").rect["width"] - 2 * before["width"]) < 3)
    before = find(".leaflet-image-layer").rect
    pointer_at([450, 420]).click_and_hold().move_by_offset(40, 0).move_by_offset(
        40, 0
    ).release().perform()
    wait(lambda _: find(".leaflet-image-layer").rect["x"] > before["x"] + 60)
    find(".leaflet-control-layers-base label:nth-child(2) input").click()
    wait(lambda _: find("#legend").text.startswith("chance above 2"))

    assert browser.execute_script(
        "return [document.title, performance.getEntriesByType('resource').length]"
    ) == ["Map", 0]
    assert not browser.find_elements("css selector", "img[src=x]")
    browser.switch_to.default_content()
    assert browser.title.startswith(HOSTILE)
    assert browser.get_log("browser") == []
