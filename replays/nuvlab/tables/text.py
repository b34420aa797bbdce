"""From the bytes of a file to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
from typing import NamedTuple

from .cells import is_number, is_text

_MARKS = [  # UTF-32's mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LOOKALIKES = str.maketrans("−–—‐‑", "-----", "\ufeff\u200b\u200e\u200f\x1a")
_DECLARED = re.compile(r'\A"?sep=(.)"?[ \t,;]*$', re.IGNORECASE | re.MULTILINE)
_DECORATION = re.compile(r"\s*(```\w*|\|[ :|]*---[ :|-]*)\s*")  # Markdown's fences and rules
_QUOTED = re.compile(r'"[^"\n]*"')
_COMMENT = re.compile(r"(#|//|%)(?!n/?[av]\b|[\w/]+[!?]|#+$)", re.IGNORECASE)  # but not #N/A or #DIV/0!


class Row(NamedTuple):
    """The cells of one row, less any empty ones at its end, and its number as an editor shows it."""

    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def decode(data: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or a code page."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive, not a text table; save it as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError("this is not a text table, or its UTF-16 text is damaged") from None
        # Code pages differ only in letters, and no number depends on a letter beyond ASCII.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError("this is not a text table; save it as CSV")
    text = re.sub(r"\r*\n|\r", "\n", text).translate(_LOOKALIKES)
    return re.sub(r"[^\x00-\x7f²³¹¼-¾⁰-₟]", lambda found: unicodedata.normalize("NFKC", found[0]), text)


def find_delimiter(text: str) -> str:
    """Return what parts the values in most rows: a tab, a semicolon, a bar, a space or else a comma."""
    if declared := _DECLARED.match(text):
        return declared[1]
    lines = [line.strip() for line in text.split("\n") if re.search(r"\d", line)]
    values = [line for line in lines if not is_text(re.split(r"[\t;|,]", line.replace('"', ""))[0].strip())]
    bare = [_QUOTED.sub("0", line) for line in values or lines]
    for delimiter in ";|\t":
        parted = [line for line in bare if delimiter in line and f",{delimiter}" not in line]
        if 2 * len(parted) >= len(bare) > 0:
            return delimiter
    spaced = [line for line in bare if " " in line and all(map(is_number, line.split()))]
    return " " if 2 * len(spaced) >= len(bare) > 0 else ","


def split(text: str, delimiter: str) -> list[Row]:
    """Return the rows that hold anything. Comments count only above the values, where they may be names."""
    lines, above = [], True
    for line in _DECLARED.sub("", text).split("\n"):
        if _DECORATION.fullmatch(line):
            line = ""
        elif _COMMENT.match(line.strip()):
            line = line.strip().lstrip("#/% ") if above and re.search(r"[^\W\d_]", line) else ""
            line = line if is_text(re.split(r"[\t;|, ]", line)[0]) or line[:1] == delimiter else ""
        elif is_number(re.split(r"[\t;|, ]", line.strip())[0].strip('"')):
            above = False
        lines.append(re.sub(r" *[(\[][^\d]*?[)\]]", "", line).strip() if delimiter == " " else line)
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows, number = [], 1
    try:
        for raw in reader:
            if any(
                "\n" in cell and is_number(cell.split("\n")[1].split(delimiter)[0].strip()) for cell in raw
            ):
                raise csv.Error("a quotation mark is never closed")
            cells = [_bare(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if not cells and raw == [""] and lines[number - 1].strip() == '""':
                cells = [""]  # how a program writes a missing value in a table of one column
            if cells:
                rows.append(Row(number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number}: {error}") from None
    return rows


def _bare(cell: str) -> str:
    """Strip the spaces around a cell, and the marks with which spreadsheets keep a number as text."""
    return cell.strip().removeprefix('="').strip("'\" ")
