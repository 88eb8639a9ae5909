"""A versioned zip of one JSON manifest and NumPy arrays. Nothing in it is ever executed."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from censspatial._files.saving.atomic import atomic_path
from truncell._support import Array

_MANIFEST = "manifest.json"
# An archive is saved uncompressed, and one that was zipped again shrinks far less than this.
_MAX_GROWTH, _HARMLESS_BYTES = 50, 2e7
_DAMAGE = (BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


def write_archive(
    path: str | Path,
    kind: str,
    version: int,
    manifest: Mapping[str, Any],
    arrays: Mapping[str, Array],
    *,
    overwrite: bool,
) -> None:
    """Save a manifest and named arrays atomically, marked with their ``kind`` and ``version``."""
    text = json.dumps({"format": kind, "version": version, **manifest}, indent=1, allow_nan=False)
    with atomic_path(path, overwrite=overwrite) as temporary, ZipFile(temporary, "w") as archive:
        archive.writestr(_MANIFEST, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: str | Path, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the manifest and arrays of an archive of this ``kind``, up to version ``newest``."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    arrays = {}
    try:
        with ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > max(_MAX_GROWTH * path.stat().st_size, _HARMLESS_BYTES):
                raise ValueError(
                    f"it would unpack to {size / 1e6:,.0f} MB, over the limit of {_MAX_GROWTH} "
                    "times its size; save it again from the fit"
                )
            manifest = json.loads(archive.read(_MANIFEST))
            saved_kind, version = manifest["format"], int(manifest["version"])
            for name in archive.namelist() if saved_kind == kind and version <= newest else ():
                if name.endswith(".npy"):
                    with archive.open(name) as member:
                        arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    except (*_DAMAGE, MemoryError) as error:  # A damaged array may claim any size.
        raise ValueError(
            f"{path} is truncated or damaged, or is not a {kind} file ({error})."
        ) from None
    if saved_kind != kind:
        raise ValueError(f"{path} is a {saved_kind} file, not a {kind} file.")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, from a newer censspatial; this one reads up to "
            f"version {newest}. Upgrade censspatial to open it."
        )
    return manifest, arrays
