"""The results as text: the cells that the terminal, Markdown and HTML tables share, CSV and JSON."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ..storage.files import spreadsheet_text
from .episodes import Episode, action_seconds
from .statistics import Estimate, Row, grouped
from .study import Cell

MISSING = "–"


class Entry(NamedTuple):
    """A table cell: the figure, and the smaller print that goes with it."""

    text: str
    note: str = ""


class Block(NamedTuple):
    """The rows of one task in one setting."""

    task: str
    setting: str
    rows: list[Row]

    @property
    def title(self) -> str:
        return f"{self.task}, {self.setting}"


def setting(cell: Cell, sweep: str) -> str:
    """Name the difficulty and the swept value."""
    return f"{cell.difficulty}, {sweep}" if sweep else cell.difficulty


def blocks(rows: Iterable[Row]) -> list[Block]:
    groups = grouped(rows, lambda row: (row.cell.task, setting(row.cell, row.sweep)))
    return [Block(task, name, own) for (task, name), own in groups.items()]


def headings(row: Row) -> list[str]:
    figures = ["mean return", "IQM return", f"difference from {row.baseline}", "success", "violating steps"]
    return ["controller", *figures, "µs per action", "trained on"]


def entries(row: Row) -> list[Entry]:
    """Return the cells under `headings`."""
    success = violations = times = Entry(MISSING)
    if row.success is not None:
        rate, low, high = (100 * (share or 0.0) for share in row.success)
        success = Entry(f"{rate:.3g}%", f"[{low:.0f}, {high:.0f}]")
    if row.violating_steps is not None:
        worst = f"worst {number(row.worst_violation, 2)}" if row.worst_violation else ""
        violations = Entry(number(row.violating_steps, 2), worst)
    if row.median_seconds and row.p99_seconds:
        times = Entry(number(1e6 * row.median_seconds, 2), f"p99 {number(1e6 * row.p99_seconds, 2)}")
    notes = [f"{row.failed} of {row.episodes} failed"] * bool(row.failed)
    if row.filtered_share is not None:
        notes.append(f"{number(100 * row.filtered_share, 2)}% of steps changed")
    return [
        Entry(row.cell.controller, ", ".join(notes)),
        _estimate(row.mean),
        _estimate(row.interquartile_mean),
        _estimate(row.difference, signed=True),
        success,
        violations,
        times,
        Entry(row.trained_on or MISSING, _training_cost(row)),
    ]


def number(value: float, digits: int = 3, *, signed: bool = False) -> str:
    """Return `value` with about `digits` significant digits, and no exponent at everyday sizes."""
    sign = "+" if signed else ""
    value = 0.0 if abs(value) < 1e-14 else float(f"{value:.12g}")  # without the rounding errors of a sum
    if value == 0 or not 1e-4 <= abs(value) < 1e7:
        return f"{value:{sign if value else ''}.{digits - 1}g}"
    return f"{value:{sign},.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def _estimate(estimate: Estimate | None, *, signed: bool = False) -> Entry:
    if estimate is None:
        return Entry(MISSING)
    value, *ends = (number(end, signed=signed) for end in estimate if end is not None)
    return Entry(value, f"[{', '.join(ends)}]" if ends else "")


def _training_cost(row: Row) -> str:
    if row.training_steps is None:
        return ""
    steps = row.training_steps
    millions = f"{steps / 1e6:.2g}M" if steps < 1e7 else f"{steps / 1e6:.0f}M"
    cost = millions if steps >= 1e6 else f"{steps / 1e3:.3g}k"
    if row.training_cpu_seconds is not None:
        cost += f", {number(row.training_cpu_seconds, 2)} s"
    agents = len(row.mean_by_training_seed)
    return f"{agents} × ({cost})" if agents > 1 else cost


def markdown(rows: Iterable[Row]) -> str:
    """Return a table for each task."""
    lines = []
    for task, own in grouped(rows, lambda row: row.cell.task).items():
        lines += [
            f"### {_escape(task)}",
            "",
            f"| setting | {' | '.join(map(_escape, headings(own[0])))} |",
            "|---|---|" + "--:|" * 6 + "---|",
        ]
        for row in own:
            cells = (
                _escape(entry.text) + (f" <sub>{_escape(entry.note)}</sub>" if entry.note else "")
                for entry in entries(row)
            )
            lines.append(f"| {_escape(setting(row.cell, row.sweep))} | {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


def _escape(text: str) -> str:
    return re.sub(r"([\\`*_<>|&!]|(?<=\])\()", r"\\\1", " ".join(text.split()))


def episodes_csv(episodes: Sequence[Episode]) -> str:
    """Return a row for each episode. Only the columns that end in `_us` differ from run to run."""
    records = [_record(episode) for episode in episodes]
    text = io.StringIO()
    fullest = max(records, key=len)
    writer = csv.DictWriter(text, list(fullest))
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def _record(episode: Episode) -> dict[str, Any]:
    median, p99 = (action_seconds([episode], quantile) for quantile in (0.5, 0.99))
    swept, _, value = episode.sweep.partition("=")
    record = {
        "task": episode.task,
        "difficulty": episode.difficulty,
        **({"sweep": swept, "sweep_value": _as_number(value)} if swept else {}),
        "controller": episode.controller,
        "seed": episode.seed,
        "status": "failed" if episode.error else "ok",
        "return": episode.total_reward,
        "success": None if episode.success is None else int(episode.success),
        "steps": episode.steps,
        "violating_steps": episode.violating_steps,
        "worst_violation": episode.worst_violation,
        **({} if episode.filtered_steps is None else {"filtered_steps": episode.filtered_steps}),
        "action_time_median_us": median and round(1e6 * median, 1),
        "action_time_p99_us": p99 and round(1e6 * p99, 1),
        "trained_on": episode.trained_on,
        "training_seed": episode.training_seed,
        "training_steps": episode.training_steps,
        "training_cpu_seconds": episode.training_cpu_seconds,
        "error": episode.error,
    }
    return {
        key: spreadsheet_text(value) if isinstance(value, str) else value for key, value in record.items()
    }


def _as_number(text: str) -> float | str:
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return text


def summary_json(rows: Iterable[Row]) -> str:
    """Return the table's figures in full precision."""
    records = []
    for row in rows:
        record: dict[str, Any] = {key: _plain(value) for key, value in vars(row).items()}
        records.append({**record.pop("cell"), **record})
    return json.dumps({"format": "nuvgym-summary", "version": 1, "rows": records}, indent=1) + "\n"


def _plain(value: Any) -> Any:
    return value._asdict() if hasattr(value, "_asdict") else value
