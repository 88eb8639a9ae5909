"""Reading a large export of the Water Quality Portal's kind, as whole commands."""

import contextlib
import io
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.tools import in_new_process, table, timed

SIZES = 100_000, 1_000_000
COMMANDS = {
    "`inspect`": [],
    "`inspect --analyte`": ["--analyte", "Nitrate", "--where", "ResultSampleFractionText=Total"],
}


def export(n: int) -> pd.DataFrame:
    """Return ``n`` simulated rows, with the 23 columns of a usual download."""
    rng = np.random.default_rng(0)
    site, is_below = rng.integers(n // 50, size=n), rng.random(n) < 0.3

    def choose(*texts: str) -> np.ndarray:
        return rng.choice(texts, n)

    return pd.DataFrame(
        {
            "OrganizationIdentifier": choose("STATE_WQX", "FEDERAL-WQX"),
            "ActivityIdentifier": [f"STATE_WQX-{k // 3:09d}-SAMPLE" for k in range(n)],
            "ActivityTypeCode": np.where(
                rng.random(n) < 0.03, "Quality Control Sample-Field Blank", "Sample-Routine"
            ),
            "ActivityMediaName": "Water",
            "ActivityStartDate": np.datetime64("2001-01-01") + rng.integers(9000, size=n),
            "MonitoringLocationIdentifier": [f"STATE_WQX-{k:07d}" for k in site],
            "MonitoringLocationTypeName": choose("River/Stream", "Lake, Reservoir, Impoundment"),
            "LatitudeMeasure": rng.uniform(37, 42, n // 50).round(6)[site],
            "LongitudeMeasure": rng.uniform(-114, -109, n // 50).round(6)[site],
            "HorizontalCoordinateReferenceSystemDatumName": "NAD83",
            "CharacteristicName": choose("Nitrate", "Ammonia", "Phosphorus"),
            "MethodSpeciationName": "",
            "ResultSampleFractionText": choose("Total", "Dissolved"),
            "ResultDetectionConditionText": np.where(is_below, "Not Detected", ""),
            "ResultMeasureValue": np.where(is_below, np.nan, rng.lognormal(size=n).round(3) + 1),
            "ResultMeasure/MeasureUnitCode": np.where(is_below, "", choose("mg/L", "ug/L")),
            "MeasureQualifierCode": np.where(is_below, "U", choose("", "", "J")),
            "ResultStatusIdentifier": "Accepted",
            "ResultValueTypeName": "Actual",
            "DetectionQuantitationLimitTypeName": "Lower Reporting Limit",
            "DetectionQuantitationLimitMeasure/MeasureValue": choose("0.1", "0.2"),
            "DetectionQuantitationLimitMeasure/MeasureUnitCode": "mg/L",
            "ProviderName": "STORET",
        }
    )


def _run_here(arguments: list[str]) -> None:
    """Run the command line in this process, so that its peak memory can be read."""
    from censspatial._cli import main

    sys.argv = ["censspatial", *arguments]
    # The command ends by raising SystemExit.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        main()


def _run_command(arguments: list[str]) -> None:
    """Run the command line in a new process, as a user does."""
    subprocess.run(
        [sys.executable, "-m", "censspatial", *arguments], check=True, capture_output=True
    )


def run() -> str:
    """Return the table of times and peak memory."""
    rows = []
    with TemporaryDirectory() as folder:
        paths = {n: Path(folder, f"{n}.csv") for n in SIZES}
        for n, path in paths.items():
            export(n).to_csv(path, index=False, float_format="%.9g")
        for name, options in COMMANDS.items():
            commands = [["inspect", str(path), *options] for path in paths.values()]
            small, large = (
                median(timed(_run_command, words)[0] for _ in range(3)) for words in commands
            )
            rows.append(
                [name, small, large, large / small, in_new_process(_run_here, commands[-1])[1]]
            )
        size = paths[max(SIZES)].stat().st_size
    header = [
        "command",
        "100,000 rows, s",
        f"a million ({size / 1e6:.0f} MB), s",
        "ratio",
        "peak GB",
    ]
    return table(header, rows)
