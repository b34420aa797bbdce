"""A table's rows of values under their names, once its delimiter and decimal mark are settled."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .cells import decimal_marks, is_number, number
from .header import is_clock, is_exactly, part
from .text import Row, find_delimiter, split

_NO_DELIMITER = "\x1f"


class Series(NamedTuple):
    """What a table should hold: `columns` numbers a step, or one for all. `names` matches their header."""

    noun: str
    columns: int
    names: str
    lowest: float = -np.inf


TARGET = Series("target", 1, "targets?|reference|ref|setpoint|desired|soll|sollwert")
RAIN = Series("rain", 3, "rain|rainfall|r|inflow|precipitation|tank|reservoir|regen", lowest=0.0)


class Table(NamedTuple):
    """Rows of values, the names of their columns (empty where there are none), and their decimal marks."""

    body: list[Row]
    names: list[str]
    marks: set[str]
    above: list[Row]  # the titles and the header

    def column(self, index: int) -> list[str]:
        return [row.cell(index) for row in self.body]

    def label(self, index: int) -> str:
        return f"column {self.names[index][:40]!r}" if self.names[index] else f"column {index + 1}"

    def value(self, row: Row, column: int, lowest: float = -np.inf) -> float:
        try:
            value = number(row.cell(column), self.marks)
            if value < lowest:
                raise ValueError(f"{value:g} is below {lowest:g}, the lowest value allowed")
        except ValueError as error:
            raise ValueError(f"row {row.number}, {self.label(column)}: {error}") from None
        return value


def parse(text: str, series: Series) -> Table:
    delimiter = find_delimiter(text)
    rows = split(text, delimiter)
    header, body = part(rows, series.names)
    if delimiter == "," and _commas_are_decimal(text, rows, header, body, series):
        delimiter = _NO_DELIMITER
        rows = split(text, delimiter)
        header, body = part(rows, series.names)
    marks = decimal_marks(cell for row in body for cell in row.cells)
    if not marks and delimiter == ";" and any("," in "".join(row.cells) for row in body):
        marks = {","}  # that is why semicolons are used
    width = max(len(row.cells) for row in [*body, header or body[0]])
    names = [header.cell(i) if header else "" for i in range(width)]
    return Table(body, names, marks, [row for row in rows if row.number < body[0].number and any(row.cells)])


def _commas_are_decimal(
    text: str, rows: list[Row], header: Row | None, body: list[Row], series: Series
) -> bool:
    """Is "3,5" three and a half, or step 3 with the value 5?"""
    lines = text.split("\n")
    paired = [row for row in body if len(row.cells) > 1]
    if not paired or 2 * sum(len(row.cells) > 2 for row in paired) >= len(paired):
        return False
    if not all(is_number(lines[row.number - 1].strip()) for row in paired if is_number(row.cells[1])):
        return False
    if any("." in row.cells[0] for row in paired) or not any(is_number(row.cells[1]) for row in paired):
        return False
    if header and len(header.cells) > 1:
        first, second = header.cells[:2]
        if not first or is_clock(first) or is_exactly(second, series.names):
            return False
    above = [row.cells for row in rows if row.number < body[0].number]
    if any(len(cells) == 1 and is_exactly(cells[0], series.names) for cells in above):
        return True
    wholes = [float(row.cells[0]) for row in body if re.fullmatch(r"\d+", row.cells[0])]
    if not mostly_rises(wholes) or 2 * len(wholes) <= len(body):
        return True
    if header and len(header.cells) > 1:
        return False
    whole, fraction = paired[0].cells[:2]
    raise ValueError(
        f"row {paired[0].number}: '{whole},{fraction}' is ambiguous: it may be {whole}.{fraction}, "
        f"or step {whole} with the value {fraction}. Add the header '{series.noun}' or 'step,{series.noun}'"
    )


def mostly_rises(times: list[float]) -> bool:
    """Allow for a few faults, so that they can be reported by row."""
    return len(times) > 1 and sum(a < b for a, b in pairwise(times)) >= 0.75 * (len(times) - 1)
