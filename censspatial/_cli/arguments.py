"""Turning the text of options into the library's arguments."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from censspatial._files.tables.headers import fold, match_column
from censspatial._messages import unknown_name
from censspatial._model.trend.formula import is_level, require_harmless, trend_columns
from censspatial._samples.reader import read_columns
from censspatial._samples.request import NoCoordinatesError

Given = Mapping[str, Any]  # a command's options, by name
Read = TypeVar("Read")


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


def thresholds_of(texts: list[str] | None, names: list[str]) -> dict[str, float]:
    """By analyte, from one number for all, one for each in order, or ``NAME=T``."""
    if texts and all("=" in text for text in texts):
        spelt = {fold(name): name for name in names}
        found = {}
        for name, _, text in (each.rpartition("=") for each in texts):
            if fold(name) not in spelt:
                raise ValueError(f"In --threshold: {unknown_name('analyte', name, names)}")
            if spelt[fold(name)] in found:
                raise ValueError(f"--threshold names {name!r} twice.")
            found[spelt[fold(name)]] = number(text, f"--threshold {name}")
        return found
    levels = [number(text, "--threshold") for text in texts or ()]
    if len(levels) not in (0, 1, len(names)):
        raise ValueError(
            f"There are {len(levels)} thresholds for {len(names)} analyte(s). Give --threshold "
            "once, once for each analyte in order, or as NAME=T."
        )
    return dict(zip(names, levels * len(names) if len(levels) == 1 else levels, strict=False))


def transform_of(given: Given) -> str | None:
    if given["log"] and given["transform"] not in (None, "log"):
        raise ValueError(f"--log contradicts --transform {given['transform']}. Give one of them.")
    return "log" if given["log"] else given["transform"]


def file_options(given: Given) -> dict[str, Any]:
    return {name: given[name] for name in ("sheet", "encoding", "decimal")}


def shared_options(given: Given) -> dict[str, Any]:
    """The arguments of `read_samples` that hold for every analyte."""
    names = "lonlat", "side", "negative_is_limit", "where", "sites", "on"
    options = {name: given[name] for name in names} | file_options(given)
    options |= {name: given[name] or None for name in ("coords", "coord_scale")}
    meanings = [text.rpartition("=")[::2] for text in given["flag_means"] or ()]
    if not all(code for code, _ in meanings):
        raise ValueError("--flag-means takes CODE=MEANING, such as D=below.")
    return options | {"missing": given["missing"] or (), "flag_means": dict(meanings)}


def analytes(given: Given) -> dict[str, dict[str, Any]]:
    """The arguments of `read_samples` for each analyte, by name."""
    size = max(len(given["analyte"] or given["value"] or given["lower"] or ()), 1)
    # The rows of a long table share their columns. In a wide one, one analyte's flags or limit
    # applied to another would be a silent misreading.
    columns = "value", "censored", "limit", "lower", "upper"
    shareable = ("units", "to_units", *(columns if given["analyte"] else ()))
    each = [shared_options(given) for _ in range(size)]
    for name in (*columns, "analyte", "limit_value", "units", "to_units"):
        values = given[name] or [None] * size
        if len(values) == 1 and name in shareable:
            values = values * size
        if len(values) != size:
            flag = name.replace("_", "-")
            raise ValueError(f"Give --{flag} once for each of the {size} analytes, or not at all.")
        for options, value in zip(each, values, strict=True):
            options[name] = value if name in ("limit_value", "units") else value or None
    named = {o["analyte"] or o["value"] or o["lower"] or "": o for o in each}
    if len(named) < size:
        raise ValueError(
            "--analyte names one twice." if given["analyte"] else "--value names a column twice."
        )
    return named


def perhaps_unlocated(read: Callable[..., Read], given: Given, options: Mapping[str, Any]) -> Read:
    """With no --coords, a file that implies none is read without: its covariance may need none."""
    try:
        return read(given["file"], **options)
    except NoCoordinatesError as error:
        if error.is_of_agency and re.search(
            r"\b(?:space|site)\b(?!\))", given.get("covariance", "space")
        ):
            raise
        return read(given["file"], **{**options, "coords": []})


def _headers(given: Given) -> list[str]:
    """By the first analyte that can be read."""
    *others, last = analytes(given).values()
    for options in others:
        with suppress(ValueError):
            return perhaps_unlocated(read_columns, given, options)
    return perhaps_unlocated(read_columns, given, last)


def resolve_trend(given: Given) -> tuple[str, list[str]]:
    """The trend with its columns spelt as in the file, and those columns."""
    trend = given["trend"].strip().removeprefix("~")
    if is_level(trend):
        return trend, []
    headers = _headers(given)
    mapped = [
        name for name in pairs(given["raster"], "--raster") if fold(name) not in map(fold, headers)
    ]
    headers += mapped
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
    return trend, [name for name in dict.fromkeys(spelt.values()) if name not in mapped]
