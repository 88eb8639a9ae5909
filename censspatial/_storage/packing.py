"""A model's columns, as entries of a manifest and plain arrays."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._inputs import Input
from censspatial._model.inputs.calendar import Calendar, DateColumn
from censspatial._model.inputs.columns import Columns
from censspatial._model.roles import ROLES, Roles
from censspatial._model.trend.design import ArrayDesign, FormulaDesign
from censspatial._model.trend.formula import require_harmless
from truncell._support import Array

Entry = dict[str, Any]
Arrays = dict[str, Array]

_REPRODUCED = 1e-8  # of a column's size: another version's rounding, and no more


def _plain(values: list[Any]) -> list[Any]:
    """Labels as JSON holds them: anything but numbers and booleans becomes text."""
    return [
        v if isinstance(v, int) or (isinstance(v, float) and np.isfinite(v)) else str(v)
        for v in values
    ]


def _pack_column(key: str, column: pd.Series, arrays: Arrays) -> Entry:
    entry: Entry = {"name": column.name}
    if column.dtype.kind in "biuf":
        arrays[key] = column.to_numpy()
        return entry
    entry["categorical"] = isinstance(column.dtype, pd.CategoricalDtype)
    arrays[key], levels = (
        (column.cat.codes, column.cat.categories) if entry["categorical"] else pd.factorize(column)
    )
    return entry | {"levels": _plain(levels.tolist())}


def unpack_column(entry: Entry, values: Array) -> pd.Series:
    if "levels" not in entry:
        return pd.Series(values)
    if entry["categorical"]:
        return pd.Series(pd.Categorical.from_codes(values, entry["levels"]))
    return pd.Series(np.array(entry["levels"], dtype=object)[values], dtype=object)


def pack_labels(labels: Array, arrays: Arrays) -> Entry:
    """The rows' labels."""
    rows = pd.Series(labels, name="rows").infer_objects()
    if rows.dtype.kind not in "biuf":
        rows = pd.Series(_plain(rows.tolist()), dtype=object, name="rows")
    return _pack_column("rows", rows, arrays)


def pack_design(design: ArrayDesign | FormulaDesign, arrays: Arrays) -> Entry:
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
    if design.exog.shape != exog.shape or (np.abs(design.exog - exog) > _REPRODUCED * size).any():
        raise ValueError("the trend's terms do not reproduce the matrix that was fitted")
    design.names = tuple(entry["terms"])
    return design


def pack_columns(columns: Columns, arrays: Arrays, folder: str = "inputs") -> Entry:
    """The entries ``inputs`` and ``dates``."""
    inputs = []
    for k, (name, values) in enumerate(columns.values.items()):
        arrays[f"{folder}/{k}"] = values
        levels = {"levels": columns.levels[name.column]} if name.kind == "label" else {}
        inputs.append(name._asdict() | levels)
    dates = [{"column": name, **each._asdict()} for name, each in columns.calendar.columns.items()]
    return {"inputs": inputs, "dates": dates}


def unpack_columns(manifest: Entry, arrays: Arrays, folder: str = "inputs") -> Columns:
    inputs = manifest["inputs"]
    values = {
        Input(each["kind"], each["column"], each["function"]): arrays[f"{folder}/{k}"]
        for k, each in enumerate(inputs)
    }
    levels = {each["column"]: tuple(each["levels"]) for each in inputs if "levels" in each}
    dates = {
        each["column"]: DateColumn(each["spelling"], each["first_year"])
        for each in manifest["dates"]
    }
    return Columns(values, levels, Calendar(dates))


def pack_roles(roles: Roles, arrays: Arrays) -> Entry:
    return {role: getattr(roles, role) for role in ROLES} | pack_columns(
        roles.columns, arrays, "roles"
    )


def unpack_roles(entry: Entry | None, arrays: Arrays) -> Roles:
    if entry is None:
        return Roles()
    return Roles(
        **{role: entry[role] for role in ROLES}, columns=unpack_columns(entry, arrays, "roles")
    )
