"""Saved models."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within

import censspatial as cs

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "simulated-v1.censspatial"


def test_a_version_1_file_opens_whole():
    """The figures are those of the fit, to simulated data, that wrote the file."""
    params, llf, means = (
        [0.50991358, -0.10402503, 0.22982784, 0.71103773, 0.14525019, 0.26098838],
        -35.56588426,
        [2.0321, 0.1131],
    )
    fit = cs.load(VERSION_1)
    assert fit.params.tolist() == pytest.approx(params, abs=1e-8)
    assert (fit.llf, fit.nobs, len(fit.imputed)) == (pytest.approx(llf), 39, 40)
    sites = pd.DataFrame(
        {"x": [0.3, 0.7], "y": [0.5, 0.2], "depth": [2, 6], "soil": ["sand", "clay"]}
    )
    prediction = fit.get_prediction(sites)
    assert_within(prediction.predicted_mean, means, prediction.mc_se, 3e-3)
    assert "matern:1.5" in str(fit.summary())


@pytest.mark.parametrize("options", [{"anisotropic": True}, {"n_neighbors": 10}])
def test_a_new_process_predicts_the_same_numbers(survey_model, survey, tmp_path, options):
    fit = survey_model("value ~ bs(depth, df=3) + C(soil, contr.sum) + np.sqrt(x)", **options).fit()
    fit.save(tmp_path / "model")
    survey[:5].to_json(tmp_path / "sites.json", double_precision=15)
    code = (
        "import censspatial as cs, pandas as pd; fit = cs.load('model'); "
        "print(fit.get_prediction(pd.read_json('sites.json')).summary_frame(thresholds=[1]).values.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    original = fit.get_prediction(pd.read_json(tmp_path / "sites.json")).summary_frame(
        thresholds=[1]
    )
    assert json.loads(printed) == original.to_numpy().tolist()
    assert str(cs.load(tmp_path / "model").summary()) == str(fit.summary())


def test_labels_categories_and_arrays_survive(survey_model, survey, tmp_path):
    data = survey.assign(
        soil=pd.Categorical(survey["soil"], ["sand", "clay"]),
        wet=survey["depth"] > 4,
        zone=np.arange(60) % 3,
    ).set_axis([f"well {k}" for k in range(60)])
    fits = [
        survey_model("value ~ soil + wet + C(zone)", data).fit(rng=0),
        cs.CensoredSpatialModel(data["truth"], None, data[["x"]]).fit(),
    ]
    for fit in fits:
        fit.save(tmp_path / "model", overwrite=True)
        pd.testing.assert_frame_equal(cs.load(tmp_path / "model").imputed, fit.imputed)


def test_nothing_is_overwritten_or_half_written(survey_fit, tmp_path, monkeypatch):
    path = tmp_path / "model"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        survey_fit.save(path)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        survey_fit.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def altered(path, change=lambda manifest: None, members=None):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        contents = {name: old.read(name) for name in old.namelist()}
        manifest = json.loads(contents["manifest.json"])
        change(manifest)
        for name, content in (
            contents | {"manifest.json": json.dumps(manifest)} | (members or {})
        ).items():
            new.writestr(name, content)
    return path


def test_damaged_and_newer_files_get_clear_errors(tmp_path):
    path = tmp_path / "model"
    for size in (0, 100, VERSION_1.stat().st_size - 30):
        path.write_bytes(VERSION_1.read_bytes()[:size])
        with pytest.raises(ValueError, match="truncated"):
            cs.load(path)
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        cs.load(altered(path, lambda manifest: manifest.update(version=4)))
    with pytest.raises(ValueError, match="damaged"):
        cs.load(altered(path, lambda manifest: manifest.pop("fit")))


@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w'))",
        "np.save('ran', depth)",
        "I(depth.to_csv('ran'))",
        "I([open('ran', 'w') for _ in depth])",
        "I(9**9**9)",
    ],
)
def test_a_formula_in_a_file_is_not_code(tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="not among those"):
        cs.load(altered(tmp_path / "model", lambda manifest: manifest["design"].update(trend=term)))
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_pickled_array_is_refused(tmp_path):
    np.save(buffer := io.BytesIO(), np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="allow_pickle"):
        cs.load(altered(tmp_path / "model", members={"params.npy": buffer.getvalue()}))


def test_a_users_code_is_not_saved(survey_model, tmp_path):
    with pytest.raises(ValueError, match=r"cannot be saved.*column first"):
        survey_model("value ~ twice(depth)", context={"twice": lambda x: 2 * x}).fit(rng=0).save(
            tmp_path / "model"
        )
    fit = survey_model(correlation=lambda h: 1 / (1 + h)).fit(rng=0)
    fit.save(tmp_path / "model")
    for correlation, message in ((None, "pass it as"), ("gaussian", "not the one")):
        with pytest.raises(ValueError, match=message):
            cs.load(tmp_path / "model", correlation=correlation)
    assert cs.load(tmp_path / "model", correlation=lambda h: 1 / (1 + h)).imputed.equals(
        fit.imputed
    )


VERSION_2 = VERSION_1.with_name("simulated-v2.censspatial")


def test_a_version_2_file_opens_whole():
    """The figures are those of the fit, to simulated data, that wrote the file."""
    fit = cs.load(VERSION_2)
    assert fit.params.to_dict() == pytest.approx(
        {
            "Intercept": 0.728146,
            "date": -0.0750872,
            "sigma2": 0.1974693,
            "phi": 216.3581522,
            "sigma2[well:date]": 0.528094,
            "phi_date[well:date]": 0.0855727,
            "tau2[A]": 0.1901057,
            "tau2[B]": 0.3832673,
            "tau2[C]": 0.2445737,
            "boxcox": 0.4956463,
        },
        abs=1e-6,
    )
    assert fit.llf_data == pytest.approx(-72.284862)
    sites = {"x": 300, "y": 600, "well": ["MW-2", "new"], "date": "02/03/2021", "lab": "B"}
    prediction = fit.get_prediction(sites)
    assert_within(prediction.predicted_mean, [0.0009, 0.0954], np.sqrt(2) * prediction.mc_se, 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "value ~ date", "noise_by": "lab", "transform": "boxcox"},
        {"covariance": "space(anisotropic) * along(sqrt(x)) + same(date)", "n_neighbors": 9},
        {"covariance": "same(well)", "coords": None, "transform": "boxcox:-0.1"},
    ],
)
def test_a_composed_model_is_saved_whole(wells_model, wells, tmp_path, options):
    fit = wells_model(**options).fit(tol=0.05, rng=0)
    fit.save(tmp_path / "model")
    again = cs.load(tmp_path / "model")
    assert (again.model.about, str(again.summary())) == (fit.model.about, str(fit.summary()))
    sites = wells[:7].assign(well=["MW-1", "new", *wells["well"][20:25]])
    original, loaded = (f.get_prediction(sites).simulate(2, data_units=True) for f in (fit, again))
    assert original.tolist() == loaded.tolist()
