"""The bytes of a file, of standard input, or of the one table that an archive holds."""

from __future__ import annotations

import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

ZIP = b"PK\x03\x04"
HEAD_BYTES = 2_000_000  # enough for the thousand rows in which a header is sought

_GZIP = b"\x1f\x8b"
_BLOCK_BYTES = 2**22
_DAMAGE = (BadZipFile, EOFError, zlib.error, lzma.LZMAError, RuntimeError, OSError, ValueError)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_NO_TABLES = ("readme", "licen", "metadata", "citation")


class Source:
    """Bytes that can be read again and again, up to a ``limit``.

    ``path`` is where they lie as they are, if they do.
    """

    def __init__(
        self, name: str, opener: Callable[[ExitStack], Any], limit: int, path: Path | None = None
    ):
        self.name = name
        self.path = path
        self._opener = opener
        self._limit = limit

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                yield self._opener(stack)
        except _DAMAGE as error:
            if self.path:  # It is not packed.
                raise
            raise ValueError(
                f"{self.name} cannot be unpacked ({error}). It may be cut short, or protected by a "
                "password."
            ) from None

    def blocks(self) -> Iterator[bytes]:
        size = 0
        with self._opened() as file:
            while block := file.read(_BLOCK_BYTES):
                size += len(block)
                if size > self._limit:
                    break
                yield block
        if size > self._limit:
            raise _too_large(self.name, self._limit)

    @cached_property
    def head(self) -> bytes:
        with self._opened() as file:
            return file.read(HEAD_BYTES)

    def read(self) -> bytes:
        return b"".join(self.blocks())

    def members(self) -> list[str]:
        """The files in it, if it is a zip archive that can be opened."""
        if not self.head.startswith(ZIP):
            return []
        try:
            with self._opened() as file, ZipFile(file) as archive:
                return [member.filename for member in archive.infolist() if not member.is_dir()]
        except _DAMAGE:
            return []

    def unpacked(self) -> Source:
        """What it holds, if it is compressed; else itself. A zipped shapefile is left whole."""
        if self.head.startswith(_GZIP):
            return self._through(lambda file, stack: gzip.GzipFile(fileobj=file))
        members = self.members()
        if not members or _WORKBOOK_PARTS & set(members) or has_shapefile(members):
            return self
        tables = [name for name in members if _may_be_table(PurePosixPath(name))] or members
        if len(tables) > 1:
            raise ValueError(
                f"{self.name} holds several files ({', '.join(map(repr, tables[:8]))}). "
                "Unpack it, and name the one that you need."
            )
        return self._through(lambda file, stack: stack.enter_context(ZipFile(file)).open(tables[0]))

    def _through(self, unpack: Callable[[IO[bytes], ExitStack], Any]) -> Source:
        def opener(stack: ExitStack) -> Any:
            return stack.enter_context(unpack(self._opener(stack), stack))

        return Source(self.name, opener, self._limit)


def has_shapefile(members: list[str]) -> bool:
    return any(name.lower().endswith(".shp") for name in members)


def _may_be_table(member: PurePosixPath) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in member.parts)
    is_prose = member.name.lower().startswith(_NO_TABLES)
    return not (is_hidden or is_prose or member.suffix.lower() in (".pdf", ".xml", ".html", ".md"))


def _too_large(name: object, limit: int) -> ValueError:
    return ValueError(
        f"{name} is larger than the limit of {limit / 1e9:g} GB. "
        "Keep only the rows and columns that you need."
    )


@lru_cache(maxsize=2)
def _drained(stream: IO[bytes], limit: int) -> bytes:
    """A pipe can be read only once, and a command may read its table several times."""
    return stream.read(limit + 1)


def open_source(path: str | Path, limit: int) -> Source:
    """``-`` is standard input."""
    if str(path) == "-":
        return _in_memory("Standard input", _drained(sys.stdin.buffer, limit), limit)
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if not path.is_file():
        with path.open("rb") as pipe:
            return _in_memory(str(path), pipe.read(limit + 1), limit)
    if path.stat().st_size > limit:
        raise _too_large(path, limit)
    whole = Source(str(path), lambda stack: stack.enter_context(path.open("rb")), limit, path)
    return whole.unpacked()


def _in_memory(name: str, data: bytes, limit: int) -> Source:
    if len(data) > limit:
        raise _too_large(name, limit)
    return Source(name, lambda stack: io.BytesIO(data), limit).unpacked()
