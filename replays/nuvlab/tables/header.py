"""Find where the titles end and the values begin, and what the columns are called."""

import re
from itertools import pairwise

from .cells import SWITCH, is_gap, is_number, is_text
from .dates import is_date, is_time
from .text import SAMPLE, Row

STEP_NAMES = "steps?|k|n|i|index|idx|samples?|rows?|record|no|nr|id|unnamed|schritt"
TIME_NAMES = (
    "t|times?|timestamp|timestep|datetime|date|days?|hours?|minutes?|seconds?|epoch|"
    "zeit|uhrzeit|zeitstempel|temps|tiempo|datum|fecha"
)
# These name a clock only if the column rises: S may be a speed, and Ts a temperature.
SHORT_TIME_NAMES = (
    "ts|tstamp|stamp|[mµμun]?s|[mun]?secs?|millis|micros|mins?|h|hrs?|elapsed|uptime|clock|unix|utc"
)
_CLOCK_EXTRAS = f"{SHORT_TIME_NAMES}|in|number|mess|local|0"
_VALUE_NAMES = "values?|y|r|u|x|v|data|signal|output|wert"
METADATA_ROWS = 3  # more rows of numbers than this above a header are a table, and are not dropped


def words(name: str) -> list[str]:
    """Split a column's name, less its unit: "Rain_2 (mm/3h)" gives rain and 2."""
    bare = re.sub(r"[(\[].*?[)\]]", " ", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name))
    return re.findall(r"[^\W\d_]+|\d+", bare.casefold())


def channel(name: str) -> str:
    """Return the number in a column's name, or nothing."""
    return "".join(filter(str.isdecimal, words(name)))


def are_numbered(names: list[str]) -> bool:
    """Do the names carry the numbers from 1, or from 0, each once?"""
    return any(set(map(channel, names)) == {str(first + i) for i in range(len(names))} for first in (0, 1))


def is_clock(name: str) -> bool:
    """Is this the name of a step or time column?"""
    clocks = f"{STEP_NAMES}|{TIME_NAMES}"
    return mentions(name, clocks) and consists_of(name, f"{clocks}|{_CLOCK_EXTRAS}")


def mentions(name: str, names: str) -> bool:
    return any(re.fullmatch(names, word) for word in words(name))


def is_exactly(name: str, names: str) -> bool:
    """Is this a column's name and nothing else, as opposed to a title that mentions it?"""
    return consists_of(name, rf"{names}|{_VALUE_NAMES}|\d")


def is_called(name: str, asked: str) -> bool:
    """Is this the name asked for, in any letter case, with or without its unit?"""
    forms = name, without_unit(name)
    return any(form.casefold().split() == asked.casefold().split() for form in forms if form)


def without_unit(name: str) -> str:
    return re.split(r"[(\[]", name)[0].strip()


def consists_of(name: str, names: str) -> bool:
    return {bool(re.fullmatch(names, word)) for word in words(name)} == {True}


def part(rows: list[Row], names: str) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of values. Whatever stands around them is dropped."""
    rows = _without_remarks(_without_metadata(rows, names))
    start, dated = 0, None
    for i, row in enumerate(rows[:SAMPLE]):
        filled = [cell for cell in row.cells if cell]
        if not filled:
            continue
        units = 0 < i == start and len(rows[i - 1].cells) > 1 and _holds_units(row)
        if _holds_values(row) and not _numbers_its_columns(row):
            break
        first_header = _holds_names(row) and not any(_is_header(each, names) for each in rows[:start])
        if units or first_header or _numbers_its_columns(row) or all(map(is_text, filled)):
            start = i + 1
        elif not is_text(filled[0]):  # else it is "Exported, 2024" above a header, or "Monday, 0.5" below it
            break
        elif i + 1 < len(rows) and _is_dated_title(row, rows[i + 1]):
            start, dated = i + 1, row
    above, body = [row for row in rows[:start] if any(map(words, row.cells))], rows[start:]
    while body and not any(body[-1].cells):
        body.pop()
    while body and not any(body[0].cells) and above and not _is_header(above[-1], names):
        body.pop(0)  # it parts a title from the values
    if not body:
        if len(above) > 1 and _is_header(above[0], names) and not _is_header(above[1], names):
            return above[0], above[1:]  # each of these rows will be refused for what it holds
        raise ValueError("there are no numbers in it")

    width = max(len(row.cells) for row in body)
    header = next((row for row in reversed(above) if _is_header(row, names)), None)
    if header is None:
        titles = [row for row in above if row is not dated and (width == 1 or not _holds_units(row))]
        named = titles[-1].cells if titles else []  # it may name more columns, which are then empty
        fits = len(named) == 1 if width == 1 else len(named) >= width and sum(map(bool, named)) > 1
        return titles[-1] if fits else None, body
    if len(header.cells) == 1 and width > 1:
        return (above[-1] if len(above[-1].cells) == width else None), body
    strays = [row for row in above if row.number > header.number and not _holds_units(row)]
    if not is_text(body[0].cells[0]):  # so rows of several words are more of the header, as loggers write it
        strays = [row for row in strays if len(row.cells) == 1]
    counted = all(row.cells[0] == str(i) for i, row in enumerate(body, 1))
    if counted and len(header.cells) == width - 1 and not any(map(is_clock, header.cells)):
        header = Row(header.number, ["", *header.cells])  # R gives its column of row numbers no name
    return header, strays + body


def _holds_values(row: Row) -> bool:
    starts_with_value = not is_text(row.cell(0)) or row.cell(0).casefold() in SWITCH
    return any(map(is_number, row.cells)) and (starts_with_value or any(map(is_date, row.cells)))


def _holds_names(row: Row) -> bool:
    """Beside plain names, one such as "-1+2" or "2nd" is no mistyped number."""
    values = (is_number(cell) or is_date(cell) or is_time(cell) or is_gap(cell) for cell in row.cells if cell)
    return any(map(is_text, row.cells)) and not any(values)


def _is_all_text(row: Row) -> bool:
    return any(row.cells) and all(is_text(cell) and not is_date(cell) for cell in row.cells if cell)


def _without_metadata(rows: list[Row], names: str) -> list[Row]:
    """Drop a block above the header that has values of its own, such as a station's position."""
    values_above = 0
    for i, (before, row) in enumerate(pairwise(rows[:SAMPLE]), 1):
        values_above += _holds_values(before)
        if values_above > METADATA_ROWS:
            break
        if values_above and len(row.cells) > 1 and _is_all_text(row) and i + 1 < len(rows):
            set_off = row.number > before.number + 1 and len(row.cells) == len(rows[i + 1].cells)
            named = _is_header(row, names)
            signs = named + set_off + is_text(rows[0].cell(0))  # the last: the block has a header of its own
            if signs >= 2 and not _heads_values(rows[:i], names):
                return rows[i:]
    return rows


def _heads_values(rows: list[Row], names: str) -> bool:
    """Do these rows begin a table of the series themselves?"""
    return any(
        _is_header(row, names) and _holds_values(below) and len(row.cells) == len(below.cells)
        for row, below in pairwise(rows)
    )


def _without_remarks(rows: list[Row]) -> list[Row]:
    """Drop text below the values, such as their source, where it cannot be a row with a faulty value."""
    end = len(rows)
    while end and _is_all_text(rows[end - 1]):
        end -= 1
    for i in range(end or len(rows), len(rows)):
        unlike = len(rows[i].cells) == 1 and any(map(is_date, rows[end - 1].cells))
        if unlike or rows[i].number > rows[i - 1].number + 1:
            return rows[:i]
    return rows


def _is_dated_title(row: Row, below: Row) -> bool:
    """Such as "Rain of March, 2024": it holds a number, but is not shaped like the values below it."""
    unlike = len(row.cells) != len(below.cells) or sum(map(str.isalpha, words(row.cells[0]))) > 1
    return unlike and is_number(below.cells[0])


def _is_header(row: Row, names: str) -> bool:
    if len(row.cells) == 1:
        return is_exactly(row.cells[0], names)
    texts = filter(is_text, row.cells)
    return _numbers_its_columns(row) or any(is_clock(cell) or is_exactly(cell, names) for cell in texts)


def _numbers_its_columns(row: Row) -> bool:
    """Such as "step, 1, 2, 3", or the ", 0, 1, 2" of pandas."""
    first, *rest = row.cells
    if not first:
        return rest == [str(i) for i in range(len(rest))]
    return is_clock(first) and len(words(first)) == 1 and rest in (["1", "2", "3"], ["0", "1", "2"])


def _holds_units(row: Row) -> bool:
    return all(re.fullmatch(r"[(\[].*[)\]]|(m?[sVm]|h|min|l|m[3³])(/\w+)?|-?", cell) for cell in row.cells)
