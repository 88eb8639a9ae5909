"""Compressed files, GIS files, what workbooks show, and the limits on all of them."""

import gzip
import io
import re
import sys
import warnings
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import censspatial as cs
from censspatial._files import source
from censspatial._files.tables import opening

pytestmark = pytest.mark.filterwarnings("error::censspatial._messages.DataWarning")
SHARES_FILES = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

TABLE = pd.DataFrame(
    {"Site": list("ABC"), "x": [100.5, 300, 500], "y": [200, 400, 650], "As": ["1.5", "<0.5", "12"]}
)
TEXT = TABLE.to_csv(index=False).encode()
INF = np.inf


def read(path, **options):
    return cs.read_samples(path, **{"value": "As", "coords": ["x", "y"]} | options)


def assert_intact(samples):
    assert samples.coords.tolist() == TABLE[["x", "y"]].values.tolist()
    assert samples.response.lower.tolist() == [1.5, -INF, 12]
    assert samples.response.upper.tolist() == [1.5, 0.5, 12]


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@pytest.fixture
def save(tmp_path):
    def write(data, name="file"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


def test_compressed_files(save):
    assert_intact(read(save(gzip.compress(TEXT))))
    assert_intact(read(save(zipped({"a/t.csv": TEXT, "README.txt": "x", "__MACOSX/._t.csv": "x"}))))
    with pytest.raises(ValueError, match=r"several files \('a.csv', 'b.csv'\)"):
        read(save(zipped({"a.csv": TEXT, "b.csv": TEXT})))


def test_what_unpacks_beyond_the_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10**5)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(save(gzip.compress(TEXT * 10**4)))


def test_standard_input_can_be_read_twice(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT))))
    assert_intact(read("-"))
    assert_intact(read("-"))


def points(frame=TABLE, crs="EPSG:27700"):
    geometry = geopandas.points_from_xy(frame["x"], frame["y"])
    return geopandas.GeoDataFrame(frame.drop(columns=["x", "y"]), geometry=geometry, crs=crs)


@pytest.mark.parametrize("name", ["p.gpkg", "p.shp", "p.geojson", "p.parquet", "p.shp.zip"])
def test_gis_points(tmp_path, name):
    path = tmp_path / name
    points().to_parquet(path) if name == "p.parquet" else points().to_file(path)
    samples = read(path, coords=None)
    assert_intact(samples)
    assert (samples.crs, samples.response.rows.tolist()) == ("EPSG:27700", [1, 2, 3])
    (tmp_path / "results.csv").write_text("Site,As\nA,1.5\nB,<0.5\nC,12\n")
    points(TABLE[::-1]).drop(columns="As").to_file(tmp_path / "sites.gpkg")
    assert_intact(read(tmp_path / "results.csv", coords=None, sites=tmp_path / "sites.gpkg"))


def test_geojson_in_metres_that_names_no_system(save):
    samples = read(save(points(crs=None).to_json().encode()), coords=None)
    assert_intact(samples)
    assert (samples.crs, samples.lonlat) == (None, False)


def test_the_layer_with_the_results_is_read(tmp_path):
    points().drop(columns="As").to_file(tmp_path / "p.gpkg", layer="wells")
    points().to_file(tmp_path / "p.gpkg", layer="results")
    assert_intact(read(tmp_path / "p.gpkg", coords=None))


@pytest.mark.parametrize(
    "text",
    [
        '{"type": "gdal_streamed_alg", "command_line": "gdal vector pipeline ! read t.csv"}',
        '{"type": "FeatureCollection", "features": [], '
        '"crs": {"type": "link", "properties": {"href": "x.prj"}}}',
    ],
)
def test_a_file_cannot_make_gdal_open_another(save, text):
    with pytest.raises(ValueError, match="cannot be read as a table or as GIS data"):
        read(save(text.encode()), coords=None)


FORMATS = [
    ('[<0.5]"<0.5";0.0', 0.2, 0.5),
    ('[<0.5]"<"0.0;0.0', 0.2, 0.2),
    ('[=0]"ND";0.0', 0, 0.3),
    ('0.0;-0.0;"ND"', 0, 0.3),
    ('0.0;"<"0.0', -0.5, 0.5),
    ('"ND<"0.0', 0.5, 0.5),
    ('0.0" ND"', 0.5, 0.5),
    ('General" U"', 0.5, 0.5),
    ('"<"0.0', 0.5, 0.5),
    ('"<0.5"', 0.2, 0.5),
    ('[Red]"< "0.00" mg/L"', 0.5, 0.5),
]


def book_of(tmp_path, ending, cells):
    """``cells`` are values of As, each with its number format."""
    path = tmp_path / f"book.{ending}"
    if ending == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("Data")
        style = lambda code: xlwt.easyxf(num_format_str=code)  # noqa: E731
    else:
        book = xlsxwriter.Workbook(path)
        sheet = book.add_worksheet()
        style = lambda code: book.add_format({"num_format": code})  # noqa: E731
    sheet.write(0, 0, "As")
    sheet.write(0, 1, "DL")
    for k, (value, code) in enumerate(cells, 1):
        sheet.write(k, 0, value, style(code))
        sheet.write(k, 1, 0.3)
    book.save(path) if ending == "xls" else book.close()
    return path


@pytest.mark.parametrize("ending", ["xlsx", "xls"])
@pytest.mark.parametrize(("code", "stored", "limit"), FORMATS)
def test_a_format_that_shows_a_non_detect(tmp_path, ending, code, stored, limit):
    is_conditional = ";" in code
    path = book_of(tmp_path, ending, [(stored, code), (7, code if is_conditional else "0.0")])
    response = read(path, coords=[], limit="DL").response
    assert (response.lower.tolist(), response.upper.tolist()) == ([-INF, 7], [limit, 7])


@pytest.mark.parametrize(
    "code",
    ['0.0" ug/L"', '#,##0.00;[Red](#,##0.00);"-"', "0.00E+00", "[$-409]0.0", '0.0" mg/kg as N"'],
)
def test_a_format_that_only_dresses_a_number(tmp_path, code):
    path = book_of(tmp_path, "xlsx", [(0, code), (7.25, code)])
    assert read(path, coords=[]).response.lower.tolist() == [0, 7.25]


@pytest.mark.parametrize(
    ("rule", "right"),
    [
        ({"type": "cell", "criteria": "<=", "value": 0.5}, [-INF, 7]),
        ({"type": "cell", "criteria": "between", "minimum": 0, "maximum": 1}, [-INF, 7]),
        ({"type": "formula", "criteria": "=A2<=B2"}, None),
    ],
)
def test_conditional_formatting(tmp_path, rule, right):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["As", 0.5, 7])
        sheet.conditional_format(
            "A2:A9", rule | {"format": book.add_format({"num_format": '"<"0.0'})}
        )
    if right:
        assert read(tmp_path / "book.xlsx", coords=[]).response.lower.tolist() == right
    else:
        with pytest.raises(ValueError, match=r"row 2, column 'As'.*conditional rule"):
            read(tmp_path / "book.xlsx", coords=[])


def test_a_formula_that_was_never_calculated_is_no_zero(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["As", 3, "=A2*2", 0])
    with pytest.raises(ValueError, match=r"row 3, column 'As'.*no saved result") as caught:
        read(tmp_path / "book.xlsx", coords=[])
    assert "row 4" not in str(caught.value)


def workbook_parts(frame=TABLE):
    frame.to_excel(buffer := io.BytesIO(), index=False, engine="xlsxwriter")
    with zipfile.ZipFile(buffer) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize("cell", [b'<c r="XFD1048576">', b"<c t='n' r='XFD1048576'>"])
def test_a_sheet_whose_declared_size_is_false(save, cell):
    parts = workbook_parts()
    far = b'<row r="1048576">' + cell + b"<v>1</v></c></row></sheetData>"
    parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(
        b"</sheetData>", far
    )
    with pytest.raises(ValueError, match="stray cell"):
        read(save(zipped(parts)))


def test_other_false_sizes_of_a_workbook(save):
    parts = workbook_parts()
    sheet = re.sub(
        rb'dimension ref="[^"]*"',
        b'dimension ref="A1:XFD1048576"',
        parts["xl/worksheets/sheet1.xml"],
    )
    assert_intact(read(save(zipped(parts | {"xl/worksheets/sheet1.xml": sheet}))))
    texts = re.sub(
        rb'uniqueCount="\d+"', b'uniqueCount="99999999999"', parts["xl/sharedStrings.xml"]
    )
    with pytest.raises(ValueError, match="declares more texts"):
        read(save(zipped(parts | {"xl/sharedStrings.xml": texts})))


ROWS = st.lists(
    st.tuples(st.integers(1, 99_999), st.booleans(), st.sampled_from(["ng/l", "ug/L", "mg/l"])),
    min_size=3,
    max_size=8,
)
PER_MICROGRAM = {"ng/l": 1e3, "ug/L": 1, "mg/l": 1e-3}
LAYOUTS = ["long", "flags", "beside", "two files", "two sheets", "in columns", "parquet", "ags"]


def written(layout, rows, folder):
    """The file, and the options that read it in ug/L."""
    sites = pd.DataFrame({"Well": [f"W{k}" for k in range(len(rows))]})
    sites = sites.assign(x=1000.0 + 37 * sites.index, y=5000.0 + 11 * sites.index**2)
    numbers = [f"{value / 100 * PER_MICROGRAM[unit]:.6e}" for value, _, unit in rows]
    signs = ["<" if is_below else "" for _, is_below, _ in rows]
    results = sites[["Well"]].assign(
        As=list(map(str.__add__, signs, numbers)), Units=[row[2] for row in rows]
    )
    whole, path, options = results.merge(sites), folder / "file.xlsx", {"to_units": "ug/L"}
    if layout == "long":
        other = whole.assign(Analyte="pH", As="7", Units="pH units")
        pd.concat([other, whole.assign(Analyte="Arsenic")]).to_csv(path, index=False, sep=";")
        options["analyte"] = "Arsenic"
    elif layout == "flags":
        whole.assign(As=numbers, Flag=["U" if sign else "J" for sign in signs]).to_csv(
            path, index=False
        )
        options["censored"] = "Flag"
    elif layout == "beside":
        pd.concat([results.assign(**{"": ""}), sites[::-1].reset_index(drop=True)], axis=1).to_csv(
            path, index=False
        )
    elif layout == "two files":
        results.to_csv(path, index=False, compression="gzip")
        sites[::-1].to_csv(options.setdefault("sites", folder / "sites.tsv"), index=False, sep="\t")
    elif layout == "two sheets":
        with pd.ExcelWriter(path, engine="xlsxwriter") as book:
            sites[::-1].to_excel(book, sheet_name="Wells", index=False)
            results.to_excel(book, sheet_name="Results", index=False)
    elif layout == "in columns":
        whole.T.to_csv(path, header=False)
    elif layout == "parquet":
        whole.to_parquet(path)
    else:
        groups = {
            "LOCA": sites.set_axis(["LOCA_ID", "LOCA_NATE", "LOCA_NATN"], axis=1),
            "ERES": results.set_axis(["LOCA_ID", "ERES_RTXT", "ERES_RUNI"], axis=1).assign(
                ERES_NAME="As"
            ),
        }
        lines = []
        for name, group in groups.items():
            lines += [
                ["GROUP", name],
                ["HEADING", *group],
                *(["DATA", *row] for row in group.values),
            ]
        path.write_text("".join(",".join(f'"{cell}"' for cell in line) + "\n" for line in lines))
        options |= {"analyte": "As", "value": None, "coords": None}
    return path, options, sites[["x", "y"]].values


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(SHARES_FILES, max_examples=10)
@given(rows=ROWS)
def test_a_table_reads_back_from_every_layout_and_unit(tmp_path, layout, rows):
    path, options, coords = written(layout, rows, tmp_path)
    with warnings.catch_warnings(action="ignore", category=cs.DataWarning):  # Values may be tied.
        samples = read(path, **options)
    assert samples.coords.tolist() == coords.tolist()
    assert samples.response.upper.tolist() == [value / 100 for value, _, _ in rows]
    assert (samples.response.kind == "left").tolist() == [is_below for _, is_below, _ in rows]


def undated(content):
    """Without the time of writing, so that a seeded test damages the same bytes in every run."""
    if content.startswith(b"\x1f\x8b"):
        return gzip.compress(gzip.decompress(content), mtime=0)
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return zipped({name: undated(archive.read(name)) for name in archive.namelist()})
    return re.sub(rb"\d{4}-\d\d-\d\dT[\d:.]+Z", lambda time: re.sub(rb"\d", b"1", time[0]), content)


@pytest.mark.parametrize("kind", [*LAYOUTS, "xls", "zip", "p.gpkg", "p.geojson", "xml of xlsx"])
@settings(SHARES_FILES, max_examples=25)
@given(
    place=st.integers(0, 2**20),
    length=st.sampled_from([0, 1, 8, 2**20]),
    damage=st.binary(max_size=8) | st.sampled_from([b'"', b",", b"\n"]),
)
def test_a_damaged_file_gives_one_of_our_errors(tmp_path, kind, place, length, damage):
    options = {}
    if kind in LAYOUTS:
        path, options, _ = written(
            kind, [(150, False, "ug/L"), (5, True, "mg/l"), (9, False, "ug/L")], tmp_path
        )
    elif kind == "xls":
        path, options = book_of(tmp_path, "xls", [(1, "0.0"), (2, '"<"0')]), {"coords": []}
    elif kind.startswith("p."):
        path, options = tmp_path / kind, {"coords": None}
        if not path.exists():
            points().to_file(path)
    else:
        path = tmp_path / "file"
        path.write_bytes(
            zipped({"t.csv": TEXT})
            if kind == "zip"
            else workbook_parts()["xl/worksheets/sheet1.xml"]
        )
    content = bytearray(undated(path.read_bytes()))
    start = place % len(content)
    content[start : start + length] = damage
    if kind == "xml of xlsx":
        content = zipped(workbook_parts() | {"xl/worksheets/sheet1.xml": bytes(content)})
    (tmp_path / "damaged").write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            samples = read(tmp_path / "damaged", **options)
    except ValueError as error:
        frames = [entry.path for entry in pytest.ExceptionInfo.from_exception(error).traceback]
        assert "censspatial" in frames[-1].parts, error
    else:
        assert len(samples.response) == len(samples.coords)


CELLS = st.sampled_from(
    ["1", " 2.5 ", "<3", "", "a b", '"x,y"', '"say ""so"""', '"two\nlines"', 'in"side', "é"]
)


@SHARES_FILES
@given(
    rows=st.lists(
        st.lists(CELLS, min_size=3, max_size=3) | st.lists(CELLS, max_size=4),
        min_size=1,
        max_size=5,
    ),
    top=st.sampled_from(["", "\ufeff", "A title\n\n"]),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_the_quick_way_with_large_text_agrees_with_the_careful_one(
    tmp_path, monkeypatch, rows, top, end
):
    path = tmp_path / "t.csv"
    path.write_bytes((top + end.join(["a,b,c", *map(",".join, rows), ""])).encode())

    def outcome(large):
        monkeypatch.setattr(opening, "_LARGE_TEXT_BYTES", large)
        try:
            table = opening.open_tables(path).table(["a", "c"])
        except ValueError as error:
            return str(error)
        return table.cells.to_dict("index"), table.notes, table.warnings

    assert outcome(0) == outcome(10**9)


def test_a_regular_file_takes_the_quick_way(save, monkeypatch):
    monkeypatch.setattr(opening, "_LARGE_TEXT_BYTES", 0)
    monkeypatch.delattr(opening, "split_text")
    assert_intact(read(save(gzip.compress(b"Title\n" + TEXT.replace(b"A,", b'"A, upper",')))))


def test_a_workbook_in_a_zip(save):
    book = openpyxl.Workbook()
    for row in (list(TABLE), *TABLE.values.tolist()):
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    assert_intact(read(save(zipped({"results.xlsx": buffer.getvalue()}))))
