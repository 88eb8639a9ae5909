"""The bytes of a file, of standard input, or of the one table that an archive holds."""

from __future__ import annotations

import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"  # the first bytes of each format
HEAD_BYTES = 2_000_000  # enough for the thousand rows in which a header is sought
MAX_BYTES = 10**9  # of a table, which takes several times its size in memory
MAX_UNPACKED_BYTES = 2 * 10**9  # of a workbook or GIS file, which holds markup as well

_BLOCK_BYTES = 2**22  # read at once: small beside a large table, and large beside a call's cost
_DAMAGE = (BadZipFile, EOFError, zlib.error, lzma.LZMAError, RuntimeError, OSError, ValueError)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}


@dataclass
class ByteSource:
    """Bytes that can be read any number of times, up to `MAX_BYTES`."""

    name: str  # for messages
    opener: Callable[[], AbstractContextManager[Any]]  # of a new binary stream of the bytes
    path: Path | None = None  # if the bytes are a file on disk, as it stands

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        """Yield a stream of the bytes, and turn a failure to unpack them into advice."""
        try:
            with self.opener() as file:
                yield file
        except _DAMAGE as error:
            if self.path:  # It is not packed.
                raise
            raise ValueError(
                f"{self.name} cannot be unpacked ({error}). It may be cut short, or protected by a "
                "password."
            ) from None

    def blocks(self) -> Iterator[bytes]:
        """Yield the bytes a block at a time, and raise ValueError once they pass the limit."""
        size = 0
        with self._open() as file:
            while (block := file.read(_BLOCK_BYTES)) and (size := size + len(block)) <= MAX_BYTES:
                yield block
        _check_size(self.name, size)

    @cached_property
    def head(self) -> bytes:
        """The first `HEAD_BYTES`, from which the format and the header are recognised."""
        with self._open() as file:
            return file.read(HEAD_BYTES)

    def read(self) -> bytes:
        return b"".join(self.blocks())

    def members(self) -> list[str]:
        """Return the names of the files in a zip archive, and none for any other source."""
        if not self.head.startswith(ZIP):
            return []
        try:
            with self._open() as file, ZipFile(file) as archive:
                return [member.filename for member in archive.infolist() if not member.is_dir()]
        except _DAMAGE:  # A damaged zip goes on to be opened as a workbook, which explains it.
            return []

    def unpacked(self) -> ByteSource:
        """Return the one file in a gzip or zip archive, or else this source.

        Workbooks and zipped shapefiles are left whole.
        """
        if self.head.startswith(GZIP):
            return ByteSource(self.name, self._open_gzip)
        members = self.members()
        if not members or _WORKBOOK_PARTS & set(members) or has_shapefile(members):
            return self
        tables = [name for name in members if _may_be_table(PurePosixPath(name))] or members
        if len(tables) > 1:
            raise ValueError(
                f"{self.name} holds several files ({', '.join(map(repr, tables[:8]))}). "
                "Unpack it, and name the one that you need."
            )
        return ByteSource(self.name, lambda: self._open_zip_member(tables[0]))

    @contextmanager
    def _open_gzip(self) -> Iterator[gzip.GzipFile]:
        """Open the content of a gzip file."""
        with self.opener() as file, gzip.GzipFile(fileobj=file) as content:
            yield content

    @contextmanager
    def _open_zip_member(self, name: str) -> Iterator[IO[bytes]]:
        """Open one member of a zip archive."""
        with self.opener() as file, ZipFile(file) as archive, archive.open(name) as member:
            yield member


def open_source(path: str | Path) -> ByteSource:
    """Return the unpacked bytes of a file or a pipe. The path ``-`` is standard input."""
    if str(path) == "-":
        return _from_bytes("Standard input", _read_once(sys.stdin.buffer))
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if not path.is_file():
        with path.open("rb") as pipe:
            return _from_bytes(str(path), pipe.read(MAX_BYTES + 1))
    _check_size(str(path), path.stat().st_size)
    return ByteSource(str(path), lambda: path.open("rb"), path).unpacked()


def has_shapefile(members: list[str]) -> bool:
    return any(name.lower().endswith(".shp") for name in members)


def _may_be_table(member: PurePosixPath) -> bool:
    """Return whether a member of an archive is, by its name, neither hidden nor documentation."""
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in member.parts)
    is_prose = member.name.lower().startswith(("readme", "licen", "metadata", "citation"))
    return not (is_hidden or is_prose or member.suffix.lower() in (".pdf", ".xml", ".html", ".md"))


def _check_size(name: str, n_bytes: int) -> None:
    """Refuse the named source if it has more than `MAX_BYTES`."""
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{name} is larger than the limit of {MAX_BYTES / 1e9:g} GB. "
            "Keep only the rows and columns that you need."
        )


@lru_cache(maxsize=2)
def _read_once(stream: IO[bytes]) -> bytes:
    """Return a pipe's bytes and remember them, since a command may read its table several times."""
    return stream.read(MAX_BYTES + 1)


def _from_bytes(name: str, data: bytes) -> ByteSource:
    """Return the unpacked source of bytes that are already in memory."""
    _check_size(name, len(data))
    return ByteSource(name, lambda: io.BytesIO(data)).unpacked()
