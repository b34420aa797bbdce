"""Decide which columns of a table hold the series."""

import re
from collections.abc import Sequence

from .cells import is_number
from .clocks import has_short_time_name, looks_like_clock
from .header import (
    are_numbered,
    channel,
    consists_of,
    is_called,
    is_clock,
    is_exactly,
    mentions,
    without_unit,
    words,
)
from .table import Series, Table
from .text import Row, tidy

_SUMMARY = re.compile(r"(grand |sub)?total|sum|summe|mean|average|min|max", re.IGNORECASE)
_PLACES = (
    r"station\w*|stn|site|location|poste|gauge|sensor|device|wmo|wban|usaf|name|code|num|no|nr|"
    "lat|latitude|lon|long|longitude|elev|elevation|alt|alti|altitude"
)
_REMARKS = "id|staid|number|flags?|quality|q[cn]|attributes?|status|probability|prob|chance|error|std"
LISTED = 8  # columns that a message names


def choose(
    table: Table, series: Series, calendar: Sequence[int], asked: Sequence[str]
) -> tuple[list[int], list[int]]:
    """Return the columns of values, as `asked` for or found, and those that count steps or time."""
    used = [i for i, name in enumerate(table.names) if name or any(table.column(i))]
    _check_strays(table, used)
    named = [] if asked else [i for i in used if i not in calendar and mentions(table.names[i], series.names)]
    named = [i for i in named if not (_is_remark(table, i) or mentions(table.names[i], series.foreign))]
    counters = [
        i
        for i in used
        if i not in [*named, *calendar]
        and (is_clock(table.names[i]) or (not calendar and has_short_time_name(table, i)))
    ]
    if calendar:  # so T is a temperature
        counters = [i for i in counters if not is_called(table.names[i], "t") or table.names[i][0] == "t"]
    others = [i for i in used if i not in [*counters, *calendar]]
    wanted = _find(table, series, asked) if asked else _by_name(table, series, named)
    if wanted is None:
        wanted = _by_elimination(table, series, others, named, counters, dated=bool(calendar))
        _check_certain(table, series, wanted, dated=bool(calendar), counted=bool(counters))
    first = used[0]  # if it has no name and is not read, it may be an index
    unexplained = first in others and first not in counters and not table.names[first]
    if unexplained and len(set(table.sample(first))) > 1:
        counters.append(first)
    if not asked and are_numbered([table.names[i] for i in wanted]):
        wanted.sort(key=lambda i: channel(table.names[i]))
    counters = [i for i in counters if i not in wanted]
    if any(without_unit(table.names[i]) == "t" for i in counters):  # so T is a temperature
        counters = [i for i in counters if without_unit(table.names[i]) != "T"]
    return wanted, counters


def _is_remark(table: Table, column: int) -> bool:
    """Is this a column of flags or the like? Q_RR is the quality of RR, but Q1 or Q_in is a quantity."""
    first, *rest = words(table.names[column]) or [""]
    is_quality = first == "q" and any(map(str.isalpha, rest)) and rest in map(words, table.names)
    return is_quality or mentions(table.names[column], _REMARKS)


def _find(table: Table, series: Series, asked: Sequence[str]) -> list[int]:
    """Look columns up by name or by number. "a,b,c" is three columns, unless one is called so."""
    if len(asked) == 1 and not any(is_called(name, asked[0]) for name in table.names):
        asked = asked[0].split(",")
    if len(asked) not in (1, series.columns):
        counts = "one column" if series.columns == 1 else f"one column or {series.columns}"
        raise ValueError(f"{series.noun} takes {counts}, but --column names {len(asked)}")
    everything, found = range(len(table.names)), []
    for name in (tidy(name).strip() for name in asked):
        matches = (
            [i for i in everything if table.names[i] == name]
            or [i for i in everything if name and without_unit(table.names[i]) == name]
            or [i for i in everything if is_called(table.names[i], name)]
            or [i for i in everything if name == str(i + 1)]
        )
        if not matches:
            raise ValueError(f"there is no column {name!r}. It has {_listed(table, everything, 40)}")
        if len(matches) > 1:
            numbers = " or ".join(f"{series.option} {i + 1}".strip() for i in matches)
            raise ValueError(f"{len(matches)} columns are called {name!r}. Choose by number: {numbers}")
        found += matches
    return found


def _by_name(table: Table, series: Series, named: list[int]) -> list[int] | None:
    """Return the columns that the header calls the series, unless it leaves a choice."""
    exact = [i for i in named if is_exactly(table.names[i], series.names)]
    for found in named, exact:
        names = [table.names[i] for i in found]
        stems = [{word for word in words(name) if re.fullmatch(series.names, word)} for name in names]
        if len(found) == series.columns and set.intersection(*stems):  # not rain, precipitation and inflow
            return found
    return named if len(named) == 1 and not _is_one_of_several(table.names[named[0]], series) else None


def _is_one_of_several(name: str, series: Series) -> bool:
    return series.columns > 1 and channel(name) in ("1", "2", "3") and words(name)[-1].isdecimal()


def _by_elimination(
    table: Table, series: Series, columns: list[int], named: list[int], counters: list[int], *, dated: bool
) -> list[int]:
    """Drop the columns of stations, flags and text, and move any that count the rows to `counters`."""
    varying = [i for i in columns if len(set(table.sample(i))) > 1]
    places = [i for i in columns if consists_of(table.names[i], _PLACES) and i not in varying]
    kept = [i for i in columns if i not in places and not _is_remark(table, i)] or varying
    numeric = [i for i in kept if i in named or any(map(is_number, table.sample(i)))]
    if numeric and (len(kept) != series.columns or any(table.names)):
        kept = numeric
    while (
        len(kept) not in (0, 1, series.columns)
        and kept[0] not in named
        and not (dated and table.names[kept[0]])  # beside dates, a named column that rises is a measurement
        and looks_like_clock(table, kept[0], second=bool(counters))
    ):
        counters.append(kept.pop(0))
    return kept


def _check_certain(table: Table, series: Series, found: list[int], *, dated: bool, counted: bool) -> None:
    """Refuse columns that are left over, unless they can be nothing but the series."""
    names, row = [table.names[i] for i in found], table.body[0].number
    numbered = series.noun if series.columns == 1 else f"{series.noun}1 to {series.noun}{series.columns}"
    remedy = f"Choose with --column NAME or NUMBER, or use the header {numbered}"
    if len(found) != series.columns and (len(found) != 1 or _is_one_of_several(names[0], series)):
        needed = "1 column" if series.columns == 1 else f"{series.columns} columns or one for all"
        raise ValueError(
            f"row {row}: {series.noun} needs {needed}, with one row a step, but there are "
            f"{len(found)} ({_listed(table, found) or 'none'})."
            + f" It is ambiguous which to read. {remedy}"
            * bool(found)
        )
    alike = len({tuple(filter(str.isalpha, words(name))) for name in names}) == 1
    some_named = any(mentions(name, series.names) for name in names)
    if any(mentions(name, series.foreign) for name in names) or (not alike and (dated or some_named)):
        raise ValueError(
            f"row {row}: it is ambiguous whether {series.noun} is in {_listed(table, found)}. {remedy}"
        )
    if len(found) > 1 and not (dated or counted or any(table.names)):
        _check_unnamed(table, found, series)


def _listed(table: Table, columns: Sequence[int], most: int = LISTED) -> str:
    return ", ".join(map(table.label, columns[:most])) + ", ..." * (len(columns) > most)


def _check_strays(table: Table, used: list[int]) -> None:
    """Refuse a number beyond the table's edge, which a stray comma makes, and a row of totals."""
    for i in (i for i in used[1:] if not table.names[i]):
        rows = [row for row in table.body if row.cell(i)]
        if 2 * len(rows) < len(table.body) or table.names[i - 1]:
            for row in (row for row in rows if is_number(row.cell(i))):
                raise ValueError(
                    f"row {row.number}: {row.cell(i)!r} is in column {i + 1}, beyond the other "
                    "rows or the header. If commas are decimal, separate the columns with semicolons"
                )
    for row in table.body:
        if _SUMMARY.fullmatch(row.cells[0].rstrip(":")):
            raise ValueError(f"row {row.number}: {row.cells[0]!r} is not a number or a step; remove this row")


def _check_unnamed(table: Table, wanted: list[int], series: Series) -> None:
    """With no header, refuse a first column or row that merely counts: it may not be data."""
    first, down = table.body[0], table.sample(wanted[0])
    if len(down) > 3 and any(down == [str(k + i) for k in range(len(down))] for i in (0, 1)):
        doubt = "the first column counts the rows, so it may be steps, with a column of values missing"
    elif all(re.fullmatch(r"(19|20)\d\d", cell) for cell in down):
        doubt = "the first column may be years"
    elif first.cells in (["0", "1", "2"], ["1", "2", "3"]) and _all_decimal(table.body[1:]):
        doubt = f"{', '.join(first.cells)} may be values, or the names of the columns"
    else:
        return
    names = ",".join(f"{series.noun}{i + 1}" for i in range(series.columns))
    raise ValueError(f"row {first.number} is ambiguous: {doubt}. Add a header such as {names}")


def _all_decimal(rows: list[Row]) -> bool:
    return bool(rows) and not any(cell.isdigit() for row in rows for cell in row.cells)
