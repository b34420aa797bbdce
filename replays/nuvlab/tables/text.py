"""From the bytes of a file to rows of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .cells import is_number, is_text
from .dates import is_date, is_time
from .encodings import to_text

SAMPLE = 300  # rows by which a table's layout is judged. Titles and metadata have to end within them
MAX_ROWS = 500_000

_LOOKALIKES = str.maketrans("−–—‐‑", "-----", "\ufeff\u200b\u200e\u200f\x1a")
_DECLARED = re.compile(r'\A"?sep=(.)"?[ \t,;]*$', re.IGNORECASE | re.MULTILINE)
_DECORATION = re.compile(r"\s*(```\w*|\|[ :|]*---[ :|-]*|[-=]{5}[-= ]*)\s*")  # fences and rules
_ANY_DELIMITER = re.compile(r"[\t;|, ]")
_UNIT = re.compile(r" *[(\[][^\d]*?[)\]]")
_QUOTED = re.compile(r'"[^"\n]*"')
_COMMENT = re.compile(r"(#|//|%)(?!n/?[av]\b|[\w/]+[!?]|#+$)", re.IGNORECASE)  # but not #N/A or #DIV/0!


class Row(NamedTuple):
    """The cells of one row, less any empty ones at its end, and its number as an editor shows it."""

    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def decode(data: bytes, columns: Sequence[str] = ()) -> str:
    """Return the text of a file. The names of `columns` that it should have help to tell its code page."""
    names = [
        tidy(name).strip().casefold() for each in columns for name in each.split(",") if not name.isascii()
    ]
    text = to_text(data, lambda text: any(name in tidy(text).casefold() for name in names))
    values = re.search(r"[\r\n]\W{0,2}\d", text)  # above them, a name may hold a control character
    if "\0" in text or re.search(r"[\x01-\x08\x0e-\x19]", text[values.start() :] if values else text):
        raise ValueError("this is not a text table; save it as CSV")
    return tidy(re.sub(r"\r+\n?", lambda ends: "\n" if "\n" in ends[0] else "\n" * len(ends[0]), text))


def tidy(text: str) -> str:
    """Replace typographic dashes, spaces and digits by plain ones."""
    text = text.translate(_LOOKALIKES)
    return re.sub(r"[^\x00-\x7f²³¹¼-¾⁰-₟]", lambda found: unicodedata.normalize("NFKC", found[0]), text)


def find_delimiter(text: str) -> str:
    """Return what separates the values in most rows: a tab, a semicolon, a bar, a space or else a comma."""
    if declared := _DECLARED.match(text):
        return declared[1]
    lines = [line.strip() for line in text.split("\n", 3 * SAMPLE)[: 3 * SAMPLE] if re.search(r"\d", line)]
    values = [line for line in lines if not is_text(re.split(r"[\t;|,]", line.replace('"', ""))[0].strip())]
    bare = [_QUOTED.sub("0", line) for line in (values if 4 * len(values) >= len(lines) else lines)]
    for delimiter in ";|\t":
        parted = [line for line in bare if delimiter in line and f",{delimiter}" not in line]
        if 2 * len(parted) >= len(bare) > 0:
            return delimiter
    return " " if 2 * sum(map(_is_spaced, bare)) >= len(bare) > 0 else ","


def _is_spaced(line: str) -> bool:
    """Is this two or more values with spaces between them, perhaps after a station's name?"""
    cells = line.split()
    if len(cells) > 2 and cells[0].isalnum():
        cells = cells[1:]
    values = (is_number(cell) or ("," not in cell and (is_date(cell) or is_time(cell))) for cell in cells)
    return len(cells) > 1 and is_number(cells[-1]) and all(values)


def split(text: str, delimiter: str) -> list[Row]:
    """Return the rows that hold anything."""
    if text.count("\n") > MAX_ROWS + SAMPLE:
        raise ValueError(f"it has more than {MAX_ROWS:,} rows, which is the limit")
    lines = _uncommented(_DECLARED.sub("", text).split("\n"), delimiter)
    if delimiter == " ":
        lines = [_UNIT.sub("", line).strip() for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation mark is never closed")
            row = row_of(number, cells)
            if row.cells:
                rows.append(row)
            elif cells == [""] and lines[number - 1].strip() == '""':
                rows.append(Row(number, [""]))  # how a program writes a missing value in a single column
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number}: {error}") from None
    return rows


def _uncommented(lines: list[str], delimiter: str) -> list[str]:
    """Blank out rules and comments. One above the values is kept as text, since it may be the header."""
    above = True
    for i, line in enumerate(lines):
        if not above and line[:1].isalnum():
            continue
        if _DECORATION.fullmatch(line):
            lines[i] = ""
        elif _COMMENT.match(line.strip()):
            line = line.strip().lstrip("#/% ") if above and re.search(r"[^\W\d_]", line) else ""
            lines[i] = line if is_text(_ANY_DELIMITER.split(line)[0]) or line[:1] == delimiter else ""
        elif above:
            first = _ANY_DELIMITER.split(line.strip())[0].strip('"')
            above = i < SAMPLE and not (is_number(first) or is_date(first))
    return lines


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Has a quoted cell run on into a row of values?"""
    following = (cell.split("\n")[1].split(delimiter)[0].strip() for cell in cells if "\n" in cell)
    return any(is_number(cell) or is_date(cell) for cell in following)


def row_of(number: int, cells: Iterable[str]) -> Row:
    """Strip spaces, the marks with which spreadsheets keep numbers as text, and empty cells at the end."""
    bare = [cell.strip().removeprefix('="').strip("'\" ") for cell in cells]
    while bare and not bare[-1]:
        bare.pop()
    return Row(number, bare)
