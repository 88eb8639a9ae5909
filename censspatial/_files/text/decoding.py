"""From the bytes of a text file to its characters."""

import codecs
import re
from collections.abc import Sequence
from typing import NamedTuple

from censspatial._files.text.code_pages import decodes, guess_code_page

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


class DecodedText(NamedTuple):
    """A file's text, with a note if its encoding had to be guessed."""

    text: str
    notes: list[str]


def decode(data: bytes, encoding: str | None, expected: Sequence[str]) -> DecodedText:
    """Return the text of a file, in the named ``encoding`` or else in a guessed one.

    ``expected`` holds words that the text should contain, which tell code pages apart.
    """
    notes = []
    encoding = encoding or _unicode_encoding(data)
    if encoding is None and (repaired := _repaired_utf8(data)):
        data, encoding = repaired, "utf-8"
        notes.append("The file is UTF-8 but for some stray bytes, which were read as cp1252.")
    if encoding is None:
        encoding = guess_code_page(data, expected)
        notes.append(
            f"The file is not UTF-8 and was read as {encoding}. "
            "If letters look wrong, name its encoding with --encoding (encoding=)."
        )
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"There is no text encoding {encoding!r}. "
            "Usual ones for --encoding (encoding=) are utf-8, utf-16 and cp1252."
        ) from None
    except UnicodeError as error:
        raise ValueError(
            f"The file is not {encoding} text ({error}). "
            "Name its encoding with --encoding (encoding=)."
        ) from None
    # Old exporters end a file with Ctrl-Z or padding; joined files keep their byte-order marks.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(
            "The file is neither text nor a workbook. Save it as CSV or xlsx, "
            "or name its encoding with --encoding (encoding=)."
        )
    return DecodedText(text, notes)


def _unicode_encoding(data: bytes) -> str | None:
    """Return which of UTF-8, UTF-16 and UTF-32 the bytes are in, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]  # In UTF-16, every second byte of Latin text is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8" if decodes(data, "utf-8") else None


def _repaired_utf8(data: bytes) -> bytes | None:
    """Return valid UTF-8 if the bytes are UTF-8 with a little cp1252 pasted in, or else None."""
    text = data.decode("utf-8", "surrogateescape")
    n_strays = len(_STRAY_BYTE.findall(text))
    # Chinese and Japanese code pages pass for UTF-8 by chance, but seldom for half their letters.
    if len(text) - len(text.encode("ascii", "ignore")) < 2 * n_strays:
        return None
    return _STRAY_BYTE.sub(
        lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    ).encode()
