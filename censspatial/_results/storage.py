"""The saved-model format, which docs/saved-format.md describes."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import truncell as tc
from censspatial._covariance.correlations import (
    Correlation,
    CorrelationLike,
    as_correlation,
    name_of,
)
from censspatial._covariance.covariance import Covariance
from censspatial._files.archive import read_archive, write_archive
from censspatial._files.atomic import refuse_existing
from censspatial._model.design import ArrayDesign, FormulaDesign
from censspatial._model.geometry import Geometry
from censspatial._model.given import checked_values
from censspatial._model.record import Fit
from censspatial._model.specification import Specification
from censspatial._samples.censored import Censored
from censspatial._transforms.names import as_transform
from censspatial._version import __version__
from truncell._support import Array

_KIND, _VERSION = "censspatial model", 1
_FIT_ARRAYS = ("params", "cov", "params_mc_se", "bse_mc_se", "trace", "sizes")
_PROBES = np.geomspace(0.01, 10, 16)


def _plain(values: list[Any]) -> list[Any]:
    """Labels as JSON holds them: anything but numbers and booleans becomes text."""
    return [
        v if isinstance(v, int) or (isinstance(v, float) and np.isfinite(v)) else str(v)
        for v in values
    ]


def _pack_column(key: str, column: pd.Series, arrays: dict[str, Array]) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": column.name}
    if column.dtype.kind in "biuf":
        arrays[key] = column.to_numpy()
        return entry
    entry["categorical"] = isinstance(column.dtype, pd.CategoricalDtype)
    arrays[key], levels = (
        (column.cat.codes, column.cat.categories) if entry["categorical"] else pd.factorize(column)
    )
    return entry | {"levels": _plain(levels.tolist())}


def _unpack_column(entry: dict[str, Any], values: Array) -> pd.Series:
    if "levels" not in entry:
        return pd.Series(values)
    if entry["categorical"]:
        return pd.Series(pd.Categorical.from_codes(values, entry["levels"]))
    return pd.Series(np.array(entry["levels"], dtype=object)[values], dtype=object)


def _pack_design(design: ArrayDesign | FormulaDesign, arrays: dict[str, Array]) -> dict[str, Any]:
    if isinstance(design, ArrayDesign):
        return {"terms": design.names, "trend": None}
    columns = [
        _pack_column(f"covariates/{k}", column, arrays)
        for k, (_, column) in enumerate(design.covariates.items())
    ]
    return {
        "terms": design.names,
        "trend": design.trend,
        "coord_names": design.coord_names,
        "covariates": columns,
    }


def _unpack_design(entry: dict[str, Any], arrays: dict[str, Array]) -> ArrayDesign | FormulaDesign:
    exog = arrays["exog"]
    if entry["trend"] is None:
        return ArrayDesign.of(pd.DataFrame(exog, columns=entry["terms"]), np.arange(len(exog)))[0]
    from censspatial._model.formula import require_harmless  # Slow to import.

    require_harmless(entry["trend"])
    columns = {
        c["name"]: _unpack_column(c, arrays[f"covariates/{k}"])
        for k, c in enumerate(entry["covariates"])
    }
    names = entry["coord_names"] and tuple(entry["coord_names"])
    design = FormulaDesign(entry["trend"], pd.DataFrame(columns, pd.RangeIndex(len(exog))), names)
    size = np.abs(exog).max(axis=0, initial=0)
    if design.exog.shape != exog.shape or (np.abs(design.exog - exog) > 1e-8 * size).any():
        raise ValueError("the trend's terms do not reproduce the matrix that was fitted")
    design.names = tuple(entry["terms"])
    return design


def save(
    spec: Specification,
    fit: Fit,
    likelihood: Callable[[], tc.Estimate],
    path: str | Path,
    overwrite: bool,
) -> None:
    if not overwrite:
        refuse_existing(Path(path))
    [(_, space)] = spec.covariance.spatial
    correlation, response = space.correlation, spec.response
    arrays = {
        "lower": response.lower,
        "upper": response.upper,
        "exog": spec.exog,
        "coords": spec.coords,
    }
    arrays |= {name: getattr(fit, name) for name in _FIT_ARRAYS}
    design = _pack_design(spec.design, arrays)
    try:
        _unpack_design(design, arrays)  # What could not be opened is not written.
    except ValueError as error:
        raise ValueError(f"This model cannot be saved: {error}") from None
    if name_of(correlation) is None:
        arrays["correlation"] = correlation(_PROBES)
    manifest = {
        "written_by": f"censspatial {__version__}",
        "response": {"name": spec.name, "units": spec.units, "transform": spec.transform.name},
        "rows": _pack_column(
            "rows", pd.Series(response.rows, name="rows").infer_objects().pipe(_labels), arrays
        ),
        "notes": spec.notes,
        "design": design,
        "geometry": asdict(spec.geometry) | {"crs": spec.crs},
        "covariance": {
            "correlation": name_of(correlation),
            "anisotropic_dims": space.anisotropic_dims,
            "n_neighbors": spec.n_neighbors,
        },
        "fit": {
            "method": fit.method,
            "seed": fit.seed,
            "fixed": dict(fit.fixed),
            "bounds": {
                n: [e if np.isfinite(e) else None for e in ends] for n, ends in fit.bounds.items()
            },
            "at_bound": fit.at_bound,
            "failure": fit.failure,
            "llf": asdict(likelihood()),
        },
    }
    write_archive(path, _KIND, _VERSION, manifest, arrays, overwrite=overwrite)


def _labels(rows: pd.Series) -> pd.Series:
    return (
        rows
        if rows.dtype.kind in "biuf"
        else pd.Series(_plain(rows.tolist()), dtype=object, name=rows.name)
    )


def _correlation(
    name: str | None, given: CorrelationLike | None, arrays: dict[str, Array]
) -> Correlation:
    if name is not None:
        if given is not None:
            raise ValueError(f"it names its correlation, {name!r}, so none may be given")
        return as_correlation(name)
    if given is None:
        raise ValueError("it was fitted with a user's own correlation; pass it as correlation=")
    correlation = as_correlation(given)
    if not np.allclose(correlation(_PROBES), arrays["correlation"], atol=1e-9):
        raise ValueError("the correlation given is not the one that it was fitted with")
    return correlation


def restore(
    path: str | Path, correlation: CorrelationLike | None
) -> tuple[Specification, Fit, tc.Estimate]:
    manifest, arrays = read_archive(path, _KIND, _VERSION)
    try:
        return _restore(manifest, arrays, correlation)
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: an entry is absent or malformed ({error}).") from None
    except ValueError as error:
        raise ValueError(f"{path} cannot be opened: {error}") from None


def _restore(
    manifest: dict[str, Any], arrays: dict[str, Array], correlation: CorrelationLike | None
) -> tuple[Specification, Fit, tc.Estimate]:
    response, geometry, covariance, found = (
        manifest[key] for key in ("response", "geometry", "covariance", "fit")
    )
    rows = _unpack_column(manifest["rows"], arrays["rows"]).to_numpy()
    spec = Specification(
        Censored(arrays["lower"], arrays["upper"], rows=rows),
        arrays["exog"],
        arrays["coords"],
        _unpack_design(manifest["design"], arrays),
        Geometry(geometry["dim"], geometry["lonlat"], tuple(geometry["scale"])),
        as_transform(response["transform"]),
        Covariance.plain(
            _correlation(covariance["correlation"], correlation, arrays),
            covariance["anisotropic_dims"],
        ),
        covariance["n_neighbors"],
        response["name"],
        response["units"],
        geometry["crs"],
        tuple(manifest["notes"]),
    )
    checked_values(spec.problem, arrays["params"], "params")
    fit = Fit(
        problem=spec.problem,
        method=found["method"],
        seed=int(found["seed"]),
        fixed=found["fixed"],
        bounds={
            name: (-np.inf if low is None else low, np.inf if high is None else high)
            for name, (low, high) in found["bounds"].items()
        },
        at_bound=tuple(found["at_bound"]),
        failure=found["failure"],
        **{name: arrays[name] for name in _FIT_ARRAYS},
    )
    return spec, fit, tc.Estimate(**found["llf"])
