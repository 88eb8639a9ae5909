"""``predict``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._cli.arguments import Given, check_thresholds, file_options, pairs
from censspatial._cli.columns import held_values, sampled_rasters, text_columns, typed
from censspatial._cli.saved import CSV_SUFFIXES, LOCAL_SYSTEM, load_model, system_for
from censspatial._files.saving.atomic import atomic_path
from censspatial._files.tables.headers import fold
from censspatial._geography.rasters import Raster
from censspatial._messages import unknown_name
from censspatial._report import raster, vector
from censspatial._report.tables import beside, write_csv
from censspatial._samples.sites import read_sites

_RASTERS = (".tif", ".tiff")
_UNCERTAIN = {"all": "all", "trend": True, "none": False}


def _sites(model: CensoredSpatialModel, given: Given) -> tuple[pd.DataFrame, Any, Any]:
    """The file's table, and the sites and exog that it stands for."""
    about, coords = model.about, list(model.coord_names)
    texts = [name for name in text_columns(about) if name not in coords]
    numbers = [*about.numbers, *(name for name in about.categories if name not in texts)]
    mapped = {fold(name) for name in pairs(given["raster"], "--raster")}
    table = read_sites(
        given["at"],
        coords=coords,
        covariates=[name for name in numbers if fold(name) not in mapped],
        categorical=texts,
        locate=model.locate,
        **file_options(given),
    )
    if mapped:
        spelt = {fold(name): name for name in numbers}
        found = sampled_rasters(given["raster"], table[coords], about.crs, about.lonlat)
        table = table.assign(**{spelt.get(fold(name), name): each for name, each in found.items()})
    if not about.from_arrays:
        values = {name: typed(about, name, table[name].tolist()) for name in texts}
        return table, table.assign(**values), None
    if about.numbers:
        return table, table[coords], table.assign(Intercept=1.0)[list(about.trend)]
    return table, table[coords], None


def _check(given: Given) -> None:
    suffix = given["out"].suffix.lower()
    has_grid = any(given[name] is not None for name in ("grid", "cell_size", "boundary"))
    if has_grid == (given["at"] is not None):
        raise ValueError("Say where to predict with either --at FILE, or --grid N or --cell-size.")
    if given["grid"] is not None and given["cell_size"] is not None:
        raise ValueError("Give --grid or --cell-size, not both.")
    if suffix not in (*_RASTERS, *vector.SUFFIXES, *CSV_SUFFIXES):
        raise ValueError(f"--out must end in .csv, .tif, .gpkg or .geojson, not {suffix}.")
    if given["at"] and (suffix in _RASTERS or given["hold"]):
        raise ValueError("A GeoTIFF and --hold go with --grid, not with --at.")
    if given["bands"] and suffix not in _RASTERS:
        raise ValueError("--bands applies to a GeoTIFF only; end --out in .tif.")
    if given["parameter_uncertainty"] not in _UNCERTAIN:
        choice = given["parameter_uncertainty"]
        raise ValueError(unknown_name("--parameter-uncertainty", choice, _UNCERTAIN))


def _at_sites(
    results: CensoredSpatialResults, given: Given, options: dict[str, Any], crs: Any, path: Path
) -> int:
    table, sites, exog = _sites(results.model, given)
    prediction = results.get_prediction(sites, exog, **options)
    found = beside(table, prediction.summary_frame(thresholds=given["threshold"] or ()))
    if crs is None:
        write_csv(found, path)
    else:
        points = shapely.points(table[list(results.model.coord_names[:2])].to_numpy())
        vector.write_layers({"predictions": found.assign(geometry=points)}, crs, path)
    return len(found)


def _on_grid(
    results: CensoredSpatialResults, given: Given, options: dict[str, Any], crs: Any, path: Path
) -> int:
    model, thresholds = results.model, given["threshold"] or ()
    options |= {name: given[name] for name in ("cell_size", "boundary")}
    options |= {} if given["grid"] is None else {"shape": given["grid"]}
    grid = results.predict_grid(hold=held_values(model, given["hold"], given["raster"]), **options)
    if path.suffix.lower() in vector.SUFFIXES:
        median = grid.prediction.quantile(0.5, obs=True, data_units=True)
        layers = {"contours": vector.contours(grid, median, thresholds)}
        if thresholds:
            chances = {each: grid.prediction.exceedance(each) for each in thresholds}
            layers["above"] = vector.likely_above(grid, chances)
        vector.write_layers(layers, crs, path)
        return int(grid.near.sum())

    found = grid.prediction.summary_frame(thresholds=thresholds)
    # A plain --grid keeps every cell, and says which are near the data.
    is_masked = any(
        given[name] is not None for name in ("cell_size", "boundary", "bands", "raster")
    )
    if not is_masked:
        found["near_data"] = grid.near.ravel()
    if crs is not None:
        bands = found[raster.chosen_bands(list(found.columns), given["bands"])]
        raster.write_geotiff(grid, bands, crs, path, is_masked)
    else:
        cells = (axis.ravel() for axis in np.meshgrid(grid.x, grid.y))
        held = {name: value for name, value in grid.held.items() if not isinstance(value, Raster)}
        table = beside(
            pd.DataFrame(dict(zip(model.coord_names, cells, strict=False)) | held), found
        )
        write_csv(table[grid.near.ravel()] if is_masked else table, path)
    return int(grid.near.sum()) if is_masked else len(found)


def run_predict(given: Given) -> None:
    _check(given)
    out, results = given["out"], load_model(given)
    about = results.model.about
    check_thresholds(given["threshold"] or (), about.transform)
    crs = system_for(out, results.model)
    options = {"n_jobs": given["jobs"], "scheduler": given["scheduler"], "rng": given["seed"]}
    options["parameter_uncertainty"] = _UNCERTAIN[given["parameter_uncertainty"]]
    with atomic_path(out, overwrite=given["overwrite"]) as path:
        size = (_at_sites if given["at"] else _on_grid)(results, given, options, crs, path)
    what = "contours from" if out.suffix.lower() in vector.SUFFIXES and not given["at"] else ""
    print(
        " ".join(
            filter(None, ["Wrote", what, f"{size:,} predictions of {about.modelled_name} to {out}"])
        )
    )
    if crs is not None and crs.is_engineering:
        print(LOCAL_SYSTEM)
    if not results.converged:
        print("Warning: the model's fit did not converge.")
