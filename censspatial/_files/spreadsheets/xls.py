"""What an xls file shows in a cell, where that differs from the value that calamine returns."""

import io

from censspatial._files.spreadsheets.number_formats import apply_format


def restore_shown_text(rows: list[list[str | float]], data: bytes, name: str) -> None:
    """Put the named sheet's errors, and the text that its formats show, back into ``rows``."""
    import xlrd  # Few files need it.

    try:
        book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
        sheet = book.sheet_by_name(name)
        codes = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
        for i, row in enumerate(rows[: sheet.nrows]):
            for j, cell in enumerate(sheet.row(i)[: len(row)]):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    row[j] = xlrd.error_text_from_code.get(cell.value, "#ERROR")
                elif isinstance(value := row[j], float):
                    row[j] = apply_format(codes[cell.xf_index], value)
    except Exception as error:  # xlrd has no one error for a damaged file.
        raise ValueError(
            f"The workbook's number formats cannot be read ({error}), and they may show "
            "non-detects. Open it and save it as xlsx or CSV."
        ) from None
