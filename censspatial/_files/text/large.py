"""Streaming large delimited text through pandas, which is quicker and leaner than `delimited`.

Only regular UTF-8 is read so. On anything else these functions give up, and `delimited` reads it.
"""

import codecs
import io
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._files.source import ByteSource

_CHUNK_CELLS = 2**20  # parsed at once, which bounds the parser's own memory
_END_OF_FILE = b"\r\n\x1a\0"


def utf8_head(source: ByteSource, encoding: str | None) -> str:
    """Return the whole lines at the start of the source if they are UTF-8 text, or else ""."""
    if fold(encoding or "utf-8") not in ("utf-8", "utf8"):
        return ""
    try:
        text = source.head[: source.head.rfind(b"\n") + 1].decode("utf-8-sig")
    except UnicodeError:  # The general reader will find the encoding.
        return ""
    return "" if "\0" in text else text


def body_offset(source: ByteSource, n_lines: int) -> int | None:
    """Return the number of bytes in the first lines, or None if they may not be a row each."""
    lines = source.head.splitlines(keepends=True)[:n_lines]
    is_irregular = any(line.count(b'"') % 2 or b"sep=" in line.lower() for line in lines)
    return None if is_irregular else sum(map(len, lines))


class _CountingStream(io.RawIOBase):
    """A stream of a source's bytes from ``offset`` on, which counts the separators among them."""

    def __init__(self, source: ByteSource, offset: int, separator: bytes):
        self.n_separators = 0
        self._blocks = self._counted(source.blocks(), offset, separator)
        self._rest = memoryview(b"")

    def _counted(self, blocks: Iterator[bytes], skip: int, separator: bytes) -> Iterator[bytes]:
        """Yield and count the blocks, less ``skip`` bytes and the padding at the file's end."""
        padding = b""
        for block in blocks:
            block, skip = padding + block[skip:], max(skip - len(block), 0)
            body = block.rstrip(_END_OF_FILE)
            padding = block[len(body) :]
            if b"\0" in body or codecs.BOM_UTF8 in body:
                raise ValueError("It is not plain text.")
            self.n_separators += body.count(separator)
            if body:
                yield body

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def read_columns(
    source: ByteSource, offset: int, separator: str, width: int
) -> list[np.ndarray] | None:
    """Return columns of trimmed text from byte ``offset`` on, if each row has ``width`` cells."""
    stream = _CountingStream(source, offset, separator.encode())
    parts: list[list[np.ndarray]] = [[] for _ in range(width)]
    # Too long a row is an error. A short one shows as separators that are not accounted for.
    accounted = 0
    try:
        with warnings.catch_warnings(
            action="error", category=pd.errors.ParserWarning
        ):  # The general reader will say what is wrong.
            for chunk in _chunks(stream, separator, width):
                accounted += len(chunk) * (width - 1)
                for part, (_, column) in zip(parts, chunk.items(), strict=True):
                    cells, n_separators = _trimmed(column.to_numpy(), separator)
                    part.append(cells)
                    accounted += n_separators
    except (ValueError, pd.errors.ParserWarning):  # The general reader will say what is wrong.
        return None
    if accounted != stream.n_separators:
        return None
    return [np.concatenate(parts.pop(0)) for _ in range(width)]


def _chunks(stream: _CountingStream, separator: str, width: int) -> Iterator[pd.DataFrame]:
    """Return pandas' reader of the stream, set to keep every row, and every cell as text."""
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
        chunksize=max(_CHUNK_CELLS // width, 1),
    )


def _trimmed(cells: np.ndarray, separator: str) -> tuple[np.ndarray, int]:
    """Return a copy of the cells without outer spaces, and how many separators they hold."""
    distinct = set(cells)
    joined = "\0".join(distinct)
    if "\n" in joined and any('"' in cell and "\n" in cell for cell in distinct):
        raise ValueError("A quote that was not closed may have swallowed lines.")
    n_separators = "".join(cells).count(separator) if separator in joined else 0
    if len(joined) != sum(map(len, map(str.strip, distinct))) + len(distinct) - 1:
        trimmed = {cell: cell.strip() for cell in distinct}
        return np.array([trimmed[cell] for cell in cells], dtype=object), n_separators
    return cells.copy(), n_separators  # A view would keep the whole chunk alive.
