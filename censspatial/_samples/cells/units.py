"""Units as laboratories spell them, and the factors between them."""

import re
from functools import cache
from typing import Any, NamedTuple

from censspatial._files.tables.headers import fold

_UNIT = re.compile(
    r"[munpk]?(?:g|mol|eq|bq|ci|s)(?:/\w|.?(?:l|kg|g|m\d?)-\d).*|(?:cfu|mpn)/.+"
    r"|pp[mbt]v?|(?:wt)?%|[kcm]?m|ft|feet|met(?:er|re)s?|ntu|°[nsewc]?|dd"
    r"|(?:dec(?:imal)?\.?)?deg(?:rees?)?|units?:?"
)
_AMOUNTS = {"g": "gram", "mol": "mole", "bq": "becquerel", "ci": "curie", "s": "siemens"}
_OF = {"l": "liter", "g": "gram", "m": "meter", "m2": "meter**2", "m3": "meter**3"}
_PREFIXES = {
    **{"": "", "f": "femto", "p": "pico", "n": "nano", "u": "micro", "mc": "micro", "m": "milli"},
    **{"c": "centi", "d": "deci", "k": "kilo"},
}
# Only these spellings reach pint, which would evaluate arithmetic in any other text.
_PREFIX = f"({'|'.join(_PREFIXES)})"
_RATIO = re.compile(rf"{_PREFIX}({'|'.join(_AMOUNTS)})/(\d{{0,4}}){_PREFIX}({'|'.join(_OF)})")
_OTHERS = {
    **{"ppm": "milligram/kilogram", "ppb": "microgram/kilogram", "%": "centigram/gram"},
    **{"wt%": "centigram/gram", "m": "meter", "cm": "centimeter", "mm": "millimeter", "ft": "foot"},
}
_AS = re.compile(r"(.+?/\d*[a-z]?(?:l|g|m3)|pp[mb]|%)[,(-]*(?:as)?([a-z][a-z0-9.]*)\)?")
_AS_WITHIN = re.compile(r"([munp]?g)-?(n|p|c|s|no3|no2|nh3|nh4|po4|caco3)(/.+)")
_BASES = {
    "dry": r"dry.*|d\.?[wm]\.?|ds",
    "wet": r"wet.*|[wf]\.?w\.?|fresh.*",
    "lipid": r"lipid.*|l\.?w\.?",
}


class Unit(NamedTuple):
    """Such as ``mg/l`` and ``n``, for "mg/L as N"."""

    measure: str
    of: str  # what the mass is counted as, or the weight that it is of; often empty


def unit_key(text: str) -> str:
    """One spelling for ``µg/L``, ``(ug/l)``, ``µg l-1`` and the like."""
    key = fold(text).replace("μ", "u").replace("−", "-")
    if key[:1] in "([":
        key = key.strip("()[]")
    return re.sub(r"^([munpk]?(?:g|mol|bq|ci|s))[.·*]?([mkcd]?[lgm])\^?-1", r"\1/\2", key)


def is_unit(text: str) -> bool:
    """Whether ``text`` is a usual unit of concentration, length or angle."""
    return bool(_UNIT.fullmatch(unit_key(text)))


def is_concentration(text: str) -> bool:
    measure = parse_unit(text).measure
    return bool(_RATIO.fullmatch(measure)) or measure in ("ppm", "ppb")


def parse_unit(text: str) -> Unit:
    key = unit_key(text)
    if _RATIO.fullmatch(key):
        return Unit(key, "")
    if within := _AS_WITHIN.fullmatch(key):
        return Unit(within[1] + within[3], within[2])
    if after := _AS.fullmatch(key):
        basis = next((name for name, form in _BASES.items() if re.fullmatch(form, after[2])), None)
        return Unit(after[1], basis or after[2])
    return Unit(key, "")


@cache
def _registry() -> Any:
    import pint  # Slow to import, and needed only where units differ.

    return pint.UnitRegistry()


def _quantity(measure: str) -> Any:
    if measure in _OTHERS:
        return _registry().Quantity(1.0, _OTHERS[measure])
    if not (parts := _RATIO.fullmatch(measure)):
        return None
    above = _PREFIXES[parts[1]] + _AMOUNTS[parts[2]]
    below = _PREFIXES[parts[4]] + _OF[parts[5]]
    return _registry().Quantity(1 / max(int(parts[3] or 1), 1), f"{above}/{below}")


def factor(given: str, wanted: str) -> float | None:
    """What multiplies a number in one measure to put it in another; None if that takes more than
    arithmetic, as from a mass to moles, or from ppb to a mass in a litre."""
    if given == wanted:
        return 1.0
    first, second = _quantity(given), _quantity(wanted)
    if first is None or second is None or first.dimensionality != second.dimensionality:
        return None
    return float(f"{(first / second).to_base_units().magnitude:.12g}")
