"""What a column probably is, by its name. A guess is always shown to the user."""

import re
from collections.abc import Iterable

from censspatial._files.cells.names import fold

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


def header_key(header: object) -> str:
    """Return a header without case, punctuation, or a closing unit in brackets."""
    return re.sub(r"[(\[].*[)\]]$|[\W_]", "", fold(header))


def matches(pattern: re.Pattern[str], header: object) -> bool:
    """Return whether the whole `header_key` of a header matches the pattern."""
    return bool(pattern.fullmatch(header_key(header)))


def named(pattern: re.Pattern[str], headers: Iterable[str]) -> list[str]:
    """Return the headers that match the pattern, in their order."""
    return [header for header in headers if matches(pattern, header)]


def is_about(key: str, subject: str) -> bool:
    """Return whether a `header_key` names the subject, its result or its limit: "as", not "ash"."""
    rest = key.removeprefix(subject)
    return rest != key and (not rest or bool(RESULT.fullmatch(rest) or LIMIT.fullmatch(rest)))
