"""Data to try the package on: the Missouri dioxin survey, and simulated surveys."""

import hashlib
import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from platformdirs import user_cache_path

from censspatial._covariance.correlations import CorrelationLike, as_correlation
from censspatial._covariance.covariance import Covariance
from censspatial._files.frames.rdata import read_columns
from censspatial._files.saving.atomic import atomic_path
from censspatial._inputs import COORDINATES, Inputs
from censspatial._model.inputs.geometry import as_coordinates
from censspatial._solvers.fields import field_sampler
from truncell._support import Seed, serial_blas

__all__ = ["demo_path", "load_missouri", "missouri_published", "simulate_survey"]

_MISSOURI_URL = (
    "https://raw.githubusercontent.com/cran/RcppCensSpatial/"
    "88cb16156a984c0e366771caaca31b327a4b317c/data/Missouri.rda"
)
_MISSOURI_SHA256 = "8dae319f34c5aa38db5f2e69ca2c45e60909f0096e9a7563e145264c19925954"
_TIMEOUT_SECONDS = 15  # Offline, the advice should come soon.
_MAX_DOWNLOAD_BYTES = 2**16  # The file is under a thousand.
_MISSOURI_COLUMNS = {"xcoord": float, "ycoord": float, "TCDD": float, "transect": int, "cens": int}


def _data_folder() -> Path:
    """Return the ``data`` folder: inside the package in a wheel, beside it in a checkout."""
    packaged = Path(__file__).with_name("_data")
    return packaged if packaged.is_dir() else Path(__file__).parent.with_name("data")


def demo_path() -> Path:
    """Return the path of the simulated lab sheet that ``censspatial demo`` fits."""
    return _data_folder() / "simulated_lab_sheet.csv"


def load_missouri() -> pd.DataFrame:
    """Return a dioxin survey along a road in Missouri (US EPA, 1983; Zirschky and Harris, 1986).

    The table is third-party and is not distributed. It is looked for as ``missouri.csv`` in the
    folder named by ``CENSSPATIAL_DATA``, then in the package's ``data`` folder, and is otherwise
    downloaded once and cached.

    Returns
    -------
    DataFrame
        127 rows: ``xcoord`` and ``ycoord`` in feet, ``TCDD``, ``transect``, and ``cens``, which
        is 1 where ``TCDD`` is a detection limit.
    """
    folders = filter(None, (os.environ.get("CENSSPATIAL_DATA"), str(_data_folder())))
    paths = (Path(folder).expanduser() / "missouri.csv" for folder in folders)
    path = next((path for path in paths if path.is_file()), None)
    table = pd.read_csv(path) if path else _cached_missouri()
    if missing := [name for name in _MISSOURI_COLUMNS if name not in table.columns]:
        raise ValueError(f"{path} is not the Missouri table: it has no column {missing[0]!r}.")
    return pd.DataFrame(
        {name: table[name].to_numpy(kind) for name, kind in _MISSOURI_COLUMNS.items()}
    )


def missouri_published() -> pd.DataFrame:
    """Return the Missouri table of Valeriano, Galarza and Matos: its settings and figures.

    ``options`` holds the arguments of ``fit`` that repeat a row. The model is of ``log(TCDD)`` at
    ``(xcoord / 100, ycoord)``.
    """
    columns = ["Intercept", "sigma2", "phi", "tau2", "llf", "aic", "bic", "minutes"]
    figures = {
        "MCEM 20": (-2.355, 6.577, 14.702, 0.213, -143.128, 294.257, 305.633, 0.936),
        "MCEM 100-1,000": (-2.402, 6.808, 15.095, 0.207, -143.108, 294.216, 305.592, 1.819),
        "MCEM 5,000": (-2.410, 6.847, 15.076, 0.206, -143.095, 294.191, 305.568, 10.206),
        "MCEM 100,000": (-2.408, 6.845, 15.053, 0.205, -143.136, 294.272, 305.649, 185.341),
        "SAEM-SS 20": (-2.332, 6.312, 15.109, 0.214, -143.153, 294.307, 305.683, 0.676),
        "SAEM 20": (-2.014, 4.858, 14.206, 0.245, -143.840, 295.681, 307.057, 6.079),
        "SAEM 100,000": (-2.010, 4.829, 14.136, 0.245, -143.865, 295.729, 307.106, 9151.149),
        "EM": (-2.417, 6.888, 15.092, 0.206, -143.122, 294.244, 305.620, 1661.472),
    }
    settings = [
        *(("mcem", n_samples, None) for n_samples in (20, (100, 1000), 5000, 10**5)),
        ("saem-ss", 20, 0.25),
        ("saem", 20, 0.25),
        ("saem", 10**5, 1.0),
        ("em", None, None),
    ]
    table = pd.DataFrame(list(figures.values()), list(figures), columns)
    table["options"] = [
        {"method": method, "n_samples": n, "memoryless": share, "max_iter": 500, "tol": 0}
        for method, n, share in settings
    ]
    return table


def _cached_missouri() -> pd.DataFrame:
    """Return the table from the user's cache, downloading it if it is absent or damaged."""
    cached = user_cache_path("censspatial") / "Missouri.rda"
    packed = cached.read_bytes() if cached.is_file() else b""
    if not _is_missouri(packed):
        packed = _download_missouri()
        with suppress(OSError):  # With nowhere to keep it, it is fetched each time.
            cached.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(cached, overwrite=True) as path:
                path.write_bytes(packed)
    return pd.DataFrame(read_columns(packed))


def _is_missouri(packed: bytes) -> bool:
    """Return whether the bytes have the checksum of the published file."""
    return hashlib.sha256(packed).hexdigest() == _MISSOURI_SHA256


def _download_missouri() -> bytes:
    """Return the published file's bytes, or raise FileNotFoundError with what to do instead."""
    from http.client import HTTPException  # Both are slow to import.
    from urllib.request import urlopen

    try:
        with urlopen(_MISSOURI_URL, timeout=_TIMEOUT_SECONDS) as response:
            packed = response.read(_MAX_DOWNLOAD_BYTES)
        if _is_missouri(packed):
            return packed
        cause = "failed its checksum"
    except (OSError, HTTPException):  # Whatever the failure, the advice below is the same.
        cause = "could not be downloaded"
    raise FileNotFoundError(
        f"The Missouri dioxin table is not part of censspatial, and {_MISSOURI_URL} {cause}. "
        "Save the table as missouri.csv (columns xcoord, ycoord, TCDD, transect, cens) in a "
        "folder, and set the environment variable CENSSPATIAL_DATA to that folder."
    )


@serial_blas()
def simulate_survey(
    sites: int | ArrayLike = 200,
    *,
    mean: float = 0.0,
    sigma2: float = 1.0,
    phi: float = 0.15,
    tau2: float = 0.25,
    censoring: float = 0.4,
    correlation: CorrelationLike = "exponential",
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a survey of a Gaussian field, with one detection limit.

    Parameters
    ----------
    sites : int or array_like, shape (n, d)
        A number of random sites in the unit square, or their coordinates.
    mean, sigma2, phi, tau2, correlation
        The model.
    censoring : float in [0, 1)
        The share of the measurements that falls below the limit.
    rng : int or Generator, optional

    Returns
    -------
    DataFrame
        The coordinates (``x``, ``y``, ``z``); ``value``, which is the limit where ``censored``;
        the uncensored measurement ``truth``; and the smooth ``field``.
    """
    if not (0 <= censoring < 1 and sigma2 >= 0 and tau2 >= 0 and phi > 0):
        raise ValueError("censoring must be in [0, 1), sigma2 and tau2 zero or more, phi positive.")
    generator = np.random.default_rng(rng)
    family = as_correlation(correlation)
    if family._estimated:
        raise ValueError("To simulate, the correlation's shape must be a number.")
    if isinstance(sites, int | np.integer):
        coords = generator.random((sites, 2))
    else:
        coords = as_coordinates(sites)
    covariance = Covariance.plain(family)
    values = dict(zip(covariance.names, (sigma2, phi, tau2), strict=True))
    sampler = field_sampler(Inputs(len(coords), {COORDINATES: coords}), covariance, values)
    field = mean + sampler(1, generator)[:, 0]
    truth = field + math.sqrt(tau2) * generator.standard_normal(len(field))
    limit = np.quantile(truth, censoring)
    table = pd.DataFrame(dict(zip("xyz", coords.T, strict=False)))
    value = np.maximum(truth, limit)
    return table.assign(value=value, censored=truth < limit, truth=truth, field=field)
