"""The ``predict`` request: predictions at sites or on a grid, as a table or a GIS file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._files.cells.names import fold
from censspatial._files.saving.atomic import atomic_path
from censspatial._geography.rasters import Raster
from censspatial._messages import unknown_name
from censspatial._report import raster, vector
from censspatial._report.tables import side_by_side, write_csv
from censspatial._requests.commands import PredictRequest
from censspatial._requests.declaration import option_values
from censspatial._requests.execution import columns, saved
from censspatial._requests.execution.parsing import check_thresholds, parse_pairs
from censspatial._requests.output import Output
from censspatial._samples.prediction_sites import read_sites

_UNCERTAINTY = {"all": "all", "trend": True, "none": False}  # The values are the library's.


def run_predict(request: PredictRequest, output: Output) -> None:
    """Predict from a saved model, write the file, and say what was written."""
    _check_options(request)
    out, results = request.out, saved.load_results(request.model, request.crs)
    about = results.model.about
    check_thresholds(request.threshold or (), about.transform)
    crs = saved.output_crs(out, results.model)
    with atomic_path(out, overwrite=request.overwrite) as path:
        size = (_write_sites if request.at else _write_grid)(request, results, crs, path)
    what = "contours from " if out.suffix.lower() in vector.SUFFIXES and not request.at else ""
    output.text(f"Wrote {what}{size:,} predictions of {about.modelled_name} to {out}")
    if crs is not None and crs.is_engineering:
        output.text(saved.LOCAL_SYSTEM_NOTE)
    if not results.converged:
        output.text("Warning: the model's fit did not converge.")


def _check_options(request: PredictRequest) -> None:
    """Raise if the options do not say where to predict, or do not suit the kind of output file."""
    suffix = request.out.suffix.lower()
    has_grid = (request.grid, request.cell_size, request.boundary) != (None, None, None)
    if has_grid == (request.at is not None):
        raise ValueError("Say where to predict with either --at FILE, or --grid N or --cell-size.")
    if request.grid is not None and request.cell_size is not None:
        raise ValueError("Give --grid or --cell-size, not both.")
    if suffix not in (*raster.SUFFIXES, *vector.SUFFIXES, *saved.CSV_SUFFIXES):
        raise ValueError(f"--out must end in .csv, .tif, .gpkg or .geojson, not {suffix}.")
    if request.at and (suffix in raster.SUFFIXES or request.hold):
        raise ValueError("A GeoTIFF and --hold go with --grid, not with --at.")
    if request.bands and suffix not in raster.SUFFIXES:
        raise ValueError("--bands applies to a GeoTIFF only; end --out in .tif.")
    if (choice := request.parameter_uncertainty) not in _UNCERTAINTY:
        raise ValueError(unknown_name("--parameter-uncertainty", choice, _UNCERTAINTY))


def _prediction_keywords(request: PredictRequest) -> dict[str, Any]:
    """Return the keywords that ``get_prediction`` and ``predict_grid`` both take."""
    return {
        "parameter_uncertainty": _UNCERTAINTY[request.parameter_uncertainty],
        "n_jobs": request.parallel.jobs,
        "scheduler": request.parallel.scheduler,
        "rng": request.seed,
    }


def _read_sites(request: PredictRequest, model: CensoredSpatialModel, file: Path) -> pd.DataFrame:
    """Return the table of sites in a file, with a column added for each ``--raster``."""
    about, coords = model.about, list(model.coord_names)
    texts = [name for name in columns.text_columns(about) if name not in coords]
    numbers = [*about.numbers, *(name for name in about.categories if name not in texts)]
    from_rasters = set(map(fold, parse_pairs(request.raster, "--raster")))
    table = read_sites(
        file,
        coords=coords,
        covariates=[name for name in numbers if fold(name) not in from_rasters],
        categorical=texts,
        locate=model.locate,
        **option_values(request.format),
    )
    spellings = {fold(name): name for name in numbers}
    added = columns.sampled_rasters(request.raster, table[coords], about.crs, about.lonlat)
    return table.assign(**{spellings.get(fold(name), name): added[name] for name in added})


def _write_sites(
    request: PredictRequest, results: CensoredSpatialResults, crs: Any, path: Path
) -> int:
    """Write the sites of ``--at`` with their predictions, as CSV if there is no ``crs`` and
    otherwise as points. Return their number."""
    assert request.at
    about, coords = results.model.about, list(results.model.coord_names)
    table = _read_sites(request, results.model, request.at)
    if about.from_arrays:
        sites = table[coords]
        exog = table.assign(Intercept=1.0)[list(about.trend)] if about.numbers else None
    else:
        texts = [name for name in columns.text_columns(about) if name not in coords]
        levels = {name: columns.as_categories(about, name, table[name].tolist()) for name in texts}
        sites, exog = table.assign(**levels), None
    prediction = results.get_prediction(sites, exog, **_prediction_keywords(request))
    written = side_by_side(table, prediction.summary_frame(thresholds=request.threshold or ()))
    if crs is None:
        write_csv(written, path)
    else:
        points = shapely.points(table[coords[:2]].to_numpy())
        vector.write_layers({"predictions": written.assign(geometry=points)}, crs, path)
    return len(written)


def _write_grid(
    request: PredictRequest, results: CensoredSpatialResults, crs: Any, path: Path
) -> int:
    """Write predictions on a grid as contours, a GeoTIFF or CSV, by the suffix of ``path``.
    Return the number of cells used."""
    model, thresholds = results.model, request.threshold or ()
    grid = results.predict_grid(
        hold=columns.held_values(model, request.hold, request.raster),
        cell_size=request.cell_size,
        boundary=request.boundary,
        **_prediction_keywords(request) | ({} if request.grid is None else {"shape": request.grid}),
    )
    if path.suffix.lower() in vector.SUFFIXES:
        layers = {"contours": vector.median_contours(grid, thresholds)}
        if thresholds:
            layers["above"] = vector.exceedance_areas(grid, thresholds)
        vector.write_layers(layers, crs, path)
        return int(grid.near.sum())

    summary = grid.prediction.summary_frame(thresholds=thresholds)
    # A plain --grid keeps every cell, and says which are near the data.
    masking = request.cell_size, request.boundary, request.bands, request.raster
    is_masked = any(option is not None for option in masking)
    if not is_masked:
        summary["near_data"] = grid.near.ravel()
    if crs is not None:
        bands = summary[raster.chosen_bands(list(summary.columns), request.bands)]
        raster.write_geotiff(grid, bands, crs, path, is_masked)
    else:
        centres = (axis.ravel() for axis in np.meshgrid(grid.x, grid.y))
        held = {name: value for name, value in grid.held.items() if not isinstance(value, Raster)}
        cells = pd.DataFrame(dict(zip(model.coord_names, centres, strict=False)) | held)
        table = side_by_side(cells, summary)
        write_csv(table[grid.near.ravel()] if is_masked else table, path)
    return int(grid.near.sum()) if is_masked else len(summary)
