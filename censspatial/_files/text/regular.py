"""A quick, lean way to read large separated text. It gives up on anything irregular, which is then
read with more care."""

import codecs
import io
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from censspatial._files.source import Source

_CELLS_AT_ONCE = 2**20
_END_OF_FILE = b"\r\n\x1a\0"


class _Watched(io.RawIOBase):
    """The bytes after ``skip`` of them, with their separators counted."""

    def __init__(self, source: Source, skip: int, separator: bytes):
        self.separators = 0
        self._blocks = self._bodies(source.blocks(), skip, separator)
        self._rest = memoryview(b"")

    def _bodies(self, blocks: Iterator[bytes], skip: int, separator: bytes) -> Iterator[bytes]:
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
    parts: list[list[np.ndarray]] = [[] for _ in range(width)]
    # Too long a row is an error. A short one shows as separators that are not accounted for.
    accounted = 0
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            for chunk in _chunks(stream, separator, width):
                accounted += len(chunk) * (width - 1)
                for part, (_, column) in zip(parts, chunk.items(), strict=True):
                    cells, n_separators = _trimmed(column.to_numpy(), separator)
                    part.append(cells)
                    accounted += n_separators
    except (ValueError, pd.errors.ParserWarning):
        return None
    if accounted != stream.separators:
        return None
    return [np.concatenate(parts.pop(0)) for _ in range(width)]


def _chunks(stream: _Watched, separator: str, width: int) -> Iterator[pd.DataFrame]:
    return pd.read_csv(
        io.BufferedReader(stream),
        sep=separator,
        header=None,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        encoding="utf-8",
        low_memory=False,
        chunksize=max(_CELLS_AT_ONCE // width, 1),
    )


def _trimmed(cells: np.ndarray, separator: str) -> tuple[np.ndarray, int]:
    """Also how many separators they hold."""
    distinct = set(cells)
    joined = "\0".join(distinct)
    if "\n" in joined and any('"' in cell and "\n" in cell for cell in distinct):
        raise ValueError("A quote that was not closed may have swallowed lines.")
    n_separators = "".join(cells).count(separator) if separator in joined else 0
    if len(joined) != sum(map(len, map(str.strip, distinct))) + len(distinct) - 1:
        trimmed = {cell: cell.strip() for cell in distinct}
        return np.array([trimmed[cell] for cell in cells], dtype=object), n_separators
    return cells.copy(), n_separators  # A view would keep the whole chunk alive.
