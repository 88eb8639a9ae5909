"""GeoPackage, shapefile, GeoJSON and Parquet. Their libraries are optional, and imported late."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

import pandas as pd

from censspatial._files.source import MAX_UNPACKED_BYTES, ByteSource, has_shapefile

_PARQUET, _GEOPACKAGE, _SHAPEFILE = b"PAR1", b"SQLite format 3\0", b"\0\0\x27\x0a"
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"')
_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{[^}]*"(?:href|url)"', re.IGNORECASE)
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def is_geodata(source: ByteSource) -> bool:
    """Return whether the source's content is in one of the formats that `read_layers` reads."""
    head = source.head
    is_known = head.startswith((_PARQUET, _GEOPACKAGE, _SHAPEFILE)) or _JSON.match(head)
    return bool(is_known) or has_shapefile(source.members())


def _import_extra(module: str, extra: str, source: ByteSource) -> Any:
    """Import an optional ``module``, or say which extra to install to read ``source``."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{source.name} needs the {extra} extra. In this project's folder, run "
            f'pip install ".[{extra}]".'
        ) from None


def read_layers(source: ByteSource) -> dict[str, pd.DataFrame]:
    """Return each table by name, with rows counted from 1; with a geometry, as a GeoDataFrame."""
    try:
        # GDAL warns of file endings and versions that do no harm.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            is_parquet = source.head.startswith(_PARQUET)
            layers = {"": _read_parquet(source)} if is_parquet else _read_gis_layers(source)
    except ImportError:
        raise
    except Exception as error:  # Each library has errors of its own, and many for a damaged file.
        cause = " ".join(str(error).split())[:200]
        raise ValueError(
            f"{source.name} cannot be read as a table or as GIS data ({cause})."
        ) from None
    if not layers:
        raise ValueError(f"{source.name} has no layer.")
    return {name: rows.set_axis(pd.RangeIndex(1, len(rows) + 1)) for name, rows in layers.items()}


def _read_parquet(source: ByteSource) -> pd.DataFrame:
    """Return the table of a Parquet or GeoParquet file, with any named index as columns."""
    parquet, data = _import_extra("pyarrow.parquet", "parquet", source), source.read()
    metadata = parquet.read_metadata(io.BytesIO(data))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    stored_bytes = sum(group.total_byte_size for group in groups)
    _check_unpacked_size(max(stored_bytes, 8 * metadata.num_rows * metadata.num_columns))
    if b"geo" in (metadata.metadata or {}):
        frame = _import_extra("geopandas", "gis", source).read_parquet(io.BytesIO(data))
    else:
        frame = parquet.read_table(io.BytesIO(data)).to_pandas()
    return frame.reset_index(drop=not any(frame.index.names))


def _check_unpacked_size(n_bytes: int) -> None:
    """Refuse a file that would unpack to more than the limit."""
    if n_bytes > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB")


def _read_gis_layers(source: ByteSource) -> dict[str, pd.DataFrame]:
    """Return the layers of a GeoPackage, shapefile or GeoJSON by name."""
    geopandas = _import_extra("geopandas", "gis", source)
    with _gdal_paths(source) as paths:
        return {
            layer: _without_false_degrees(geopandas.read_file(path, layer=layer, engine="pyogrio"))
            for path in paths
            for layer in geopandas.list_layers(path)["name"]
        }


def _without_false_degrees(frame: Any) -> Any:
    """Return the frame without its system if that is in degrees and most coordinates cannot be.

    GDAL takes GeoJSON that names no system to be in degrees.
    """
    crs = getattr(frame, "crs", None)
    if crs is None or not crs.is_geographic:
        return frame
    is_beyond_degrees = (frame.geometry.bounds.abs() > 360).any(axis=1)
    return frame.set_crs(None, allow_override=True) if is_beyond_degrees.mean() > 0.5 else frame


@contextmanager
def _gdal_paths(source: ByteSource) -> Iterator[list[str]]:
    """Yield paths to the source that fix its format, so that GDAL opens and runs nothing else."""
    if source.head.startswith(_SHAPEFILE):
        if source.path is None:
            raise ValueError("a shapefile needs the files beside it: zip them all together")
        yield [str(source.path.absolute())]
        return
    with TemporaryDirectory() as folder:
        data = source.read()
        if source.members():
            yield _extract_shapefiles(ZipFile(io.BytesIO(data)), Path(folder))
        elif source.head.startswith(_GEOPACKAGE):
            (path := Path(folder, "layers.gpkg")).write_bytes(data)
            yield [str(path)]
        elif _LINKED_CRS.search(data):
            raise ValueError("its coordinate system is a link, which is never followed")
        else:
            (path := Path(folder, "points.geojson")).write_bytes(data)
            yield [f"GeoJSON:{path}"]


def _extract_shapefiles(archive: ZipFile, folder: Path) -> list[str]:
    """Unpack the archive's shapefiles into ``folder``, and return the path of each ``.shp``."""
    _check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        member = PurePosixPath(name.replace("\\", "/"))
        if member.suffix.lower() in _SHAPEFILE_PARTS and not member.name.startswith("."):
            (folder / f"{member.stem}{member.suffix.lower()}").write_bytes(archive.read(name))
    paths = sorted(folder.glob("*.shp"))
    return [str(path) for path in paths if path.read_bytes().startswith(_SHAPEFILE)]
