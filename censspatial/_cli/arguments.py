"""Turning the text of options into the library's arguments."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from censspatial._files.headers import match_column
from censspatial._samples.sites import read_headers

Given = Mapping[str, Any]  # a command's options, by name


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        cut = text.find("=", 1)
        if cut < 0:
            raise ValueError(f"{option} takes NAME=VALUE, not {text!r}.")
        if text[:cut] in found:
            raise ValueError(f"{option} names {text[:cut]!r} twice.")
        found[text[:cut]] = text[cut + 1 :]
    return found


def number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{what} must be a number, not {text!r}.") from None


def check_thresholds(thresholds: Iterable[float], transform: str | None) -> None:
    """Refuse before the work what prediction would refuse after it."""
    for threshold in thresholds:
        if not math.isfinite(threshold):
            raise ValueError("The threshold must be a finite number.")
        if transform and threshold <= 0:
            raise ValueError(
                f"The threshold is in data units, so under {transform} it must be positive."
            )


def transform_of(given: Given) -> str | None:
    if given["log"] and given["transform"] not in (None, "log"):
        raise ValueError(f"--log contradicts --transform {given['transform']}. Give one of them.")
    return "log" if given["log"] else given["transform"]


def file_options(given: Given) -> dict[str, Any]:
    return {name: given[name] for name in ("sheet", "encoding", "decimal")}


def analytes(given: Given) -> dict[str, dict[str, Any]]:
    """The arguments of `read_samples` for each analyte, by name."""
    size = max(len(given["value"] or given["lower"] or ()), 1)
    columns = {
        name: given[name] or [None] * size
        for name in ("value", "censored", "limit", "lower", "upper")
    }
    for name, names in columns.items():
        if len(names) != size:
            # One analyte's flags applied to another would be a silent misreading.
            raise ValueError(f"Give --{name} once for each of the {size} analytes, or not at all.")
    shared = {name: given[name] for name in ("lonlat", "side", "negative_is_limit")}
    shared |= {"coords": given["coords"] or []}
    shared |= {"coord_scale": given["coord_scale"] or None, "missing": given["missing"] or ()}
    shared |= {"where": pairs(given["where"], "--where"), **file_options(given)}
    each = [
        shared | {name: names[k] or None for name, names in columns.items()} for k in range(size)
    ]
    named = {options["value"] or options["lower"] or "": options for options in each}
    if len(named) < size:
        raise ValueError("--value names a column twice.")
    return named


def resolve_trend(given: Given) -> tuple[str, list[str]]:
    """The trend with its columns spelt as in the file, and those columns."""
    trend = given["trend"].strip().removeprefix("~")
    if trend == "1":
        return trend, []
    from censspatial._model.formula import require_harmless, trend_columns  # Slow to import.

    headers = read_headers(
        given["file"],
        coords=[*(given["coords"] or given["value"] or ())],
        sheet=given["sheet"],
        encoding=given["encoding"],
    )
    if trend in headers and "`" not in trend:
        trend = f"`{trend}`"
    require_harmless(trend)
    spelt = {name: match_column(name, headers) for name in trend_columns(trend)}

    def respell(token: re.Match[str]) -> str:
        typed = token[0].strip("`")
        header = spelt.get(typed, typed)
        return token[0] if header == typed else header if header.isidentifier() else f"`{header}`"

    trend = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+(?![\w.]|\s*\()""", respell, trend)
    require_harmless(trend)  # The headers come from the file.
    return trend, list(dict.fromkeys(spelt.values()))
