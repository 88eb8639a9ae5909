"""The saved-model format, which docs/saved-format.md describes."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

import truncell as tc
from censspatial._covariance.correlations import (
    PROBES,
    Correlation,
    CorrelationLike,
    as_correlation,
    name_of,
)
from censspatial._files.saving.archive import read_archive, write_archive
from censspatial._files.saving.atomic import refuse_existing
from censspatial._model.building import Keywords, read_covariance, with_levels
from censspatial._model.inputs.geometry import Geometry
from censspatial._model.parameters.validation import checked_values
from censspatial._model.record import Fit, ScoreDraws
from censspatial._model.specification import Origin, Specification
from censspatial._model.targeting import Targeting
from censspatial._samples.censored import Censored
from censspatial._solvers.choice import SolverPlan, VecchiaPlan
from censspatial._storage import packing
from censspatial._storage.packing import Arrays, Entry
from censspatial._transforms.names import as_transform
from censspatial._transforms.ranks import Ranks
from censspatial._version import __version__

_KIND, _VERSION = "censspatial model", 3
_PLAIN_VERSION = (
    2  # It holds any model without ranks or targeting, and an earlier release opens it.
)
_FIT_ARRAYS = ("params", "cov", "params_mc_se", "bse_mc_se", "trace", "sizes")


def save(
    spec: Specification,
    fit: Fit,
    likelihood: Callable[[], tc.Estimate],
    path: str | Path,
    overwrite: bool,
) -> None:
    """Write a fitted model. Its ``likelihood`` may be slow, so it is called after every check."""
    if not overwrite:
        refuse_existing(Path(path))
    response, origin = spec.response, spec.origin
    arrays = {"lower": response.lower, "upper": response.upper}
    arrays |= {"exog": spec.exog, "coords": spec.coords}
    arrays |= {name: getattr(fit, name) for name in _FIT_ARRAYS}
    design = packing.pack_design(spec.design, arrays)
    try:
        # What could not be opened is not written.
        packing.unpack_design(design, arrays, spec.columns.calendar)
    except ValueError as error:
        raise ValueError(f"This model cannot be saved: {error}") from None
    if name_of(spec.correlation) is None:
        arrays["correlation"] = spec.correlation(PROBES)
    noise_by, plan = spec.covariance.noise.by, spec.solver_plan
    manifest: Entry = {
        "written_by": f"censspatial {__version__}",
        "response": {"name": origin.name, "units": origin.units, "transform": spec.transform.name},
        "rows": packing.pack_row_labels(response.rows, arrays),
        "notes": origin.notes,
        "design": design,
        "geometry": asdict(spec.geometry) | {"crs": origin.crs},
        **packing.pack_columns(spec.columns, arrays),
        "roles": packing.pack_roles(spec.roles, arrays),
        "covariance": {
            "terms": spec.covariance.text,
            "correlation": name_of(spec.correlation),
            "anisotropic": spec.anisotropic,
            "noise": spec.covariance.noise.distribution.name,
            "noise_by": noise_by and noise_by.column,
            "n_neighbors": plan.n_neighbors,
            "neighbours_by_distance": isinstance(plan, VecchiaPlan) and plan.by_distance,
        },
        "fit": {
            "method": fit.method,
            "reml": fit.reml,
            "seed": fit.seed,
            "names": fit.problem.names,
            "fixed": dict(fit.fixed),
            "bounds": {
                n: [e if np.isfinite(e) else None for e in ends] for n, ends in fit.bounds.items()
            },
            "at_bound": fit.at_bound,
            "failure": fit.failure,
            "llf": asdict(likelihood()),
        },
    }
    if spec.targeting:
        manifest["targeted"], arrays["targeted"] = spec.targeting
    if draws := fit.score_draws:
        manifest["draws"] = {"effective_size": draws.effective_size}
        arrays |= {"draws/params": draws.params, "draws/is_smooth": draws.is_smooth}
        arrays["draws/scores"] = draws.scores[:, :, np.argsort(spec.used)]
    version = _VERSION if spec.targeting or draws else _PLAIN_VERSION
    write_archive(path, _KIND, version, manifest, arrays, overwrite=overwrite)


def restore(
    path: str | Path, correlation: CorrelationLike | None
) -> tuple[Specification, Fit, tc.Estimate]:
    """Return a saved model, its fit and its log-likelihood. A user's ``correlation`` is code, which
    no file holds, so it must be given again."""
    manifest, arrays = read_archive(path, _KIND, _VERSION)
    try:
        if manifest["version"] == 1:
            _migrate_version_1(manifest)
        spec, entry = _unpack_specification(manifest, arrays, correlation), manifest["fit"]
        is_by_ranks = isinstance(spec.transform, Ranks)
        draws = _unpack_draws(manifest["draws"], arrays, spec) if is_by_ranks else None
        return spec, _unpack_fit(entry, arrays, spec, draws), tc.Estimate(**entry["llf"])
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: an entry is absent or malformed ({error}).") from None
    except ValueError as error:
        raise ValueError(f"{path} cannot be opened: {error}") from None


def _migrate_version_1(manifest: Entry) -> None:
    """Bring a manifest of version 1 to version 2, in place. That version's covariance is a bare
    ``space`` with neighbours by distance, and none of its columns is a date."""
    covariance = manifest["covariance"]
    covariance["anisotropic"] = bool(covariance.pop("anisotropic_dims"))
    covariance |= {"terms": "space", "noise_by": None, "neighbours_by_distance": True}
    manifest |= {"inputs": [], "dates": []}
    manifest["design"]["dates"] = []


def _correlation(name: str | None, supplied: CorrelationLike | None, arrays: Arrays) -> Correlation:
    """Return the correlation that a file names, or else the one ``supplied``, if that matches the
    values saved."""
    if name is not None:
        if supplied is not None:
            raise ValueError(f"it names its correlation, {name!r}, so none may be given")
        return as_correlation(name)
    if supplied is None:
        raise ValueError("it was fitted with a user's own correlation; pass it as correlation=")
    correlation = as_correlation(supplied)
    if not np.allclose(correlation(PROBES), arrays["correlation"], atol=1e-9):
        raise ValueError("the correlation given is not the one that it was fitted with")
    return correlation


def _unpack_specification(
    manifest: Entry, arrays: Arrays, supplied: CorrelationLike | None
) -> Specification:
    """Rebuild the saved model and its data, with any correlation that the user ``supplied``."""
    response, geometry = manifest["response"], manifest["geometry"]
    covariance = manifest["covariance"]
    columns = packing.unpack_columns(manifest, arrays)
    correlation = _correlation(covariance["correlation"], supplied, arrays)
    keywords = Keywords(
        covariance=covariance["terms"],
        correlation=correlation,
        anisotropic=covariance["anisotropic"],
        lonlat=geometry["lonlat"],
        noise=covariance.get("noise", "normal"),
        noise_by=covariance["noise_by"],
    )
    headers = list(dict.fromkeys(name.column for name in columns.values))
    rows = packing.unpack_column(manifest["rows"], arrays["rows"]).to_numpy()
    notes = tuple(manifest["notes"])
    plan = SolverPlan()
    if covariance["n_neighbors"] is not None:
        plan = VecchiaPlan(covariance["n_neighbors"], covariance["neighbours_by_distance"])
    results, column = (
        Censored(arrays["lower"], arrays["upper"], rows=rows),
        manifest.get("targeted"),
    )
    return Specification(
        response=results,
        exog=arrays["exog"],
        coords=arrays["coords"],
        design=packing.unpack_design(manifest["design"], arrays, columns.calendar),
        geometry=Geometry(geometry["dim"], geometry["lonlat"], tuple(geometry["scale"])),
        columns=columns,
        transform=as_transform(response["transform"], results),
        covariance=with_levels(read_covariance(keywords, geometry["dim"], headers), columns),
        correlation=correlation,
        anisotropic=keywords.anisotropic,
        solver_plan=plan,
        roles=packing.unpack_roles(manifest.get("roles"), arrays),
        targeting=None if column is None else Targeting(column, arrays["targeted"].astype(bool)),
        origin=Origin(response["name"], response["units"], geometry["crs"], notes),
    )


def _unpack_fit(entry: Entry, arrays: Arrays, spec: Specification, draws: ScoreDraws | None) -> Fit:
    """Rebuild the fit of the model ``spec``, from the manifest's entry ``fit``."""
    values = checked_values(spec.problem, arrays["params"], "params")
    if list(values) != entry.get("names", list(values)):
        raise ValueError("its parameters are not those of its model")
    return Fit(
        problem=spec.problem.at(values),
        method=entry["method"],
        seed=int(entry["seed"]),
        fixed=entry["fixed"],
        bounds={
            name: (-np.inf if low is None else low, np.inf if high is None else high)
            for name, (low, high) in entry["bounds"].items()
        },
        at_bound=tuple(entry["at_bound"]),
        failure=entry["failure"],
        reml=bool(entry.get("reml")),
        score_draws=draws,
        **{name: arrays[name] for name in _FIT_ARRAYS},
    )


def _unpack_draws(entry: Entry, arrays: Arrays, spec: Specification) -> ScoreDraws:
    """Rebuild the draws of a fit by ranks, whose scores were saved in the user's order of rows."""
    params, is_smooth, scores = (arrays[f"draws/{name}"] for name in ScoreDraws._fields[:3])
    shapes = params.shape, is_smooth.shape, scores.shape[2:]
    expected = (len(scores), len(spec.problem.names)), (len(scores),), (len(spec.used),)
    if shapes != expected or not (np.isfinite(params).all() and np.isfinite(scores).all()):
        raise ValueError("its draws are not those of its model")
    in_canonical_order = scores.take(np.argsort(np.argsort(spec.used)), axis=2)
    return ScoreDraws(params, is_smooth, in_canonical_order, float(entry["effective_size"]))
