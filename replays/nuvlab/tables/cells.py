"""What one cell of a table holds: a number, a gap, or text."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: a little over one, or over a thousand
_GAP = re.compile(
    r"n/?a|n\.a\.|[+-]?nan|null|none|missing|-+|\?+|\.|#n/?[av]|#[\w/]+[!?]|<na>", re.IGNORECASE
)
_BOTCHED = re.compile(r"[-+(<>~$€£ ]*[.,]?\d.*|\w[.,]\d+|[+-]?(inf|infinity|∞)", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{4}")
SWITCH = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _COMMA.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_gap(cell: str) -> bool:
    return not cell or bool(_GAP.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Tell a title or a name from a value, even one that is missing or mistyped."""
    if is_gap(cell):
        return False
    return not _BOTCHED.fullmatch(cell) or bool(_WORD.search(cell.lower().replace("infinity", "")))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some cell uses in a way that can only be decimal."""
    marks = set()
    for cell in cells:
        if not _TWO_WAYS.fullmatch(cell):
            if "." in cell and _PLAIN.fullmatch(cell):
                marks.add(".")
            elif _COMMA.fullmatch(cell):
                marks.add(",")
    return marks


def number(cell: str, marks: set[str]) -> float:
    """Return the value of a cell in a table that is known to use these decimal marks."""
    if is_gap(cell):
        raise ValueError("the value is missing" + (f" ({cell!r})" if cell else ""))
    unsure = _TWO_WAYS.fullmatch(cell)
    if unsure and (marks != {","} if unsure[1] == "," else marks == {","}):
        small, large = cell.replace(",", "."), cell.replace(unsure[1], "")
        raise ValueError(
            f"{cell!r} is ambiguous: it may mean {small} or {large}. Write decimal points throughout, "
            "with no thousands separators"
        )
    if _PLAIN.fullmatch(cell) or _COMMA.fullmatch(cell):
        value = float(cell.replace(",", "."))
    elif grouped := _GROUPED.fullmatch(cell):
        value = float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    else:
        raise ValueError(f"{cell[:40]!r} is not a number")
    if not math.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is too large a number")
    return value
