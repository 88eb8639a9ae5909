"""What a spreadsheet's number format shows, where that says more than the number does."""

import operator
import re
from functools import lru_cache
from typing import NamedTuple

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}

_TOKEN = re.compile(
    r"""
    "(?P<quoted>[^"]*)"? | \\(?P<escaped>.)
    | [_*].  # padding
    | \[(?P<sign><>|[<>]=?|=)\s*(?P<bound>[-+]?\d*\.?\d+(?:e[-+]?\d+)?)\]
    | \[\$(?P<currency>[^]-]*)[^]]*\]
    | \[[^]]*\]  # a colour
    | (?P<number>general|[\#0?][\#0?,.]*(?:e[+-]0+)?|\.[\#0?]+)
    | (?P<end>;) | (?P<bare>.)
    """,
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)
_CENSORING = re.compile(
    r"[<>≤≥＜＞]|(?<![a-z/])"
    r"(?:n[./]? ?[dn]|uj?|b?[mr]?dl|b?lo[dqr]|[bp][qr]l|less|below|above|not|non)(?![a-z/])",
    re.IGNORECASE,
)


class _Comparison(NamedTuple):
    """A comparison of a cell's value with a bound, such as ``[<0.5]``."""

    sign: str
    bound: float


class _Section(NamedTuple):
    """One of the parts between a format's semicolons, each of which shows some range of values."""

    before: str  # the literal text before the number, or all of it if no number is shown
    after: str | None  # None if no number is shown
    condition: _Comparison | None

    @property
    def alters_meaning(self) -> bool:
        """Whether the section shows a word instead of the number, or marks it as censored."""
        if self.after is None:
            return bool(re.search(r"[^\W_]", self.before.replace("@", "")))
        return bool(_CENSORING.search(self.before) or _CENSORING.search(self.after))


@lru_cache(maxsize=256)
def _sections(code: str) -> list[_Section]:
    """Return the sections of a format that apply to numbers; a fourth would apply to text."""
    sections, texts, condition = [], [""], None
    for token in _TOKEN.finditer(code + ";"):
        if token["end"]:
            sections.append(_Section(texts[0], texts[-1] if len(texts) > 1 else None, condition))
            texts, condition = [""], None
        elif token["sign"]:
            condition = _Comparison(token["sign"], float(token["bound"]))
        elif token["number"]:
            texts.append("")
        else:
            literal = token["quoted"] or token["escaped"] or token["currency"] or token["bare"]
            texts[-1] += literal or ""
    return sections[:3]


def alters_meaning(code: str) -> bool:
    """Return whether a format shows some number as a non-detect, or as a word."""
    return any(section.alters_meaning for section in _sections(code))


def apply_format(code: str, value: float) -> str | float:
    """Return the text that a format shows for ``value`` if its meaning differs, else the value."""
    sections = _sections(code)
    defaults = [_Comparison(">" if len(sections) > 2 else ">=", 0.0), _Comparison("<", 0.0)]
    is_conditional = any(section.condition for section in sections)
    for k, section in enumerate(sections):
        is_last = k == len(sections) - 1
        condition = section.condition or (None if is_last else defaults[k])
        if condition is None or COMPARISONS[condition.sign](value, condition.bound):
            break
    else:
        return value
    if not section.alters_meaning:
        return value
    if section.after is None:
        return section.before.strip()
    # A section for negative numbers alone shows no sign.
    is_negative = condition in (("<", 0.0), ("<=", 0.0)) or (k == 1 and not is_conditional)
    number = abs(value) if is_negative else value
    # A fourth decimal keeps 1.234 from looking like thousands.
    digits = re.sub(r"(\.\d{3})$", r"\g<1>0", repr(number))
    is_bracket = section.after.strip() in (")", "]")
    after = section.after if is_bracket or _CENSORING.search(section.after) else ""
    return f"{section.before}{digits}{after}".strip()
