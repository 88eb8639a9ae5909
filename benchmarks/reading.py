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
    """Simulated, with the 23 columns of a usual download."""
    rng = np.random.default_rng(0)
    site, is_below = rng.integers(n // 50, size=n), rng.random(n) < 0.3

    def among(*texts: str) -> np.ndarray:
        return rng.choice(texts, n)

    return pd.DataFrame(
        {
            "OrganizationIdentifier": among("STATE_WQX", "FEDERAL-WQX"),
            "ActivityIdentifier": [f"STATE_WQX-{k // 3:09d}-SAMPLE" for k in range(n)],
            "ActivityTypeCode": np.where(
                rng.random(n) < 0.03, "Quality Control Sample-Field Blank", "Sample-Routine"
            ),
            "ActivityMediaName": "Water",
            "ActivityStartDate": np.datetime64("2001-01-01") + rng.integers(9000, size=n),
            "MonitoringLocationIdentifier": [f"STATE_WQX-{k:07d}" for k in site],
            "MonitoringLocationTypeName": among("River/Stream", "Lake, Reservoir, Impoundment"),
            "LatitudeMeasure": rng.uniform(37, 42, n // 50).round(6)[site],
            "LongitudeMeasure": rng.uniform(-114, -109, n // 50).round(6)[site],
            "HorizontalCoordinateReferenceSystemDatumName": "NAD83",
            "CharacteristicName": among("Nitrate", "Ammonia", "Phosphorus"),
            "MethodSpeciationName": "",
            "ResultSampleFractionText": among("Total", "Dissolved"),
            "ResultDetectionConditionText": np.where(is_below, "Not Detected", ""),
            "ResultMeasureValue": np.where(is_below, np.nan, rng.lognormal(size=n).round(3) + 1),
            "ResultMeasure/MeasureUnitCode": np.where(is_below, "", among("mg/L", "ug/L")),
            "MeasureQualifierCode": np.where(is_below, "U", among("", "", "J")),
            "ResultStatusIdentifier": "Accepted",
            "ResultValueTypeName": "Actual",
            "DetectionQuantitationLimitTypeName": "Lower Reporting Limit",
            "DetectionQuantitationLimitMeasure/MeasureValue": among("0.1", "0.2"),
            "DetectionQuantitationLimitMeasure/MeasureUnitCode": "mg/L",
            "ProviderName": "STORET",
        }
    )


def _in_process(arguments: list[str]) -> None:
    from censspatial._cli import main

    sys.argv = ["censspatial", *arguments]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        main()


def _command(arguments: list[str]) -> None:
    subprocess.run(
        [sys.executable, "-m", "censspatial", *arguments], check=True, capture_output=True
    )


def run() -> str:
    rows = []
    with TemporaryDirectory() as folder:
        paths = {n: Path(folder, f"{n}.csv") for n in SIZES}
        for n, path in paths.items():
            export(n).to_csv(path, index=False, float_format="%.9g")
        for name, options in COMMANDS.items():
            commands = [["inspect", str(path), *options] for path in paths.values()]
            small, large = (median(timed(_command, each)[0] for _ in range(3)) for each in commands)
            rows.append(
                [name, small, large, large / small, in_new_process(_in_process, commands[-1])[1]]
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
