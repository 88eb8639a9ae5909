"""The requests that ask a saved model for a table: ``assess``, ``zones`` and their like."""

import json
import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._files.saving.atomic import atomic_path
from censspatial._messages import as_shown, figure
from censspatial._report import vector
from censspatial._report.tables import write_csv
from censspatial._requests import commands
from censspatial._requests.commands import QuestionRequest
from censspatial._requests.declaration import option_values
from censspatial._requests.execution import saved
from censspatial._requests.execution.columns import held_values
from censspatial._requests.output import Output


def _answer(request: QuestionRequest, results: CensoredSpatialResults) -> pd.DataFrame:
    """Return the table of the results' method that has the request's name."""
    if isinstance(request, commands.SiteTrendsRequest):
        return results.site_trends(request.threshold, since=request.since, rng=request.seed)
    keywords: dict[str, Any] = {"threshold": request.threshold, "rng": request.seed}
    if isinstance(request, commands.AssessRequest):
        keywords["hold"] = held_values(results.model, request.hold, request.raster)
        if request.times and request.n_times:
            raise ValueError("Give --times or --n-times, not both.")
        keywords |= {"times": request.times or request.n_times, **option_values(request.mass)}
        return results.assess(regions=request.regions, depths=request.depths, **keywords)
    keywords["hold"] = held_values(results.model, request.map.hold, request.map.raster)
    keywords["boundary"] = request.map.boundary
    if isinstance(request, commands.ZonesRequest):
        return results.zones(probability=request.probability, **keywords)
    if isinstance(request, commands.NextSamplesRequest):
        return results.next_samples(request.k, **keywords)
    return results.spare_sites(**keywords)


def _geometry(request: QuestionRequest, model: CensoredSpatialModel, table: pd.DataFrame) -> Any:
    """Return the shapely geometry of each row of an answer: its zone, point or region."""
    if "geometry" in table:
        return table["geometry"].to_numpy()
    if not isinstance(request, commands.AssessRequest):
        return shapely.points(table[list(model.coord_names[:2])].to_numpy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They were given when the regions were first read.
        polygons = model.regions(request.regions).to_numpy()
    return np.repeat(polygons, len(table) // len(polygons))


def _as_text(table: pd.DataFrame) -> str:
    """Return a table as rounded text, transposed if it has a few rows of many columns."""
    cells = table.map(lambda cell: figure(cell) if isinstance(cell, float) else as_shown(cell))
    return (cells.T if len(table) < 4 < table.shape[1] else cells).to_string()


def run_question(request: QuestionRequest, output: Output) -> None:
    """Answer a question from a saved model: show its table and, with ``--out``, write it."""
    out = request.table.out
    if out and out.suffix.lower() not in (*saved.CSV_SUFFIXES, *vector.SUFFIXES):
        raise ValueError(f"--out must end in .csv, .gpkg or .geojson, not {out.suffix}.")
    results = saved.load_results(request.model, request.crs)
    about, crs = results.model.about, saved.output_crs(out, results.model) if out else None
    # Entering this first refuses an existing file before the work.
    with atomic_path(out, overwrite=request.table.overwrite) if out else nullcontext() as path:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            answer = _answer(request, results)
        held = {name: as_shown(value) for name, value in answer.attrs.get("hold", {}).items()}
        table = answer.drop(columns="geometry", errors="ignore")
        flat = table.reset_index(allow_duplicates=True)
        written = flat.assign(**{name: text for name, text in held.items() if name not in flat})
        if path and crs:
            layer = written.assign(geometry=_geometry(request, results.model, answer))
            layer_name = commands.COMMAND_NAMES[type(request)].replace("-", "_")
            vector.write_layers({layer_name: layer}, crs, path)
        elif path:
            write_csv(written, path)

    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    for note in notes:
        output.warning(note)
    remarks = answer.attrs.get("notes", [])
    if request.table.json:
        rows = json.loads(flat.to_json(orient="records", date_format="iso", double_precision=15))
        subject = {"name": about.name, "units": about.units, "threshold": request.threshold}
        output.json(subject | {"hold": held, "rows": rows, "notes": notes + remarks})
        return
    heading = [about.name, *([f"in {about.units}"] if about.units else [])]
    heading += [] if request.threshold is None else [f"against {request.threshold:g}"]
    output.text(", ".join([*heading, *(f"for {name} = {text}" for name, text in held.items())]))
    output.text("\n".join([_as_text(table), *remarks]))
    if out:
        is_local = crs and crs.is_engineering
        output.text(f"Wrote {out}" + (f". {saved.LOCAL_SYSTEM_NOTE}" if is_local else ""))
