"""CSV files in which text stays text."""

import re
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from censspatial._api.results import CensoredSpatialResults
from censspatial._samples.samples import Samples

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*")


def _as_inert_text(cell: Any) -> Any:
    """Return a cell with a leading apostrophe if a spreadsheet would run it as a formula."""
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index, so that a spreadsheet shows its text as text."""
    columns = [
        column if column.dtype.kind in "biuf" else column.astype(object).map(_as_inert_text)
        for _, column in table.items()
    ]
    safe = pd.concat(columns, axis=1).set_axis(list(map(_as_inert_text, table.columns)), axis=1)
    cells = (cell for column in columns if column.dtype.kind not in "biuf" for cell in column)
    is_ascii = all(str(text).isascii() for text in chain(table.columns, cells))
    # Excel needs the byte-order mark to recognise UTF-8.
    safe.to_csv(path, index=False, encoding="utf-8" if is_ascii else "utf-8-sig")


def side_by_side(inputs: pd.DataFrame, computed: pd.DataFrame) -> pd.DataFrame:
    """Join the user's columns to ours. One that shares a name with ours gets ``_input``."""
    clashes = {name: f"{name}_input" for name in computed.columns}
    return pd.concat([inputs.rename(columns=clashes), computed], axis=1)


def estimates_table(results: CensoredSpatialResults) -> pd.DataFrame:
    """Return each parameter's estimate, standard error, interval and Monte Carlo error."""
    interval = results.conf_int().add_prefix("ci_")
    table = pd.DataFrame({"estimate": results.params, "std_error": results.bse, **interval})
    return table.assign(mc_se=results.params_mc_se).rename_axis("parameter").reset_index()


def imputed_table(results: CensoredSpatialResults, samples: Samples) -> pd.DataFrame:
    """Return the user's rows, each with its conditional moments and, under t noise, its weight."""
    imputed = results.imputed.rename(
        columns={name: f"imputed_{name}" for name in ("mean", "sd", "mc_se", "data_mean")}
    )
    # An open end is left empty: a spreadsheet would read -inf as a formula.
    ends = imputed[["lower", "upper"]]
    imputed[["lower", "upper"]] = ends.where(ends.abs() < float("inf"))
    if results.model.about.noise != "normal":
        imputed = imputed.assign(weight=results.weights, weight_mc_se=results.weights_mc_se)
    imputed.insert(0, "row", imputed.index)
    return side_by_side(samples.data, imputed)
