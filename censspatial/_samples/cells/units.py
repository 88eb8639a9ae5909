"""Units as laboratories spell them, and the factors between them."""

import re
from functools import cache
from typing import Any, NamedTuple

from censspatial._files.cells.names import fold

_UNIT = re.compile(
    r"[munpk]?(?:g|mol|eq|bq|ci|s)(?:/\w|.?(?:l|kg|g|m\d?)-\d).*|(?:cfu|mpn)/.+"
    r"|pp[mbt]v?|(?:wt)?%|[kcm]?m|ft|feet|met(?:er|re)s?|ntu|°[nsewc]?|dd"
    r"|(?:dec(?:imal)?\.?)?deg(?:rees?)?|units?:?"
)
_AMOUNTS = {"g": "gram", "mol": "mole", "bq": "becquerel", "ci": "curie", "s": "siemens"}
_PER = {"l": "liter", "g": "gram", "m": "meter", "m2": "meter**2", "m3": "meter**3"}
_PREFIXES = {
    **{"": "", "f": "femto", "p": "pico", "n": "nano", "u": "micro", "mc": "micro", "m": "milli"},
    **{"c": "centi", "d": "deci", "k": "kilo"},
}
# Only these spellings reach pint, which would evaluate arithmetic in any other text.
_PREFIX = f"({'|'.join(_PREFIXES)})"
_RATIO = re.compile(rf"{_PREFIX}({'|'.join(_AMOUNTS)})/(\d{{0,4}}){_PREFIX}({'|'.join(_PER)})")
_NAMED_MEASURES = {
    **{"ppm": "milligram/kilogram", "ppb": "microgram/kilogram", "%": "centigram/gram"},
    **{"wt%": "centigram/gram", "m": "meter", "cm": "centimeter", "mm": "millimeter", "ft": "foot"},
}
_BASIS_AFTER = re.compile(r"(.+?/\d*[a-z]?(?:l|g|m3)|pp[mb]|%)[,(-]*(?:as)?([a-z][a-z0-9.]*)\)?")
_BASIS_WITHIN = re.compile(r"([munp]?g)-?(n|p|c|s|no3|no2|nh3|nh4|po4|caco3)(/.+)")
_WEIGHT_BASES = {
    "dry": r"dry.*|d\.?[wm]\.?|ds",
    "wet": r"wet.*|[wf]\.?w\.?|fresh.*",
    "lipid": r"lipid.*|l\.?w\.?",
}


class Unit(NamedTuple):
    """A unit in two parts: "mg/L as N" has the measure ``mg/l`` and the basis ``n``."""

    measure: str
    basis: str  # what the mass is counted as, or dry, wet or lipid weight; often empty


def unit_key(text: str) -> str:
    """Return one spelling for ``µg/L``, ``(ug/l)``, ``µg l-1`` and the like."""
    key = fold(text).replace("μ", "u").replace("−", "-")
    if key[:1] in "([":
        key = key.strip("()[]")
    return re.sub(r"^([munpk]?(?:g|mol|bq|ci|s))[.·*]?([mkcd]?[lgm])\^?-1", r"\1/\2", key)


def is_unit(text: str) -> bool:
    """Return whether ``text`` is a usual unit of concentration, length or angle."""
    return bool(_UNIT.fullmatch(unit_key(text)))


def is_concentration(text: str) -> bool:
    """Return whether ``text`` is ppm, ppb, or an amount per volume, mass, area or length."""
    measure = parse_unit(text).measure
    return bool(_RATIO.fullmatch(measure)) or measure in ("ppm", "ppb")


def parse_unit(text: str) -> Unit:
    """Split a unit such as "mg/L as N", "mg-N/L" or "mg/kg dry" into its measure and basis."""
    key = unit_key(text)
    if _RATIO.fullmatch(key):
        return Unit(key, "")
    if within := _BASIS_WITHIN.fullmatch(key):
        return Unit(within[1] + within[3], within[2])
    if after := _BASIS_AFTER.fullmatch(key):
        weights = (name for name, form in _WEIGHT_BASES.items() if re.fullmatch(form, after[2]))
        return Unit(after[1], next(weights, after[2]))
    return Unit(key, "")


@cache
def _registry() -> Any:
    """Return pint's registry of units."""
    import pint  # It is slow to import, and needed only where units differ.

    return pint.UnitRegistry()


def _quantity(measure: str) -> Any:
    """Return one of this measure as a pint quantity; None if the measure is not known."""
    if measure in _NAMED_MEASURES:
        return _registry().Quantity(1.0, _NAMED_MEASURES[measure])
    if not (parts := _RATIO.fullmatch(measure)):
        return None
    numerator = _PREFIXES[parts[1]] + _AMOUNTS[parts[2]]
    denominator = _PREFIXES[parts[4]] + _PER[parts[5]]
    return _registry().Quantity(1 / max(int(parts[3] or 1), 1), f"{numerator}/{denominator}")


def conversion_factor(source: str, target: str) -> float | None:
    """Return the multiplier from one measure to another; None if, as for g to mol, none exists."""
    if source == target:
        return 1.0
    first, second = _quantity(source), _quantity(target)
    if first is None or second is None or first.dimensionality != second.dimensionality:
        return None
    return float(f"{(first / second).to_base_units().magnitude:.12g}")
