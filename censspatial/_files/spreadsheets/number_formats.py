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
_CENSORS = re.compile(
    r"[<>≤≥＜＞]|(?<![a-z/])"
    r"(?:n[./]? ?[dn]|uj?|b?[mr]?dl|b?lo[dqr]|[bp][qr]l|less|below|above|not|non)(?![a-z/])",
    re.IGNORECASE,
)


class _Section(NamedTuple):
    before: str  # the literal text, or all of it if no number is shown
    after: str | None
    condition: tuple[str, float] | None

    @property
    def is_telling(self) -> bool:
        if self.after is None:
            return bool(re.search(r"[^\W_]", self.before.replace("@", "")))
        return bool(_CENSORS.search(self.before) or _CENSORS.search(self.after))


@lru_cache(maxsize=256)
def _sections(code: str) -> list[_Section]:
    sections, texts, condition = [], [""], None
    for token in _TOKEN.finditer(code + ";"):
        if token["end"]:
            sections.append(_Section(texts[0], texts[-1] if len(texts) > 1 else None, condition))
            texts, condition = [""], None
        elif token["sign"]:
            condition = token["sign"], float(token["bound"])
        elif token["number"]:
            texts.append("")
        else:
            texts[-1] += (
                token["quoted"] or token["escaped"] or token["currency"] or token["bare"] or ""
            )
    return sections[:3]


def is_telling(code: str) -> bool:
    """Whether the format shows some number as a non-detect, or as a word."""
    return any(section.is_telling for section in _sections(code))


def shown(code: str, value: float) -> str | float:
    """The text that the format makes of ``value``; or the value, if the text only dresses it."""
    sections = _sections(code)
    usual = [(">" if len(sections) > 2 else ">=", 0.0), ("<", 0.0)]
    is_conditional = any(section.condition for section in sections)
    for k, section in enumerate(sections):
        is_last = k == len(sections) - 1
        condition = section.condition or (None if is_last else usual[k])
        if condition is None or COMPARISONS[condition[0]](value, condition[1]):
            break
    else:
        return value
    if not section.is_telling:
        return value
    if section.after is None:
        return section.before.strip()
    # A section for negative numbers alone shows no sign.
    is_negative = condition in (("<", 0.0), ("<=", 0.0)) or (k == 1 and not is_conditional)
    number = abs(value) if is_negative else value
    # A fourth decimal keeps 1.234 from looking like thousands.
    digits = re.sub(r"(\.\d{3})$", r"\g<1>0", repr(number))
    is_bracket = section.after.strip() in (")", "]")
    after = section.after if is_bracket or _CENSORS.search(section.after) else ""
    return f"{section.before}{digits}{after}".strip()
