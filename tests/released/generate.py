"""Write a release's folder of records, models and checkpoints, with that release's code.

Add the release to `cases.py`, unpack it (``git archive COMMIT``) in a folder RELEASE, and run from
``tests``:

    PYTHONPATH=RELEASE python -m released.generate COMMIT

A failing test is no reason to run this: the files stand for what users already have.
"""

import json
import math
import sys
import tempfile
from decimal import Decimal
from io import BytesIO
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from released import interface
from released.cases import QUESTIONS, RELEASES, TABLES
from scipy.spatial.distance import cdist

import censspatial as cs

SURVEY_ROWS = 150  # Enough to estimate an anisotropy, and few enough for small files.
LARGE_ROWS = 750  # With 70% censored, enough for Newton's method to cache its information.
OUTLIER_ROWS = 40
WELLS, VISITS = 20, 5
NEW_SITES = 5
MISSING_ROW = 7
DECIMALS = 5
# Unevenly spaced, so that a trend in time cannot pass for three categories.
DATES = ("2021-03-01", "2021-04-15", "2023-11-30")
SEEDS = range(1, 17)  # They give each question's Monte Carlo error to about a fifth.


def simulate_sites(size, rng):
    x, y = rng.random((2, size))
    columns = {
        "x": x,
        "y": y,
        "lon": x - 93,
        "lat": y + 45,
        "depth": rng.uniform(1, 9, size),
        "soil": rng.choice(["clay", "loam", "sand"], size),
        "sampled": np.resize(DATES, size),
    }
    return pd.DataFrame(columns)


def simulate_survey():
    """Return the tables of an anisotropic survey, and of new sites in it."""
    rng = np.random.default_rng(3)
    survey = simulate_sites(SURVEY_ROWS, rng)
    # The field's range is longest along a diagonal.
    stretched = np.column_stack([(survey.x + survey.y) / 3, survey.x - survey.y])
    drawn = cs.datasets.simulate_survey(stretched, phi=0.12, tau2=0.15, censoring=0.3, rng=rng)
    survey["value"] = drawn["value"]
    survey["censored"] = drawn["censored"].astype(int)
    survey["positive"] = 10 ** drawn["value"]
    survey["gappy"] = drawn["value"].mask(survey.index == MISSING_ROW)
    survey.loc[MISSING_ROW, "censored"] = 0
    sites = simulate_sites(NEW_SITES, rng)
    sites["depth"] = np.linspace(2, 8, NEW_SITES)  # Within the spline's knots.
    return {"survey": survey, "sites": sites}


def with_portable_logarithm(value):
    """Return a number near ``value`` whose logarithm is all but exactly a float.

    Every machine then rounds it alike, and so gives a checkpoint the same fingerprint.
    """
    while True:
        value = round(value + 10**-DECIMALS, DECIMALS)
        exact = Decimal(value).ln()
        if abs(exact - Decimal(float(exact))) < math.ulp(exact) / 50:
            return value


def simulate_wells():
    """Return the tables of wells that are visited yearly, and of new visits, one to a new well."""
    rng = np.random.default_rng(8)
    sites = simulate_sites(WELLS, rng)[["x", "y", "depth"]]
    sites["well"] = [f"MW-{number + 1}" for number in range(WELLS)]
    wells = sites.loc[sites.index.repeat(VISITS)].reset_index(drop=True)
    days = np.tile(365 * np.arange(VISITS), WELLS) + rng.integers(60, size=len(wells))
    wells["sampled"] = pd.Timestamp("2019-03-01") + pd.to_timedelta(days, "D")
    wells["lab"] = rng.choice(["A", "B"], len(wells))

    coords, names = wells[["x", "y"]], wells["well"].to_numpy(str)
    cov = 2 * np.exp(-cdist(coords, coords) / 0.4)
    cov += np.diag(np.where(wells["lab"] == "A", 0.3, 0.5))
    cov += 0.8 * (names[:, None] == names) * np.exp(-abs(days[:, None] - days) / 1000)
    truth = 1 - days / 2000 + np.linalg.cholesky(cov) @ rng.standard_normal(len(wells))
    limit = np.quantile(truth, 0.3)
    wells["value"] = np.maximum(truth, limit)
    wells["censored"] = (truth < limit).astype(int)
    wells["positive"] = np.exp(wells["value"]).map(with_portable_logarithm)

    visits = sites[:NEW_SITES].assign(sampled="2023-09-15", lab=np.resize(["A", "B"], NEW_SITES))
    visits.loc[0, ["x", "y", "well"]] = 0.5, 0.5, "new"
    return {"wells": wells, "new-visits": visits}


def simulate_other_surveys():
    """Return the tables of a large, mostly censored survey and of a small one with outliers."""
    large = cs.datasets.simulate_survey(LARGE_ROWS, phi=0.1, tau2=0.3, censoring=0.7, rng=6)
    small = cs.datasets.simulate_survey(OUTLIER_ROWS, phi=0.3, tau2=0.3, censoring=0.25, rng=7)
    small.loc[small.index[~small["censored"]][:2], "value"] += 5
    small["positive"] = np.exp(small["value"])
    return {
        "large": large[["x", "y", "value", "censored"]].astype({"censored": int}),
        "outliers": small[["x", "y", "positive", "censored"]].astype({"censored": int}),
    }


def write_missing_tables():
    """Write the tables that are absent. The others stay, since earlier releases fitted them."""
    for name, table in (simulate_survey() | simulate_wells() | simulate_other_surveys()).items():
        if not (path := TABLES / f"{name}.csv").exists():
            decimals = dict.fromkeys(table.select_dtypes("number"), DECIMALS)
            table.round(decimals).to_csv(path, index=False)


def numbers(values):
    """Return the values as a list, with None for those that JSON cannot hold."""
    return [float(value) if np.isfinite(value) else None for value in values]


def estimates(results):
    assert results.converged
    record = {"names": list(results.params.index)}
    for name in ("params", "params_mc_se", "bse", "bse_mc_se"):
        record[name] = numbers(getattr(results, name))
    for name in ("llf", "llf_se", "method", "seed", "nobs", "fixed", "on_boundary"):
        record[name] = getattr(results, name)
    return record | {"solver": results.model.solver}


def write_saved(case, path):
    """Save the case's fit at ``path``, and return the record of what it says."""
    results = case.fit()
    results.save(path, overwrite=True)
    prediction = case.predict(results)
    record = estimates(results)
    for column in ("predicted_mean", "mc_se", "se_obs"):
        record[column] = numbers(getattr(prediction, column))
    record["data_median"] = numbers(prediction.quantile(0.5, obs=True, data_units=True))
    if hasattr(results.model, "about"):
        record |= {"about": interface.describe_model(results), "llf_data": results.llf_data}
    for question in case.questions:
        figures = np.array([QUESTIONS[question](case, results, seed) for seed in SEEDS])
        mean, sd = figures.mean(axis=0), figures.std(axis=0, ddof=1)
        record[question] = {"mean": numbers(mean), "sd": numbers(sd), "seeds": len(SEEDS)}
    return record


def fit_keeping_checkpoints(case):
    """Return the case's fit, and the bytes of the checkpoint before each of its iterations."""
    checkpoints, replace = [], Path.replace

    def keep_and_replace(temporary, target):
        checkpoints.append(temporary.read_bytes())
        return replace(temporary, target)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Path, "replace", keep_and_replace),
    ):
        results = case.fit(checkpoint=Path(folder) / "checkpoint", checkpoint_every=0)
    return results, checkpoints


def write_checkpoint(case, path):
    """Write at ``path`` a checkpoint from about half way, and return the whole fit's record."""
    whole, checkpoints = fit_keeping_checkpoints(case)
    arrays = [np.load(BytesIO(checkpoint)) for checkpoint in checkpoints]
    suitable = [
        done for done, held in enumerate(arrays) if not case.holds or f"memory/{case.holds}" in held
    ]
    done = min(suitable, key=lambda done: abs(done - max(len(whole.trace) // 2, 1)))
    stored = done + len(arrays[done].get("memory/ahead", ()))  # A batch's iterates are stored too.
    assert 0 < stored < len(whole.trace)

    path.write_bytes(checkpoints[done])
    assert case.fit(checkpoint=path).trace.equals(whole.trace)
    path.write_bytes(checkpoints[done])  # The resumed fit has written over it.
    return estimates(whole) | {"stored_trace": whole.trace[:stored].to_numpy().tolist()}


def as_json(value, levels, indent=""):
    """Return JSON that is indented for the first ``levels`` only, so that a line holds one fact."""
    if levels == 0 or not isinstance(value, dict) or not value:
        return json.dumps(value, allow_nan=False)
    inner = indent + " "
    lines = [f"{inner}{json.dumps(k)}: {as_json(v, levels - 1, inner)}" for k, v in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def main(commit):
    if Path(cs.__file__).resolve().parents[1] == Path(__file__).resolve().parents[2]:
        sys.exit("This is the working tree's censspatial. Put the release on PYTHONPATH.")
    release = RELEASES[commit]
    folder = release.folder
    folder.mkdir(exist_ok=True)
    write_missing_tables()
    saved = {
        name: write_saved(case, folder / f"{name}.censspatial")
        for name, case in release.saved.items()
    }
    (folder / "saved.json").write_text(as_json(saved, 2) + "\n")
    checkpoints = {
        name: write_checkpoint(case, folder / f"{name}.checkpoint")
        for name, case in release.checkpoints.items()
    }
    (folder / "checkpoints.json").write_text(as_json(checkpoints, 2) + "\n")
    record = {part: interface.describe(part, release) for part in interface.PARTS}
    (folder / "interface.json").write_text(as_json(record, 4) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
