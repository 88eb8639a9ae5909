"""Guessing a legacy code page, often from only a few words.

Statistics need more text than a table has, so each usual code page is judged by how unlike words
its reading is. A detector's suggestion wins only where it reads clearly better.
"""

import re
import unicodedata
from collections.abc import Sequence
from itertools import islice, pairwise

from censspatial._files.cells.names import fold

# These are in order of likelihood, which settles ties.
_USUAL = (
    *("cp1252", "cp1250", "cp1251", "cp1254", "cp1257", "cp1253", "mac_roman", "cp850"),
    *("cp932", "gb18030", "cp949", "big5"),
)
_UNUSUAL_PENALTY = 2  # Any other code page starts one strange character behind.
_SAMPLE_LINES, _SAMPLE_WORDS = 1000, 300  # These bound the time that a large file takes.
_ALPHABETS = (
    *("àâæçéèêëîïôœùûüÿ", "äöüß", "áéíñóúüºª", "áâãàçéêíóôõúºª", "àèéìòù", "åäöé", "æøåé"),
    *("áðéíóúýþæö", "ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű"),
    *("ăâîşţ", "čćđšž", "çğıİöşü", "āčēģīķļņšūž", "ąčęėįšųūž", "äöõüšž"),
)
_SIGNS = "µμ°º²³±×·–—‘’“”„«»€£®™§‰\xa0"  # that a table of results may hold
_INNER_SIGNS = "’–—·°\xa0"
# These are the first bytes of each East Asian code page's everyday characters.
_COMMON_LEADS = {
    "cp932": range(0x81, 0x99),
    "gb18030": (0xA1, 0xA3, 0xA6, *range(0xB0, 0xD8)),
    "cp949": (0xA1, *range(0xB0, 0xC9)),
    "big5": range(0xA1, 0xC7),
}
_WORD = re.compile(r"[A-Za-z]*(?:[^\x00-\x7f]+[A-Za-z]*)+")


def guess_code_page(data: bytes, expected: Sequence[str]) -> str:
    """Return the code page that shows the most ``expected`` words, then the likeliest text."""
    from charset_normalizer import from_bytes  # Few files need it.

    non_ascii = (line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(islice(non_ascii, _SAMPLE_LINES))
    words = [fold(word) for word in expected if not word.isascii()]

    def badness(encoding: str) -> tuple[int, int]:
        text = sample.decode(encoding, "replace")
        n_absent = sum(word not in fold(text) for word in words)
        return n_absent, _penalty(text, encoding) + (0 if encoding in _USUAL else _UNUSUAL_PENALTY)

    detected = [match.encoding for match in from_bytes(sample)][:1]
    ranked = sorted([*_USUAL, *detected], key=badness)
    return next((encoding for encoding in ranked if decodes(data, encoding)), "latin-1")


def decodes(data: bytes, encoding: str) -> bool:
    """Return whether ``data`` can be decoded as ``encoding`` with no error."""
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _script(letter: str) -> str:
    """Return the first word of a letter's Unicode name, such as LATIN or CYRILLIC."""
    return unicodedata.name(letter, "?").split()[0]


def _penalty(text: str, encoding: str) -> int:
    """Return how unlike words the non-ASCII parts of ``text``, read as ``encoding``, are."""
    words = list(islice(dict.fromkeys(_WORD.findall(text[:200_000])), _SAMPLE_WORDS))
    if encoding in _COMMON_LEADS:
        return sum(_double_byte_penalty(word, encoding) for word in words)
    letters = [c for word in words for c in word if _is_letter(c) and not c.isascii()]
    accented = [c if c == "İ" else c.lower() for c in letters if _script(c) == "LATIN"]
    foreign = min(sum(letter not in alphabet for letter in accented) for alphabet in _ALPHABETS)
    return foreign + sum(map(_word_penalty, words))


def _is_letter(character: str) -> bool:
    """Return whether a character is a letter or an accent, and no sign such as µ."""
    return unicodedata.category(character)[0] in "LM" and character not in _SIGNS


def _word_penalty(word: str) -> int:
    """Return a weighted count of the strange signs, capitals, accents and scripts in a word."""
    letters = [c for c in word if _is_letter(c)]
    strange = sum(not _is_letter(c) and c not in _SIGNS for c in word)
    # A sign may start or end a unit, as in µg or m³, but not a name.
    inner = word[1:-1] if len(word) <= 4 else word.strip("µμ‘“„«”»®™")
    signs = sum(c in _SIGNS and c not in _INNER_SIGNS for c in inner)
    mixed = len({_script(c) for c in letters}) > 1
    capitals = sum(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairwise(word))
    accents = [not c.isascii() and _script(c) == "LATIN" for c in word]
    runs = sum(all(accents[k : k + 3]) for k in range(len(word) - 2))
    return 2 * (strange + signs + capitals + runs) + 3 * mixed


def _double_byte_penalty(word: str, encoding: str) -> int:
    """Return a weighted count of a word's characters that are rare in an East Asian code page."""
    wide = [c.encode(encoding, "replace") for c in word if not c.isascii()]
    rare = sum(len(code) != 2 or code[0] not in _COMMON_LEADS[encoding] for code in wide)
    if encoding in ("gb18030", "cp949"):
        rare += sum(code[-1] < 0xA1 for code in wide)
    # One wide character among Latin letters is an accent that has swallowed its neighbour.
    return 2 * rare + 3 * (len(wide) < len(word) - 1 and not re.search(r"[^\x00-\x7f]{2}", word))
