"""CSV files in which text stays text."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from censspatial._api.results import CensoredSpatialResults
from censspatial._samples.samples import Samples

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*")


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    is_live = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_live else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    columns = [
        column if column.dtype.kind in "biuf" else column.astype(object).map(_inert)
        for _, column in table.items()
    ]
    safe = pd.concat(columns, axis=1).set_axis([_inert(name) for name in table.columns], axis=1)
    texts = (str(cell) for column in columns if column.dtype.kind not in "biuf" for cell in column)
    plain = all(str(name).isascii() for name in table.columns) and all(
        text.isascii() for text in texts
    )
    # Excel needs the byte-order mark to recognise UTF-8.
    safe.to_csv(path, index=False, encoding="utf-8" if plain else "utf-8-sig")


def beside(given: pd.DataFrame, computed: pd.DataFrame) -> pd.DataFrame:
    """The user's columns, then ours. One of theirs that shares a name with ours gets a suffix."""
    clashes = {name: f"{name}_input" for name in computed.columns}
    return pd.concat([given.rename(columns=clashes), computed], axis=1)


def estimates_table(results: CensoredSpatialResults) -> pd.DataFrame:
    interval = results.conf_int().add_prefix("ci_")
    columns = {
        "estimate": results.params,
        "std_error": results.bse,
        **interval,
        "mc_se": results.params_mc_se,
    }
    return pd.DataFrame(columns).rename_axis("parameter").reset_index()


def imputed_table(results: CensoredSpatialResults, samples: Samples) -> pd.DataFrame:
    imputed = results.imputed.rename(
        columns={name: f"imputed_{name}" for name in ("mean", "sd", "mc_se", "data_mean")}
    )
    # An open end is left empty: a spreadsheet would read -inf as a formula.
    imputed[["lower", "upper"]] = imputed[["lower", "upper"]].where(
        imputed[["lower", "upper"]].abs() < float("inf")
    )
    if results.model.about.noise != "normal":
        imputed = imputed.assign(weight=results.weights, weight_mc_se=results.weights_mc_se)
    imputed.insert(0, "row", imputed.index)
    return beside(samples.data, imputed)
