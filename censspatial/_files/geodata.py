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

from censspatial._files.source import Source, has_shapefile

_PARQUET, _GEOPACKAGE, _SHAPEFILE = b"PAR1", b"SQLite format 3\0", b"\0\0\x27\x0a"
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"')
_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{[^}]*"(?:href|url)"', re.IGNORECASE)
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MOST_UNPACKED = 2 * 10**9  # bytes


def is_geodata(source: Source) -> bool:
    head = source.head
    is_known = head.startswith((_PARQUET, _GEOPACKAGE, _SHAPEFILE)) or _JSON.match(head)
    return bool(is_known) or has_shapefile(source.members())


def _needed(module: str, extra: str, source: Source) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{source.name} needs the {extra} extra. In this project's folder, run "
            f'pip install ".[{extra}]".'
        ) from None


def read_layers(source: Source) -> dict[str, pd.DataFrame]:
    """Each table by name, with its rows counted from 1; a GeoDataFrame if it has a geometry."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's, about endings and versions.
            is_parquet = source.head.startswith(_PARQUET)
            layers = {"": _parquet(source)} if is_parquet else _features(source)
    except ImportError:
        raise
    except Exception as error:  # Each library has errors of its own, and many for a damaged file.
        cause = " ".join(str(error).split())[:200]
        raise ValueError(
            f"{source.name} cannot be read as a table or as GIS data ({cause})."
        ) from None
    if not layers:
        raise ValueError(f"{source.name} has no layer.")
    return {name: each.set_axis(pd.RangeIndex(1, len(each) + 1)) for name, each in layers.items()}


def _parquet(source: Source) -> pd.DataFrame:
    parquet, data = _needed("pyarrow.parquet", "parquet", source), source.read()
    metadata = parquet.read_metadata(io.BytesIO(data))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    size = max(
        sum(group.total_byte_size for group in groups), 8 * metadata.num_rows * metadata.num_columns
    )
    _check_size(size)
    if b"geo" in (metadata.metadata or {}):
        frame = _needed("geopandas", "gis", source).read_parquet(io.BytesIO(data))
    else:
        frame = parquet.read_table(io.BytesIO(data)).to_pandas()
    return frame.reset_index(drop=not any(frame.index.names))


def _check_size(size: int) -> None:
    if size > _MOST_UNPACKED:
        raise ValueError(f"it unpacks to more than the limit of {_MOST_UNPACKED / 1e9:g} GB")


def _features(source: Source) -> dict[str, pd.DataFrame]:
    geopandas = _needed("geopandas", "gis", source)
    with _on_disk(source) as paths:
        return {
            layer: _without_false_degrees(geopandas.read_file(path, layer=layer, engine="pyogrio"))
            for path in paths
            for layer in geopandas.list_layers(path)["name"]
        }


def _without_false_degrees(frame: Any) -> Any:
    """GeoJSON that names no system is taken to be in degrees, even where it cannot be."""
    crs = getattr(frame, "crs", None)
    if (
        crs is not None
        and crs.is_geographic
        and (frame.geometry.bounds.abs() > 360).any(axis=1).mean() > 0.5
    ):
        return frame.set_crs(None, allow_override=True)
    return frame


@contextmanager
def _on_disk(source: Source) -> Iterator[list[str]]:
    """Paths for GDAL. Each fixes the format, so that no file can make it open or run anything."""
    if source.head.startswith(_SHAPEFILE):
        if source.path is None:
            raise ValueError("a shapefile needs the files beside it: zip them all together")
        yield [str(source.path.absolute())]
        return
    with TemporaryDirectory() as folder:
        data = source.read()
        if source.members():
            yield _shapefiles(ZipFile(io.BytesIO(data)), Path(folder))
        elif source.head.startswith(_GEOPACKAGE):
            (path := Path(folder, "layers.gpkg")).write_bytes(data)
            yield [str(path)]
        elif _LINKED_CRS.search(data):
            raise ValueError("its coordinate system is a link, which is never followed")
        else:
            (path := Path(folder, "points.geojson")).write_bytes(data)
            yield [f"GeoJSON:{path}"]


def _shapefiles(archive: ZipFile, folder: Path) -> list[str]:
    _check_size(sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        member = PurePosixPath(name.replace("\\", "/"))
        if member.suffix.lower() in _SHAPEFILE_PARTS and not member.name.startswith("."):
            (folder / f"{member.stem}{member.suffix.lower()}").write_bytes(archive.read(name))
    found = sorted(folder.glob("*.shp"))
    return [str(path) for path in found if path.read_bytes().startswith(_SHAPEFILE)]
