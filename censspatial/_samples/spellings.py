"""What the text of one cell means."""

import re
from enum import IntEnum

from censspatial._files.numerals import is_numeral, tidy


class Mark(IntEnum):
    """What a cell says, apart from its number."""

    PLAIN = 0
    ESTIMATED = 1
    BELOW = 2
    ABOVE = 3
    EMPTY = 4
    UNKNOWN = 5
    # Flags only: censored or not, with no side named.
    TRUE = 6
    FALSE = 7


_LIMIT = (
    r"(?:[mis]?dl|[mlp]?rl|l?lo[dqr]|[pems]?ql|lld|limit|(?:method |lower )?"
    r"(?:detection|reporting|quantification|quantitation) (?:limit|level)"
    r"|limit of (?:detection|reporting|quantification|quantitation))"
)
_NOT_DETECTED = (
    r"(?:n[./]? ?d\.?|b\.?d\.?l\.?|bmdl|b[rq]l|blo[dq]|blq|uj?|undetected"
    r"|\*?(?:non|not|none)[- ]?detect(?:ed)?(?: at (?:the )?" + _LIMIT + r")?"
    r"|detected,? not quantified|below detection"
    r"|(?:<=?|≤|(?:present )?below(?: the)?|less than) ?" + _LIMIT + ")"
)
_OVER_RANGE = (
    r"(?:tntc|too numerous to count|(?:>=?|≥) ?(?:uloq|uql|ul)|above operating range"
    r"|(?:present )?above (?:upper )?(?:quantification|quantitation|reporting) limit)"
)
_LESS, _MORE = r"(?:<=?|=<|≤|less than)", r"(?:>=?|=>|≥|(?:greater|more) than)"
_NUMBER = r"([+-]?[\d.,](?:[\d.,' ]*\d)?\.?(?:e[+-]?\d+)?)"

_WORDS = {
    Mark.EMPTY: re.compile(
        r"|#?n[./]? ?a\.?|<na>|nan|null|n[./]?[smr]\.?|-{1,3}|—|\.|missing|no (?:data|sample)"
        r"|not (?:reported|sampled|analy[sz]ed|measured|available|tested)"
    ),
    Mark.BELOW: re.compile(_NOT_DETECTED),
    Mark.ABOVE: re.compile(_OVER_RANGE),
}
_WITH_NUMBER = [
    (mark, re.compile(pattern))
    for mark, pattern in (
        (Mark.BELOW, rf"{_LESS} ?{_NUMBER}(?: ?(?:uj?|j|nd))?"),
        (Mark.BELOW, rf"{_NOT_DETECTED} ?(?:{_LESS} ?)?(?![+.-]){_NUMBER}"),
        (Mark.BELOW, rf"{_NOT_DETECTED} ?[(\[] ?(?:{_LESS} ?)?{_NUMBER} ?[)\]]"),
        (Mark.BELOW, rf"{_NUMBER} ?(?:uj?|nd|\((?:uj?|nd)\))"),
        (Mark.ABOVE, rf"{_MORE} ?{_NUMBER}"),
        (Mark.ESTIMATED, rf"{_NUMBER} ?(?:j[+-]?|\(j\))"),
        (Mark.ESTIMATED, rf"[ej] ?{_NUMBER}"),
    )
]
_FLAGS = {
    Mark.TRUE: re.compile(r"1(?:[.,]0+)?|true|t|yes|y|censored|wahr|vrai|verdadero"),
    Mark.FALSE: re.compile(r"0(?:[.,]0+)?|false|f|no|n|(?:un|not )censored|falsch|faux|falso"),
    Mark.PLAIN: re.compile(r"==?|d|detect(?:ed)?|detected and quantified|exact"),
    Mark.ESTIMATED: re.compile(r"j[+-]?|e|estimated"),
    Mark.BELOW: re.compile(rf"{_LESS}|left|lt"),
    Mark.ABOVE: re.compile(rf"{_MORE}|right|gt"),
}
_INFINITY = re.compile(r"([+-]?)(?:inf(?:inity)?|∞)")


def _look_up(text: str, patterns: dict[Mark, re.Pattern[str]]) -> Mark:
    return next((mark for mark, form in patterns.items() if form.fullmatch(text)), Mark.UNKNOWN)


def parse_cell(text: str) -> tuple[Mark, str]:
    """Split a result such as ``ND (0,5)`` into its mark and its numeral, which may be empty.

    The numeral stays text, because only its column can tell what ``1,234`` is worth. An infinity
    has the numeral ``inf`` or ``-inf``.
    """
    text = tidy(text).lower()
    if is_numeral(text):
        return Mark.PLAIN, text
    for mark, pattern in _WITH_NUMBER:
        if (found := pattern.fullmatch(text)) and is_numeral(found[1]):
            return mark, found[1]
    if found := _INFINITY.fullmatch(text):
        return Mark.PLAIN, found[1].strip("+") + "inf"
    return _look_up(text, _WORDS), ""


def parse_flag(text: str) -> Mark:
    """The meaning of a cell in a column of flags, qualifiers or detection conditions."""
    text = tidy(text).lower()
    mark = _look_up(text, _FLAGS)
    return _look_up(text, _WORDS) if mark is Mark.UNKNOWN else mark
