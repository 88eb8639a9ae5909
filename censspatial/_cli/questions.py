"""``assess``, ``zones``, ``site-trends``, ``next-samples`` and ``spare-sites``."""

import json
import sys
import warnings
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._api.results import CensoredSpatialResults
from censspatial._cli.arguments import Given
from censspatial._cli.columns import held_values
from censspatial._cli.saved import CSV_SUFFIXES, LOCAL_SYSTEM, load_model, system_for
from censspatial._files.saving.atomic import atomic_path
from censspatial._messages import as_shown, figure
from censspatial._report import vector
from censspatial._report.tables import write_csv

_PASSED_ON = (
    *("threshold", "regions", "boundary", "depths", "porosity", "thickness", "length_unit"),
    *("probability", "since", "k"),
)


def _answer(results: CensoredSpatialResults, question: str, given: Given) -> pd.DataFrame:
    options = {name: given[name] for name in _PASSED_ON if name in given}
    if "hold" in given:
        options["hold"] = held_values(results.model, given["hold"], given["raster"])
    if "times" in given:
        if given["times"] and given["n_times"]:
            raise ValueError("Give --times or --n-times, not both.")
        options["times"] = given["times"] or given["n_times"]
    return getattr(results, question)(rng=given["seed"], **options)


def _geometry(results: CensoredSpatialResults, table: pd.DataFrame, given: Given) -> Any:
    if "geometry" in table:
        return table["geometry"].to_numpy()
    if "regions" not in given:
        return shapely.points(table[list(results.model.coord_names[:2])].to_numpy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They were given when the regions were first read.
        polygons = results.model.regions(given["regions"]).to_numpy()
    return np.repeat(polygons, len(table) // len(polygons))


def _as_text(table: pd.DataFrame) -> str:
    """A few rows of many columns read best on their side."""
    cells = table.map(lambda cell: figure(cell) if isinstance(cell, float) else as_shown(cell))
    return (cells.T if len(table) < 4 < table.shape[1] else cells).to_string()


def run_question(question: str, given: Given) -> None:
    out = given["out"]
    if out and out.suffix.lower() not in (*CSV_SUFFIXES, *vector.SUFFIXES):
        raise ValueError(f"--out must end in .csv, .gpkg or .geojson, not {out.suffix}.")
    results = load_model(given)
    about, crs = results.model.about, out and system_for(out, results.model)
    with ExitStack() as stack:
        path = out and stack.enter_context(atomic_path(out, overwrite=given["overwrite"]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            table = _answer(results, question, given)
        held = {name: as_shown(value) for name, value in table.attrs.get("hold", {}).items()}
        plain = table.drop(columns="geometry", errors="ignore")
        flat = plain.reset_index(allow_duplicates=True)
        saved = flat.assign(**{name: text for name, text in held.items() if name not in flat})
        if crs:
            layer = saved.assign(geometry=_geometry(results, table, given))
            vector.write_layers({question: layer}, crs, path)
        elif out:
            write_csv(saved, path)

    notes = list(dict.fromkeys(str(each.message) for each in caught))
    for note in notes:
        print(f"Warning: {note}", file=sys.stderr)
    if given["json"]:
        rows = json.loads(flat.to_json(orient="records", date_format="iso", double_precision=15))
        found = {"name": about.name, "units": about.units, "threshold": given["threshold"]}
        print(json.dumps(found | {"hold": held, "rows": rows, "notes": notes}, indent=1))
        return
    heading = [about.name, *([f"in {about.units}"] if about.units else [])]
    heading += [] if given["threshold"] is None else [f"against {given['threshold']:g}"]
    print(", ".join([*heading, *(f"for {name} = {text}" for name, text in held.items())]))
    print(_as_text(plain))
    if out:
        print(f"Wrote {out}" + (f". {LOCAL_SYSTEM}" if crs and crs.is_engineering else ""))
