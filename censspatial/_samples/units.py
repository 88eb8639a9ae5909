"""The units of the response, and signs that a table mixes units or analytes."""

import re
from collections.abc import Sequence

import pandas as pd

from censspatial._files.headers import fold
from censspatial._samples.covariates import categories

_UNIT = re.compile(
    r"[munpk]?(?:g|mol|eq|bq|ci|s)(?:/\w|.?(?:l|kg|g|m\d?)-\d).*|(?:cfu|mpn)/.+"
    r"|pp[mbt]v?|(?:wt)?%|[kcm]?m|ft|feet|met(?:er|re)s?|ntu|°[nsewc]?|dd"
    r"|(?:dec(?:imal)?\.?)?deg(?:rees?)?|units?:?"
)
_UNITS_HEADER = re.compile(r"(.*?)[_./-]?(?:units?|uom)(?:code)?")
_OF_THE_RESULT = re.compile(r"|(?:result|value|conc|measure|report|detection|limit|m?dl|rl).*")
_ANALYTE_HEADER = re.compile(
    r"(?:analyte|param(?:eter)?|characteristic|chemical|compound|determinand|substance)_?(?:name)?"
)
_IN_BRACKETS = re.compile(r".*[(\[](.+)[)\]]")


def unit_key(text: str) -> str:
    """One spelling for ``µg/L``, ``(ug/l)`` and the like."""
    return fold(text).strip("()[]").replace("μ", "u").replace("−", "-")


def is_unit(text: str) -> bool:
    """Whether ``text`` is a usual unit of concentration, length or angle."""
    return bool(_UNIT.fullmatch(unit_key(text)))


def find_units(
    cells: pd.DataFrame, results: Sequence[str], units_row: pd.Series | None
) -> tuple[str | None, list[str]]:
    """The units of the ``results`` columns, if stated and constant, and warnings if they vary."""
    stated: dict[str, list[str]] = {}
    for name in results:
        if units_row is not None and (text := str(units_row[name]).strip("()[] -")):
            stated[name] = [text]
        elif (found := _IN_BRACKETS.fullmatch(name)) and is_unit(found[1]):
            stated[name] = [found[1].strip()]
    warnings = []
    for name, column in cells.items():
        subject = _UNITS_HEADER.fullmatch(fold(name))
        if subject and (_OF_THE_RESULT.fullmatch(subject[1]) or subject[1] in map(fold, results)):
            stated[name] = _levels(column)
        elif _ANALYTE_HEADER.fullmatch(fold(name)):
            analytes = list({fold(level): level for level in _levels(column)}.values())
            if len(analytes) > 1:
                warnings.append(
                    f"Column {name!r} names several analytes ({_some(analytes)}). "
                    f"Keep one with {_filter(name, analytes[0])}."
                )
    units = {unit_key(text): text for texts in stated.values() for text in texts}
    if len(units) <= 1:
        return next(iter(units.values()), None), warnings
    listing = "; ".join(f"{name!r}: {_some(texts)}" for name, texts in stated.items() if texts)
    name, texts = max(stated.items(), key=lambda item: len(item[1]))
    remedy = f", or keep one analyte with {_filter(name, texts[0])}" if len(texts) > 1 else ""
    return None, [*warnings, f"The units are not constant ({listing}). Convert them{remedy}."]


def _levels(column: pd.Series) -> list[str]:
    return list(categories(column).dropna().unique())


def _some(texts: Sequence[str]) -> str:
    return ", ".join(texts[:5]) + (", ..." if len(texts) > 5 else "")


def _filter(name: str, text: str) -> str:
    return f"--where {f'{name}={text}'!r} (where=)"
