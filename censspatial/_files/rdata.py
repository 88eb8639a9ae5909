"""A data frame of numbers, as R saves one (R Internals, section 1.8, version 2 of the format).

That is enough for the dioxin table. Anything else in a file is refused.
"""

import bz2
import io
from typing import Any

import numpy as np

from truncell._support import Array

_MAGIC = b"RDX2\nX\n"
_VERSIONS = 3  # whole numbers: of the format, of the writer, and of the oldest reader
_SYMBOL, _PAIR, _TEXT, _INTEGERS, _REALS, _TEXTS, _LIST, _END = 1, 2, 9, 13, 14, 16, 19, 254
_KIND, _HAS_ATTRIBUTES = 0xFF, 0x200  # bits of an item's flags
_TYPES = {_INTEGERS: ">i4", _REALS: ">f8"}


def read_columns(packed: bytes) -> dict[str, Array]:
    """The columns of the one data frame in an ``.rda`` file that bzip2 compressed."""
    stream = io.BytesIO(bz2.decompress(packed))
    if stream.read(len(_MAGIC)) != _MAGIC:
        raise ValueError("This is not a file that R saved in version 2 of its format.")
    _numbers(stream, _INTEGERS, _VERSIONS)
    [(columns, attributes)] = _item(stream).values()
    return dict(zip(attributes["names"], columns, strict=True))


def _numbers(stream: io.BytesIO, kind: int, count: int) -> Array:
    dtype = np.dtype(_TYPES[kind])
    return np.frombuffer(stream.read(count * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))


def _integer(stream: io.BytesIO) -> int:
    return int(_numbers(stream, _INTEGERS, 1)[0])


def _item(stream: io.BytesIO) -> Any:
    """A chain of pairs becomes a dict, and a vector with attributes a tuple of the two."""
    flags = _integer(stream)
    kind = flags & _KIND
    if kind == _END:
        return {}
    if kind == _SYMBOL:
        return _item(stream)
    if kind == _PAIR:
        name, value = _item(stream), _item(stream)
        return {name: value} | _item(stream)
    if kind == _TEXT:
        return stream.read(_integer(stream)).decode()
    vector: Any
    if kind in _TYPES:
        vector = _numbers(stream, kind, _integer(stream))
    elif kind in (_TEXTS, _LIST):
        vector = [_item(stream) for _ in range(_integer(stream))]
    else:
        raise ValueError(f"The file holds an R object of type {kind}, which is not read.")
    return (vector, _item(stream)) if flags & _HAS_ATTRIBUTES else vector
