"""``predict``."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._api.loading import load
from censspatial._api.model import CensoredSpatialModel
from censspatial._cli.arguments import Given, check_thresholds, file_options
from censspatial._cli.columns import held_values, text_columns, typed
from censspatial._files.atomic import atomic_path
from censspatial._messages import unknown_name
from censspatial._report import raster
from censspatial._report.folder import MODEL
from censspatial._report.tables import beside, write_csv
from censspatial._samples.sites import read_sites

_UNCERTAIN = {"all": "all", "trend": True, "none": False}


def _sites(model: CensoredSpatialModel, given: Given) -> tuple[pd.DataFrame, Any, Any]:
    """The file's table, and the sites and exog that it stands for."""
    about, coords = model.about, list(model.coord_names)
    texts = [name for name in text_columns(about) if name not in coords]
    numbers = [*about.numbers, *(name for name in about.categories if name not in texts)]
    table = read_sites(
        given["at"],
        coords=coords,
        covariates=numbers,
        categorical=texts,
        locate=model.locate,
        **file_options(given),
    )
    if not about.from_arrays:
        values = {name: typed(about, name, table[name].tolist()) for name in texts}
        return table, table.assign(**values), None
    if about.numbers:
        return table, table[coords], table.assign(Intercept=1.0)[list(about.trend)]
    return table, table[coords], None


def run_predict(given: Given) -> None:
    out = given["out"]
    thresholds = given["threshold"] or ()
    is_raster = out.suffix.lower() in (".tif", ".tiff")
    if (given["at"] is None) == (given["grid"] is None):
        raise ValueError("Say where to predict with either --at FILE or --grid N.")
    if not is_raster and out.suffix.lower() not in (".csv", ".txt", ""):
        raise ValueError(f"--out must end in .csv or .tif, not {out.suffix}.")
    if given["at"] and (is_raster or given["hold"]):
        raise ValueError("A GeoTIFF and --hold go with --grid, not with --at.")
    if given["parameter_uncertainty"] not in _UNCERTAIN:
        choice = given["parameter_uncertainty"]
        raise ValueError(unknown_name("--parameter-uncertainty", choice, _UNCERTAIN))
    if given["crs"] and not is_raster:
        raise ValueError("--crs applies to a GeoTIFF only; end --out in .tif.")
    results = load(given["model"] / MODEL if given["model"].is_dir() else given["model"])
    about = results.model.about
    check_thresholds(thresholds, about.transform)
    crs = raster.coordinate_system(about, given["crs"]) if is_raster else None
    options = {"n_jobs": given["jobs"], "scheduler": given["scheduler"], "rng": given["seed"]}
    options["parameter_uncertainty"] = _UNCERTAIN[given["parameter_uncertainty"]]

    with atomic_path(out, overwrite=given["overwrite"]) as temporary:
        if given["at"]:
            table, sites, exog = _sites(results.model, given)
            found = results.get_prediction(sites, exog, **options).summary_frame(
                thresholds=thresholds
            )
        else:
            grid = results.predict_grid(
                given["grid"], hold=held_values(results.model, given["hold"]), **options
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
    print(f"Wrote {len(found):,} predictions of {about.modelled_name} to {out}")
    if crs is not None and not (crs.is_geographic or crs.is_projected):
        print("Its coordinate system is a local one. To place it on the Earth, give --crs.")
    if not results.converged:
        print("Warning: the model's fit did not converge.")
