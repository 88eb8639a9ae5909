"""A quick, lean way to read large separated text. It gives up on anything irregular, which is then
read with more care."""

import codecs
import io
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from censspatial._files.source import Source

_END_OF_FILE = b"\r\n\x1a\0"


class _Watched(io.RawIOBase):
    """The bytes after ``skip`` of them, with their separators counted."""

    def __init__(self, source: Source, skip: int, separator: bytes):
        self.separators = 0
        self._blocks = self._trimmed(source.blocks(), skip, separator)
        self._rest = memoryview(b"")

    def _trimmed(self, blocks: Iterator[bytes], skip: int, separator: bytes) -> Iterator[bytes]:
        held = b""
        for block in blocks:
            block, skip = held + block[skip:], max(skip - len(block), 0)
            body = block.rstrip(_END_OF_FILE)
            held = block[len(body) :]
            if b"\0" in body or codecs.BOM_UTF8 in body:
                raise ValueError("It is not plain text.")
            self.separators += body.count(separator)
            if body:
                yield body

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def read_regular(source: Source, skip: int, separator: str, width: int) -> list[np.ndarray] | None:
    """Columns of trimmed text after ``skip`` bytes of UTF-8, if each row has ``width`` cells."""
    stream = _Watched(source, skip, separator.encode())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BufferedReader(stream),
                sep=separator,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                encoding="utf-8",
            )
    except (ValueError, pd.errors.ParserWarning):
        return None
    if frame.shape[1] != width:
        return None
    # Too long a row is an error above. A short one shows as separators that are not accounted for.
    left = stream.separators - len(frame) * (width - 1)
    columns = []
    for name in list(frame):
        column = frame.pop(name).to_numpy()
        position, distinct = pd.factorize(column)
        joined = "\0".join(distinct)
        if "\n" in joined and any('"' in cell and "\n" in cell for cell in distinct):
            return None  # A quote that was not closed may have swallowed lines.
        if separator in joined:
            within = np.array([cell.count(separator) for cell in distinct])
            left -= int(within @ np.bincount(position))
        columns.append(np.array([cell.strip() for cell in distinct], dtype=object)[position])
    return None if left else columns
