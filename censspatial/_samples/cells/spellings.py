"""What the text of one cell means: the spellings of results, non-detects and flags."""

import re
from collections.abc import Mapping
from enum import IntEnum

from censspatial._files.cells.names import fold
from censspatial._files.cells.numerals import is_numeral, tidy


class Mark(IntEnum):
    """What a cell says, apart from its number."""

    PLAIN = 0
    ESTIMATED = 1
    BELOW = 2
    ABOVE = 3
    EMPTY = 4
    UNKNOWN = 5
    # Only flags have the rest. TRUE and FALSE say whether a row is censored, but not on which side.
    TRUE = 6
    FALSE = 7
    DISCARDED = 8  # a flag that was declared to mean no usable result


_LIMIT = (
    r"(?:[mis]?dl|[mlp]?rl|l?lo[dqr]|[pems]?ql|lld|limit|(?:method |lower )?"
    r"(?:detection|reporting|quantification|quantitation) (?:limit|level)"
    r"|limit of (?:detection|reporting|quantification|quantitation))"
)
_NOT_DETECTED = (
    r"(?:n[./]? ?d\.?|b\.?d\.?l\.?|bmdl|b[rq]l|blo[dq]|blq|uj?|undetected"
    r"|\*?(?:non|not|none)[- ]?detect(?:ed)?(?: at (?:the )?" + _LIMIT + r")?"
    r"|detected,? not quantified|below detection|\*?present ?< ?ql"
    r"|(?:<=?|≤|(?:present )?below(?: the)?|less than) ?" + _LIMIT + ")"
)
_OVER_RANGE = (
    r"(?:tntc|too numerous to count|(?:>=?|≥) ?(?:uloq|uql|ul)|above operating range"
    r"|\*?present ?> ?ql"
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
    Mark.PLAIN: re.compile(r"==?|detect(?:ed)?|detected and quantified|exact"),
    Mark.ESTIMATED: re.compile(r"j[+-]?|e|estimated"),
    Mark.BELOW: re.compile(rf"{_LESS}|left|lt"),
    Mark.ABOVE: re.compile(rf"{_MORE}|right|gt"),
}
# US laboratories qualify a detection as: in the blank too, diluted, beyond the calibration, held
# too long, between the limits, estimated, confirmed poorly, contaminated; or by a footnote sign.
_DETECTION_CODES = "bdehijpv!*^#+"
_NEUTRAL_CODES = set(_DETECTION_CODES + "q") - set("ej")  # These leave the mark as it is.
_SEPARATORS = re.compile(r"[~;,/|& ]+")
_QUALIFIED = re.compile(rf"(?P<less>{_LESS} ?)?{_NUMBER} ?(?P<codes>[a-z;,*]{{1,5}})")
_INFINITY = re.compile(r"([+-]?)(?:inf(?:inity)?|∞)")


def _look_up(text: str, patterns: dict[Mark, re.Pattern[str]]) -> Mark:
    """Return the first mark whose pattern matches the whole text, or else UNKNOWN."""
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
        if (match := pattern.fullmatch(text)) and is_numeral(match[1]):
            return mark, match[1]
    match = _QUALIFIED.fullmatch(text)
    # Without a U, J or B, letters after a number are as likely to be a unit or a slip.
    if match and is_numeral(match[2]) and set("ujb") & set(match["codes"]):
        mark = _combined_mark(match["codes"], {})
        if mark is not Mark.UNKNOWN:
            return Mark.BELOW if match["less"] else mark, match[2]
    if match := _INFINITY.fullmatch(text):
        return Mark.PLAIN, match[1].strip("+") + "inf"
    return _look_up(text, _WORDS), ""


def _code_mark(text: str, declared: Mapping[str, Mark]) -> Mark:
    """Return the mark of one flag code: the one ``declared`` for it, or else the usual one."""
    if fold(text) in declared:
        return declared[fold(text)]
    mark = _look_up(text, _FLAGS)
    return _look_up(text, _WORDS) if mark is Mark.UNKNOWN else mark


def _combined_mark(text: str, declared: Mapping[str, Mark]) -> Mark:
    """Return the mark of joined codes such as ``UQ`` or ``<~D``. A code that censors prevails."""
    codes = []
    for part in filter(None, _SEPARATORS.split(text)):
        is_letters = set(part) <= set(f"{_DETECTION_CODES}uq<>") and len(part) <= 4 and part != "bd"
        codes += list(part) if is_letters and _code_mark(part, declared) is Mark.UNKNOWN else [part]
    informative = (code for code in codes if code in declared or code not in _NEUTRAL_CODES)
    marks = {_code_mark(code, declared) for code in informative}
    if Mark.DISCARDED in marks:
        return Mark.DISCARDED
    sides = marks & {Mark.BELOW, Mark.ABOVE}
    if marks - sides - {Mark.PLAIN, Mark.ESTIMATED} or len(sides) > 1 or not codes:
        return Mark.UNKNOWN
    # Alone, D may mean below detection; and Q may mean below quantification in any company.
    is_ambiguous = codes == ["d"] or "q" in codes or ("~" in text and "d" in codes)
    if sides or (is_ambiguous and not all(code in declared for code in set(codes) & {"d", "q"})):
        return sides.pop() if sides else Mark.UNKNOWN
    return Mark.ESTIMATED if Mark.ESTIMATED in marks or "i" in codes else Mark.PLAIN


def parse_flag(text: str, declared: Mapping[str, Mark] | None = None) -> Mark:
    """Return the mark of a cell in a column of flags, qualifiers or detection conditions.

    ``declared`` holds marks by folded text, which outrank the usual ones.
    """
    text = tidy(text).lower()
    mark = _code_mark(text, declared or {})
    return _combined_mark(text, declared or {}) if mark is Mark.UNKNOWN else mark
