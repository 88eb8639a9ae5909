"""Write the record and the fixtures of this folder, with the code of release 5baeef8.

Unpack the release (``git archive 5baeef8``) in a folder RELEASE, and run from ``tests``:

    PYTHONPATH=RELEASE python -m released.generate

A failing test is no reason to run this: the files stand for what users already have.
"""

import json
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from released import interface
from released.cases import CHECKPOINTS, FIXTURES, SAVED, read_table

import censspatial as cs

SURVEY_ROWS = 150  # Enough to estimate an anisotropy, and few enough for small files.
NEW_SITES = 5
MISSING_ROW = 7
# Unevenly spaced, so that a trend in time cannot pass for three categories.
DATES = ("2021-03-01", "2021-04-15", "2023-11-30")


class Interrupted(Exception):
    pass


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


def write_tables():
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
    survey.round(5).to_csv(FIXTURES / "survey.csv", index=False)
    sites = simulate_sites(NEW_SITES, rng)
    sites["depth"] = np.linspace(2, 8, NEW_SITES)  # Within the spline's knots.
    sites.round(5).to_csv(FIXTURES / "sites.csv", index=False)


def numbers(values):
    """As a list, with NaN as None, which JSON can hold."""
    return [None if np.isnan(value) else float(value) for value in values]


def estimates(results):
    assert results.converged
    record = {"names": list(results.params.index)}
    for name in ("params", "params_mc_se", "bse", "bse_mc_se"):
        record[name] = numbers(getattr(results, name))
    for name in ("llf", "llf_se", "method", "seed", "nobs", "fixed", "on_boundary"):
        record[name] = getattr(results, name)
    return record | {"solver": results.model.solver}


def write_saved(name, case):
    results = case.fit(read_table("survey"))
    results.save(FIXTURES / f"{name}.censspatial", overwrite=True)
    prediction = case.predict(results)
    record = estimates(results)
    for column in ("predicted_mean", "mc_se", "se_obs"):
        record[column] = numbers(getattr(prediction, column))
    median = prediction.quantile(0.5, obs=True, data_units=True)
    return record | {"data_median": numbers(median)}


def interrupt(case, path, iterations):
    """Leave at ``path`` the checkpoint that the release writes after so many iterations."""
    from censspatial._fitting.checkpoint import Checkpoint

    write = Checkpoint.write

    def write_then_stop(self, seed, schedule, trace, sizes):
        write(self, seed, schedule, trace, sizes)
        if len(sizes) == iterations:
            raise Interrupted

    path.unlink(missing_ok=True)
    with mock.patch.object(Checkpoint, "write", write_then_stop), suppress(Interrupted):
        case.fit(read_table("survey"), checkpoint=path, checkpoint_every=0)


def write_checkpoint(name, case):
    survey = read_table("survey")
    path = FIXTURES / f"{name}.checkpoint"
    stored = max(len(case.fit(survey).trace) // 2, 1)
    interrupt(case, path, stored)
    with tempfile.TemporaryDirectory() as folder:
        resumed = case.fit(survey, checkpoint=shutil.copy(path, folder))
    whole = case.fit(survey, rng=resumed.seed)
    assert whole.trace.equals(resumed.trace)
    assert stored < len(whole.trace)
    return estimates(whole) | {"stored_trace": whole.trace[:stored].to_numpy().tolist()}


def as_json(value, levels, indent=""):
    """Indented for the first ``levels`` only, so that one line holds one fact."""
    if levels == 0 or not isinstance(value, dict) or not value:
        return json.dumps(value, allow_nan=False)
    inner = indent + " "
    lines = [f"{inner}{json.dumps(k)}: {as_json(v, levels - 1, inner)}" for k, v in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def main():
    if Path(cs.__file__).resolve().parents[1] == Path(__file__).resolve().parents[2]:
        sys.exit("This is the working tree's censspatial. Put the release on PYTHONPATH.")
    FIXTURES.mkdir(exist_ok=True)
    write_tables()
    saved = {name: write_saved(name, case) for name, case in SAVED.items()}
    (FIXTURES / "saved.json").write_text(as_json(saved, 2) + "\n")
    checkpoints = {name: write_checkpoint(name, case) for name, case in CHECKPOINTS.items()}
    (FIXTURES / "checkpoints.json").write_text(as_json(checkpoints, 2) + "\n")
    record = {part: interface.describe(part) for part in interface.PARTS}
    interface.RECORD.write_text(as_json(record, 4) + "\n")


if __name__ == "__main__":
    main()
