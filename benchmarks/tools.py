"""Timing, tables and data that the studies share."""

import os
import platform
import re
import resource
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import censspatial as cs

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.setdefault("CENSSPATIAL_DATA", str(ROOT.parent / "shared" / "data")))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def timed(job: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = job(*arguments)
    return time.perf_counter() - start, result


def median_time(job: Callable[[], Any], repeats: int = 5) -> float:
    """After one untimed run, which loads the compiled code."""
    job()
    return median(timed(job)[0] for _ in range(repeats))


def _with_peak(job: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float]:
    result = job(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's peak.
        return result, int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The job's result, and the peak memory of its whole process in GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, arguments).result()


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def missouri_model(**options: Any) -> cs.CensoredSpatialModel:
    return cs.CensoredSpatialModel.from_formula(
        "TCDD ~ 1",
        cs.datasets.load_missouri(),
        ["xcoord", "ycoord"],
        censored="cens",
        transform="log",
        coord_scale=(0.01, 1),
        **options,
    )


def file_model(name: str, **columns: Any) -> cs.CensoredSpatialModel:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.DataWarning)
        samples = cs.read_samples(DATA / name, lonlat=True, **columns)
    return cs.CensoredSpatialModel.from_samples(samples, transform="log")


def survey_model(survey: Any, **options: Any) -> cs.CensoredSpatialModel:
    response = cs.Censored.left(survey["value"], survey["censored"])
    return cs.CensoredSpatialModel(response, None, survey[["x", "y"]], **options)
