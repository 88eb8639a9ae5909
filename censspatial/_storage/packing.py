"""A model's columns, as entries of a manifest and plain arrays.

Each ``pack`` function returns a JSON entry and adds to ``arrays``; its ``unpack`` is the inverse.
"""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._inputs import Input
from censspatial._model.inputs.calendar import Calendar, DateColumn
from censspatial._model.inputs.columns import Columns
from censspatial._model.roles import ROLES, Roles
from censspatial._model.trend.design import ArrayDesign, FormulaDesign
from censspatial._model.trend.safety import require_harmless
from truncell._support import Array

Entry = dict[str, Any]
Arrays = dict[str, Array]

_ROUNDING = 1e-8  # of a column's size: another version's rounding, and no more


def _json_labels(labels: list[Any]) -> list[Any]:
    """Return labels that JSON can hold: anything but finite numbers and booleans becomes text."""
    return [
        v if isinstance(v, int) or (isinstance(v, float) and np.isfinite(v)) else str(v)
        for v in labels
    ]


def _pack_column(key: str, column: pd.Series, arrays: Arrays) -> Entry:
    """Store a column as ``arrays[key]``: its numbers, or else codes of its entry's ``levels``."""
    if column.dtype.kind in "biuf":
        arrays[key] = column.to_numpy()
        return {"name": column.name}
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    arrays[key], levels = (
        (column.cat.codes, column.cat.categories) if is_categorical else pd.factorize(column)
    )
    labels = _json_labels(levels.tolist())
    return {"name": column.name, "categorical": is_categorical, "levels": labels}


def unpack_column(entry: Entry, values: Array) -> pd.Series:
    """Return the column that an entry and its stored ``values`` describe."""
    if "levels" not in entry:
        return pd.Series(values)
    if entry["categorical"]:
        return pd.Series(pd.Categorical.from_codes(values, entry["levels"]))
    return pd.Series(np.array(entry["levels"], dtype=object)[values], dtype=object)


def pack_row_labels(labels: Array, arrays: Arrays) -> Entry:
    """Pack the rows' labels as the column ``rows``."""
    rows = pd.Series(labels, name="rows").infer_objects()
    if rows.dtype.kind not in "biuf":
        rows = pd.Series(_json_labels(rows.tolist()), dtype=object, name="rows")
    return _pack_column("rows", rows, arrays)


def pack_design(design: ArrayDesign | FormulaDesign, arrays: Arrays) -> Entry:
    """Pack the trend: its terms' names, and any formula with the columns that it reads."""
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
        "dates": list(design.calendar.columns),
    }


def unpack_design(entry: Entry, arrays: Arrays, calendar: Calendar) -> ArrayDesign | FormulaDesign:
    """Rebuild the trend. Refuse a formula that is unsafe, or does not reproduce ``exog``."""
    exog = arrays["exog"]
    if entry["trend"] is None:
        return ArrayDesign.of(pd.DataFrame(exog, columns=entry["terms"]), np.arange(len(exog)))[0]
    require_harmless(entry["trend"])
    columns = {
        c["name"]: unpack_column(c, arrays[f"covariates/{k}"])
        for k, c in enumerate(entry["covariates"])
    }
    table = pd.DataFrame(columns, pd.RangeIndex(len(exog)))
    names = None if entry["coord_names"] is None else tuple(entry["coord_names"])
    design = FormulaDesign(entry["trend"], table, names, calendar=calendar.only(entry["dates"]))
    size = np.abs(exog).max(axis=0, initial=0)
    if design.exog.shape != exog.shape or (np.abs(design.exog - exog) > _ROUNDING * size).any():
        raise ValueError("the trend's terms do not reproduce the matrix that was fitted")
    design.names = tuple(entry["terms"])
    return design


def pack_columns(columns: Columns, arrays: Arrays, folder: str = "inputs") -> Entry:
    """Pack the entries ``inputs`` and ``dates``, with the arrays under ``folder``."""
    inputs = []
    for k, (name, values) in enumerate(columns.values.items()):
        arrays[f"{folder}/{k}"] = values
        levels = {"levels": columns.levels[name.column]} if name.kind == "label" else {}
        inputs.append(name._asdict() | levels)
    dates = [{"column": name, **date._asdict()} for name, date in columns.calendar.columns.items()]
    return {"inputs": inputs, "dates": dates}


def unpack_columns(entry: Entry, arrays: Arrays, folder: str = "inputs") -> Columns:
    """Return the columns that `pack_columns` packed under ``folder``."""
    values, levels = {}, {}
    for k, saved in enumerate(entry["inputs"]):
        values[Input(saved["kind"], saved["column"], saved["function"])] = arrays[f"{folder}/{k}"]
        if "levels" in saved:
            levels[saved["column"]] = tuple(saved["levels"])
    dates = {d["column"]: DateColumn(d["spelling"], d["first_year"]) for d in entry["dates"]}
    return Columns(values, levels, Calendar(dates))


def pack_roles(roles: Roles, arrays: Arrays) -> Entry:
    """Pack the names and the contents of the time, depth and site columns."""
    names = {role: getattr(roles, role) for role in ROLES}
    return names | pack_columns(roles.columns, arrays, "roles")


def unpack_roles(entry: Entry | None, arrays: Arrays) -> Roles:
    """Return the roles that `pack_roles` packed. An older file has no entry, and so no roles."""
    if entry is None:
        return Roles()
    names = {role: entry[role] for role in ROLES}
    return Roles(**names, columns=unpack_columns(entry, arrays, "roles"))
