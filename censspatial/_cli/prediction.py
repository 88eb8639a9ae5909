"""``predict``."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._api.loading import load
from censspatial._api.results import CensoredSpatialResults
from censspatial._cli.arguments import Given, file_options, number, pairs
from censspatial._files.atomic import atomic_path
from censspatial._files.headers import fold
from censspatial._model.design import FormulaDesign
from censspatial._report import raster
from censspatial._report.folder import MODEL
from censspatial._report.tables import beside, write_csv
from censspatial._samples.sites import read_sites


def _typed(results: CensoredSpatialResults, name: str, texts: list[str]) -> list[Any]:
    """Cells as the category that each spells; text that spells none is kept, to be refused."""
    known = {str(level): level for level in getattr(results._spec.design, "categories", {})[name]}
    return [known.get(text, text) for text in texts]


def _text_columns(results: CensoredSpatialResults) -> list[str]:
    categories = getattr(results._spec.design, "categories", {})
    return [
        name for name, levels in categories.items() if not all(isinstance(x, float) for x in levels)
    ]


def _held(results: CensoredSpatialResults, texts: list[str] | None) -> dict[str, Any]:
    spelt, held = {fold(name): name for name in results.model.typical_values}, {}
    for typed, text in pairs(texts, "--hold").items():
        name = spelt.get(fold(typed), typed)
        is_text = name in _text_columns(results)
        held[name] = _typed(results, name, [text])[0] if is_text else number(text, f"--hold {name}")
    return held


def _sites(results: CensoredSpatialResults, given: Given) -> tuple[pd.DataFrame, Any, Any]:
    """The file's table, and the sites and exog that it stands for."""
    design, names, texts = (
        results._spec.design,
        list(results.model.coord_names),
        _text_columns(results),
    )
    if isinstance(design, FormulaDesign):
        covariates = list(design.covariates)
    else:
        covariates = (
            [] if design.constant is not None else [t for t in design.terms if t != "Intercept"]
        )
    numeric = [name for name in covariates if name not in (*texts, *names)]
    table = read_sites(
        given["at"], coords=names, covariates=numeric, categorical=texts, **file_options(given)
    )
    if isinstance(design, FormulaDesign):
        return (
            table,
            table.assign(**{name: _typed(results, name, table[name].tolist()) for name in texts}),
            None,
        )
    return (
        table,
        table[names],
        table.assign(Intercept=1.0)[list(design.terms)] if covariates else None,
    )


def run_predict(given: Given) -> None:
    out, thresholds, is_raster = (
        given["out"],
        given["threshold"] or (),
        given["out"].suffix.lower() in (".tif", ".tiff"),
    )
    if (given["at"] is None) == (given["grid"] is None):
        raise ValueError("Say where to predict with either --at FILE or --grid N.")
    if not is_raster and out.suffix.lower() not in (".csv", ".txt", ""):
        raise ValueError(f"--out must end in .csv or .tif, not {out.suffix}.")
    if given["at"] and (is_raster or given["hold"]):
        raise ValueError("A GeoTIFF and --hold go with --grid, not with --at.")
    if given["crs"] and not is_raster:
        raise ValueError("--crs applies to a GeoTIFF only; end --out in .tif.")
    results = load(given["model"] / MODEL if given["model"].is_dir() else given["model"])
    results._spec.transform.threshold(thresholds)
    crs = raster.coordinate_system(results._spec, given["crs"]) if is_raster else None
    options = {"n_jobs": given["jobs"], "scheduler": given["scheduler"], "rng": given["seed"]}

    with atomic_path(out, overwrite=given["overwrite"]) as temporary:
        if given["at"]:
            table, sites, exog = _sites(results, given)
            found = results.get_prediction(sites, exog, **options).summary_frame(
                thresholds=thresholds
            )
        else:
            grid = results.predict_grid(
                given["grid"], hold=_held(results, given["hold"]), **options
            )
            found = grid.prediction.summary_frame(thresholds=thresholds).assign(
                near_data=grid.near.ravel()
            )
            cells = (axis.ravel() for axis in np.meshgrid(grid.x, grid.y))
            table = pd.DataFrame(
                dict(zip(results.model.coord_names, cells, strict=False)) | grid.held
            )
        if is_raster:
            raster.write_geotiff(grid, found, crs, temporary)
        else:
            write_csv(beside(table, found), temporary)
    print(f"Wrote {len(found):,} predictions of {results._spec.modelled_name} to {out}")
    if crs is not None and not (crs.is_geographic or crs.is_projected):
        print("Its coordinate system is a local one. To place it on the Earth, give --crs.")
    if not results.converged:
        print("Warning: the model's fit did not converge.")
