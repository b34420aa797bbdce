"""From the bytes of a workbook (.xlsx, .xls or .ods) to the rows of one of its sheets."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from .cells import is_number
from .header import is_called, mentions
from .table import Series, Table, tabulate
from .text import SAMPLE, Row, row_of, tidy

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_UNPACKED = 100_000_000  # bytes of XML, which hold about as many cells as the largest text table

# calamine reads an error as an empty cell, so the XML of such cells is rewritten as text before it sees them.
_ERRORS_AS_TEXT = (
    (re.compile(rb"""(<(?:\w+:)?c\s[^>]*\bt=["'])e(["'])"""), rb"\1str\2"),
    (  # a formula that was never calculated, as programs write it
        re.compile(rb'(<c r="\w+")(?: s="\d+")?><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'),
        rb'\1 t="str"><v>#UNCALCULATED!</v></c>',
    ),
    (  # OpenDocument
        re.compile(
            rb'<table:table-cell\s(?=[^>]*calcext:value-type="error")'
            rb'(?:[^>]*?(table:number-columns-repeated="\d+"))?[^>]*?(/?)>'
        ),
        rb'<table:table-cell \1 office:value-type="string"\2>',
    ),
)
_DAY_ZERO = datetime(1899, 12, 31)  # of Excel's dates, which count a 29 February 1900


def read_sheet(data: bytes, series: Series, columns: Sequence[str]) -> tuple[Table, Sequence[str]]:
    """Return the sheet named as in "Sheet2!rain", or the only one that can be meant; and the bare columns."""
    sheets = _sheets(data)
    tops = {title: [cell for row in rows[:SAMPLE] for cell in row.cells] for title, rows in sheets.items()}

    def is_wanted(cell: str) -> bool:
        return is_called(cell, columns[0]) if columns else mentions(cell, series.names)

    named = [title for title in sheets if any(column.startswith(f"{title}!") for column in columns)]
    filled = named or [title for title in sheets if any(map(is_number, tops[title]))] or [""]
    title, *others = [title for title in filled if any(map(is_wanted, tops.get(title, ())))] or filled
    if others:
        raise ValueError(
            f"it is ambiguous which sheet to read: {', '.join(map(repr, [title, *others]))}. "
            f"Choose with --column '{title}!NAME', or '{title}!' for the sheet alone"
        )
    table = tabulate(sheets.get(title, []), series, marks={"."})
    table.notes.extend([f"the sheet {title!r} is read"] * (len(filled) > 1))
    return table, [name for column in columns if (name := column.removeprefix(f"{title}!"))]


def _sheets(data: bytes) -> dict[str, list[Row]]:
    try:
        data, is_xml = _with_errors_as_text(data) if data.startswith(b"PK") else (data, False)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        sheets = {title: book.get_sheet_by_name(title, load_merged_cells=False) for title in shown}
        grids = {title: sheet.to_python(skip_empty_area=False) for title, sheet in sheets.items()}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError):
        raise ValueError("this is an archive, or a damaged or locked workbook; save it as CSV") from None
    return {title: _rows(grid if is_xml else _with_gaps_marked(grid)) for title, grid in grids.items()}


def _with_errors_as_text(data: bytes) -> tuple[bytes, bool]:
    """Return a zipped workbook with its errors as text, and whether its sheets are XML, which that needs."""
    source, result = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    if sum(member.file_size for member in source.infolist()) > MAX_UNPACKED:
        raise ValueError(f"it unpacks to more than {MAX_UNPACKED // 10**6} MB, which is the limit")
    with zipfile.ZipFile(result, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            content = source.read(name)
            for pattern, replacement in _ERRORS_AS_TEXT if name.endswith(".xml") else ():
                content = pattern.sub(replacement, content)
            target.writestr(name, content)
    return result.getvalue(), "xl/workbook.bin" not in source.namelist()


def _with_gaps_marked(grid: list[list[Any]]) -> list[list[Any]]:
    """In a binary workbook an error looks empty. So in a lone column, empty cells count as missing values."""
    filled = {j for cells in grid for j, cell in enumerate(cells) if cell != ""}
    if len(filled) == 1:
        j = filled.pop()
        texts = [i for i, cells in enumerate(grid) if cells[j] != "" and not is_number(str(cells[j]))]
        for cells in grid[texts[-1] if texts else 0 :]:
            cells[j] = "?" if cells[j] == "" else cells[j]
    return grid


def _rows(grid: list[list[Any]]) -> list[Row]:
    """Write the cells as a text table would hold them."""
    times = {j for cells in grid for j, cell in enumerate(cells) if isinstance(cell, time)}
    rows = (
        row_of(i, (_text(cell, among_times=j in times) for j, cell in enumerate(cells)))
        for i, cells in enumerate(grid, 1)
    )
    return [row for row in rows if row.cells]


def _text(value: object, *, among_times: bool) -> str:
    if among_times and isinstance(value, date) and value.year <= 1900:  # a time of day past 24 hours
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        value = moment - _DAY_ZERO + timedelta(days=moment >= datetime(1900, 3, 1))
    return tidy(value) if isinstance(value, str) else str(value).removesuffix(".0")
