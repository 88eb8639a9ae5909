"""What a column probably is, by its name. A guess is always shown to the user."""

import re
from collections.abc import Iterable

from censspatial._files.tables.headers import fold
from censspatial._samples.agencies.base import Location

ANALYTE = re.compile(
    r"(?:analyte|param(?:eter)?|characteristic|chemical|compound|determinand|substance|constituent"
    r"|contaminant|pollutant|analyt|stoff?|param[eè]tre|par[aá]metro)(?:name|label)?"
)
RESULT = re.compile(
    r"(?:report|final|lab)?(?:results?|value|conc(?:entration)?)(?:value|measurevalue|va|numeric)?"
)
LIMIT = re.compile(r".*(?:limit|detectionlevel).*|[mp]?dl|[mlp]?rl|l?lo[dqr]|[pem]?ql|detli")
DETECTED = re.compile(r"(?:is|was)?detect(?:ed|ion)?(?:flag|yn)?")
FLAG = re.compile(r".*(?:flag|qual|remark|cens|condition|nondetect).*|nd|bdl|q")
UNITS = re.compile(r"(.*?)(?:units?|uom)(?:code|label|name|ofmeasure)?")
TIME = re.compile(r"(?:sampl(?:e|ing))?(?:time|years?|yr|months?|days?|date)|t")
DEPTH = re.compile(r".*depth.*|tiefe|profondeur|profundidad|[a-z]*bg[ls]")
HEIGHT = re.compile(r".*(?:elev|altitude|height|[am]a?sl|aod).*|alt")
VERTICAL = re.compile(rf"{HEIGHT.pattern}|zm?")
SITE = re.compile(
    r"(?:monitoring)?(?:well|site|station|location|loc|(?:bore)?hole|boring|bh)"
    r"(?:name|id|no|nr|number|code|identifier)?"
)
SAMPLE = re.compile(r"(?:field|lab)?sample(?:name|id|no|nr|number|code|ref)?|id|activityidentifier")
NO_ANALYTE = re.compile(
    r".*(?:date|time|year|month|depth|elev|coord|east|north|itude|number|code|visit).*"
    r"|(?:sample|site|well|station|loc|location|lab|object|f)?(?:id|no|nr)?|[xyz]|lat|long?"
)

_AXES = [
    (re.compile(first), re.compile(second), lonlat)
    for first, second, lonlat in (
        (r".*east(?:ings?)?m?", r".*north(?:ings?)?m?", False),
        (
            r"(?:utm|coord|point|pos)?x(?:coord(?:inate)?)?m?",
            r"(?:utm|coord|point|pos)?y(?:coord(?:inate)?)?m?",
            False,
        ),
        (
            r"(?:.*longitude|(?:dec|dd)?(?:long?|lng))(?:deg|dd|va|measure)?",
            r"(?:.*latitude|(?:dec|dd)?lat)(?:deg|dd|va|measure)?",
            True,
        ),
    )
]


def bare(header: object) -> str:
    """Without case, punctuation, or a unit in brackets."""
    return re.sub(r"[(\[].*[)\]]$|[\W_]", "", fold(header))


def named(pattern: re.Pattern[str], headers: Iterable[str]) -> list[str]:
    return [header for header in headers if pattern.fullmatch(bare(header))]


def is_about(header: str, subject: str) -> bool:
    """Whether a `bare` header is the subject's, its result's or its limit's: "as" but not "ash"."""
    rest = header.removeprefix(subject)
    return rest != header and (not rest or bool(RESULT.fullmatch(rest) or LIMIT.fullmatch(rest)))


def location(headers: Iterable[str]) -> Location | None:
    headers = list(headers)
    for first, second, lonlat in _AXES:
        across, up = named(first, headers), named(second, headers)
        if across and up:
            return Location((across[0], up[0]), lonlat=lonlat)
    return None
