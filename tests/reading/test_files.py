"""Text files and workbooks as people save them."""

import numpy as np
import openpyxl
import pytest
import xlwt

from censspatial._files import source
from censspatial._files.cells.names import match_column
from censspatial._files.spreadsheets import workbook
from censspatial._files.tables.opening import open_tables
from censspatial._messages import DataWarning
from censspatial._samples.prediction_sites import read_sites
from censspatial._samples.reader import read_samples

pytestmark = pytest.mark.filterwarnings("error")

TEXT = "Site,x,y,As\nCafé,100.5,200,1.5\nB,300,400,<0.5\nC,500,600,1234.5\n"
ROWS = [
    ["Site", "x", "y", "As"],
    ["Café", 100.5, 200, 1.5],
    ["B", "300", 400, "<0.5"],
    ["C", 500, 600, "1234.5"],
]


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "sheet.csv"
        path.write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return path

    return write


@pytest.fixture
def save_book(tmp_path):
    def write(sheets, ending="xlsx", formats=None):
        if ending == "xls":
            book = xlwt.Workbook()
            for name, rows in sheets.items():
                sheet = book.add_sheet(name)
                for i, row in enumerate(rows):
                    for j, cell in enumerate(row):
                        sheet.write(i, j, cell)
        else:
            book = openpyxl.Workbook()
            book.remove(book.active)
            for name, rows in sheets.items():
                sheet = book.create_sheet(name)
                for row in rows:
                    sheet.append(row)
                for cell, form in (formats or {}).items():
                    sheet[cell].number_format = form
        book.save(path := tmp_path / f"book.{ending}")
        return path

    return write


def read(path, **options):
    return read_samples(path, **{"value": "As", "coords": ["x", "y"]} | options)


def assert_intact(samples):
    assert samples.coords.tolist() == [[100.5, 200], [300, 400], [500, 600]]
    assert samples.response.lower.tolist() == [1.5, -np.inf, 1234.5]
    assert samples.response.upper.tolist() == [1.5, 0.5, 1234.5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(save, encoding):
    samples = read(save(TEXT, encoding))
    assert_intact(samples)
    assert samples.data.Site[2] == "Café"


@pytest.mark.parametrize(("name", "encoding"), [("Мышьяк", "cp1251"), ("ヒ素", "cp932")])
def test_the_wanted_names_reveal_a_code_page(save, name, encoding):
    assert_intact(read(save(TEXT.replace("é", "e").replace("As", name), encoding), value=name))


def test_a_stray_byte_does_not_garble_utf8(save):
    samples = read(save(TEXT.encode().replace(b"B,", b"B\xb5,")))
    assert samples.data.Site.tolist() == ["Café", "Bµ", "C"]


def test_odd_first_and_last_samples_are_not_taken_for_layout(save):
    samples = read(save("id,x,y,As,Units\nS,,,ND,ug/l\nW,100,200,1,ug/l\nN,300,400,2,ug/l\n"))
    assert samples.data.id.tolist() == ["W", "N"]
    assert (samples.units, list(samples.left_out)) == ("ug/l", [2])


FORMS = {
    **{f"separator {s!r}": TEXT.replace(",", s) for s in ("\t", ";", "|", "  ", " , ")},
    **{f"line end {s!r}": TEXT.replace("\n", s) for s in ("\r\n", "\r", "\n\n", ",,\n")},
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "thousands": TEXT.replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=:\n" + TEXT.replace(",", ":"),
    "header case": TEXT.replace("x,y,As", " X ,Y,a s"),
    "title": "Survey; spring, 2020\nAnalyte,As\n\n" + TEXT,
    "footer": TEXT + "\nNotes: a, b, c, d, e, f\nEnd of report\n",
    "means": TEXT + "Mean,300.2,400,412.2\n",
    "repeated header": TEXT.replace("\nB", "\nSite,x,y,As\nB"),
    "stray quote": TEXT.replace("B,", '"B" well,'),
    "line break in a cell": TEXT.replace("B,", '"B\nwell",'),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(save, form):
    assert_intact(read(save(FORMS[form])))


def test_rows_keep_their_spreadsheet_numbers(save):
    text = "Title\n\n" + TEXT.replace("As\n", "As\n,m,m,µg/L\n\n") + "D,,7,1\nTotal,900,1200,9\n"
    samples = read(save(text))
    assert samples.response.rows.tolist() == samples.data.index.tolist() == [6, 7, 8]
    assert samples.units == "µg/L"
    assert samples.left_out == {9: "has no coordinate in column 'x'", 10: "is a summary ('Total')"}


def test_total_as_a_fraction_is_no_summary(save):
    assert len(read(save("part,x,y,As\nTotal,100,200,1\nTotal,300,400,2\n")).data) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y,As\n", "no rows of data"),
        (TEXT.replace("As", "Ass"), "no column 'As'. Did you mean 'Ass'"),
        (TEXT.replace("Site", "As"), "2 columns match 'As'"),
        (TEXT.replace("1.5", "1,5"), "Row 2 has 5 cells"),
        (TEXT.replace("B,", '"B,'), "Row 3 .* not closed"),
        (TEXT.replace("300", "3OO"), "row 3, column 'x': '3OO'"),
        (TEXT.replace("300,400", "22°N,90°E"), "row 3, column 'x'"),
        (TEXT + "Site,y,x,As\nD,1,2,3\n", "Row 5 starts another table"),
        (TEXT + "Site,x,y,Pb\nD,1,2,3\n", "Row 5 starts another table"),
        ("x,y,As\nm,m,ug/l\n1,2,3\nm,m,mg/l\n4,5,6\n", "row 4.*units change"),
        ("x;y;As\n1;2;1.234\n", "--decimal"),
        ("x;y;As\n8.123;50.456;0,5\n", "--decimal"),
        ("<html><table></table></html>", "web page"),
        (b"PK\x03\x04cut short", "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0cut short", "cannot be read as a workbook"),
        (bytes(range(256)), "neither text nor a workbook"),
    ],
)
def test_refusals(save, content, message):
    with pytest.raises(ValueError, match=message):
        read(save(content))


@pytest.mark.parametrize("option", [{"encoding": "klingon"}, {"encoding": "ascii"}, {"sheet": 1}])
def test_a_wrong_option_is_named(save, option):
    with pytest.raises(ValueError, match=f"--{next(iter(option))}"):
        read(save(TEXT), **option)


def test_a_short_row_is_pointed_out(save):
    with pytest.warns(DataWarning, match="Fewer cells than the header in row 5"):
        read(save(TEXT + "D,700,800"))


def test_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="There is no file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(OSError, match="is a folder"):
        read(tmp_path)


def test_size_limits(save, save_book, monkeypatch):
    far_apart = [*ROWS, *[[]] * 20_000, {"XFD": 1}]
    with pytest.raises(ValueError, match="stray cell"):
        read(save_book({"Data": far_apart}))
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to"):
        read(save_book({"Data": ROWS}))
    monkeypatch.setattr(source, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(save(TEXT))


@pytest.mark.parametrize("ending", ["xlsx", "xls"])
def test_workbooks(save_book, ending):
    titled = [[], ["Survey"], ROWS[0], ["", "m", "m", "mg/kg"], *ROWS[1:]]
    samples = read(save_book({"Cover": [["Report"]], "Blank": [], "Data": titled}, ending))
    assert_intact(samples)
    assert (samples.units, samples.response.rows.tolist()) == ("mg/kg", [5, 6, 7])


def test_two_fitting_sheets_need_a_choice(save_book):
    path = save_book({"Old": ROWS[:2], "New": ROWS})
    with pytest.raises(ValueError, match=r"'Old', 'New'.*--sheet"):
        read(path)
    for sheet in ("new", 2, "2"):
        assert_intact(read(path, sheet=sheet))
    with pytest.raises(ValueError, match="counted from 1"):
        read(path, sheet=0)


@pytest.mark.parametrize(("cell", "shown"), [("#DIV/0!", "#DIV/0!"), ("=1+1", "no saved result")])
def test_error_cells_are_not_taken_for_empty(save_book, cell, shown):
    with pytest.raises(ValueError, match=f"row 5, column 'As'.*{shown}"):
        read(save_book({"Data": [*ROWS, ["D", 1, 2, cell]]}))


@pytest.mark.parametrize("form", ['"<"0.0', r"\<\ General", '0.00" U"'])
def test_a_sign_held_in_a_number_format(save_book, form):
    rows = [*ROWS[:2], ["B", 300, 400, 0.5], ROWS[3]]
    assert_intact(read(save_book({"Data": rows}, formats={"D3": form, "D2": "[<1]0.00;0.0"})))


def test_sites(save):
    path = save("Grid\nid;X;Y;Zone;Depth\n;m;m;;m\n007;1,5;2;1;3\n=1+1;3;4;2;5\n\nSource: GIS\n")
    sites = read_sites(path, coords=["x", "y"], covariates=["zone", "depth"], categorical=["zone"])
    assert sites.to_dict("index") == {
        4: {"id": "007", "x": 1.5, "y": 2, "zone": "1", "depth": 3},
        5: {"id": "=1+1", "x": 3, "y": 4, "zone": "2", "depth": 5},
    }
    assert (
        match_column(" zone", open_tables(path, None, ["x", "y"]).table(["x", "y"]).cells.columns)
        == "Zone"
    )


@pytest.mark.parametrize("row", ["B,,,", "B,1,,3", "B,1,2,NA", "B,1,2,-9999"])
def test_an_incomplete_site_is_an_error(save, row):
    with pytest.raises(ValueError, match=r"row 3.*Fill it in"):
        read_sites(save(f"id,x,y,z\nA,1,2,3\n{row}\n"), coords=["x", "y"], covariates=["z"])
