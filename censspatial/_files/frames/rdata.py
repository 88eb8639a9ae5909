"""A data frame of numbers, as R saves one (R Internals, section 1.8, version 2 of the format).

That is enough for the dioxin table. Anything else in a file is refused.
"""

import bz2
import io
from typing import Any

import numpy as np

from truncell._support import Array

_MAGIC = b"RDX2\nX\n"
# These are R's codes for the types of object.
_SYMBOL, _PAIR, _TEXT, _INTEGERS, _REALS, _TEXTS, _LIST, _END = 1, 2, 9, 13, 14, 16, 19, 254
_KIND, _HAS_ATTRIBUTES = 0xFF, 0x200  # bits of an object's flags
_DTYPES = {_INTEGERS: ">i4", _REALS: ">f8"}


def read_columns(packed: bytes) -> dict[str, Array]:
    """Return the columns of the one data frame in an ``.rda`` file that bzip2 compressed."""
    stream = io.BytesIO(bz2.decompress(packed))
    if stream.read(len(_MAGIC)) != _MAGIC:
        raise ValueError("This is not a file that R saved in version 2 of its format.")
    _read_numbers(stream, _INTEGERS, 3)  # Skip the versions of the format, writer and reader.
    [(columns, attributes)] = _read_object(stream).values()
    return dict(zip(attributes["names"], columns, strict=True))


def _read_numbers(stream: io.BytesIO, kind: int, count: int) -> Array:
    """Read ``count`` big-endian numbers of R's type ``kind`` into a native array."""
    dtype = np.dtype(_DTYPES[kind])
    return np.frombuffer(stream.read(count * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))


def _read_integer(stream: io.BytesIO) -> int:
    """Read the stream's next integer."""
    return int(_read_numbers(stream, _INTEGERS, 1)[0])


def _read_object(stream: io.BytesIO) -> Any:
    """Read the next R object: a pair list as a dict, a vector with attributes as a tuple."""
    flags = _read_integer(stream)
    kind = flags & _KIND
    if kind == _END:
        return {}
    if kind == _SYMBOL:
        return _read_object(stream)
    if kind == _PAIR:
        name, value = _read_object(stream), _read_object(stream)
        return {name: value} | _read_object(stream)
    if kind == _TEXT:
        return stream.read(_read_integer(stream)).decode()
    vector: Any
    if kind in _DTYPES:
        vector = _read_numbers(stream, kind, _read_integer(stream))
    elif kind in (_TEXTS, _LIST):
        vector = [_read_object(stream) for _ in range(_read_integer(stream))]
    else:
        raise ValueError(f"The file holds an R object of type {kind}, which is not read.")
    return (vector, _read_object(stream)) if flags & _HAS_ATTRIBUTES else vector
