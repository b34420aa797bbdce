"""Is the solver fast? Each row is timed beside the peers, on one thread and at the same accuracy.

    python -m benchmarks.speed [ROW]... [--quick]

A ROW is any part of a row's name: `cold`, `loop-reservoirs`, `lowpass`. `--list` shows the names.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import speed_convex, speed_discrete, speed_horizon, tasks
from .report import table

TITLES = {
    "lowpass-box": "low-pass, box",
    "lowpass-halfspace": "low-pass, half-space",
    "lowpass-binary": "low-pass",
    "two-corridors": "two corridors",
}
HEADERS = {
    "cold": speed_convex.COLD_HEADER,
    "loop": speed_convex.LOOP_HEADER,
    "field": speed_convex.FIELD_HEADER,
    "feasible": speed_discrete.FEASIBLE_HEADER,
    "tracking": speed_discrete.TRACKING_HEADER,
    "growth": speed_horizon.GROWTH_HEADER,
}


class Row(NamedTuple):
    """One piece of work. With no horizon it has the task's own, and with no target it is only reported."""

    kind: str
    task: str
    horizon: int | None = None
    target: float | None = None

    @property
    def name(self) -> str:
        return "-".join(str(part) for part in self[:3] if part)


ROWS = (
    Row("cold", "lowpass-box", 200, 3),
    Row("cold", "lowpass-box", 1000, 3),
    Row("cold", "reservoirs", 200, 2),
    Row("cold", "waypoints", 200, 2),
    Row("cold", "lowpass-box", 10),
    Row("cold", "reservoirs", 10),
    Row("cold", "quadcopter", 10),
    Row("cold", "quadcopter", 50),
    Row("loop", "lowpass-box", None, 2),
    Row("loop", "lowpass-halfspace", None, 2),
    Row("loop", "waypoints", None, 2),
    Row("loop", "reservoirs", None, 2),
    Row("loop", "lowpass-box", 10),
    Row("feasible", "corridor", 175, 50),
    Row("feasible", "two-corridors", 175, 50),
    Row("feasible", "flappy", 160, 50),
    Row("tracking", "lowpass-binary", 450),
    Row("growth", "lowpass-box"),
    Row("growth", "reservoirs"),
)


def measure(row: Row, quick: bool, first: int) -> Iterator[tuple[str, list[str]]]:
    """Yield the lines of a row, each with the name of its table."""
    title, rounds = TITLES.get(row.task, row.task), 3 if quick else 7
    count = {"loop": (2, 1), "feasible": (9, 3), "tracking": (3, 1)}.get(row.kind, (5, 3))[quick]
    seeds = range(first, first + count)
    if row.kind == "growth":
        for method in "auto", "reweighted":
            yield from (("growth", line) for line in speed_horizon.growth(title, row.task, method, 3))
        return
    if row.kind == "loop":
        result = speed_convex.closed_loop(title, row.task, row.horizon, row.target, seeds, 3)
        yield from (("loop", result.line), ("field", result.field))
        return
    problems = [tasks.busy(row.task, row.horizon, seed) for seed in seeds]
    if row.kind == "cold":
        result = speed_convex.cold(f"{title}, K = {row.horizon:,}", problems, row.target, rounds)
        yield from (("cold", result.line), ("field", result.field))
    elif row.kind == "feasible":
        yield "feasible", speed_discrete.to_feasible(title, problems, row.target or 0, rounds)
    else:
        yield "tracking", speed_discrete.tracking(title, problems, rounds)


def run(rows: Iterable[Row] = ROWS, *, quick: bool = False, first: int = 0) -> dict[str, str]:
    """Measure the rows, and return the Markdown sections."""
    lines = defaultdict(list)
    for row in rows:
        print(f"timing {row.name}", file=sys.stderr, flush=True)
        for section, line in measure(row, quick, first):
            lines[section].append(line)
    return {section: table(header, lines[section]) for section, header in HEADERS.items() if section in lines}


def plot(path: Path) -> None:
    """Draw time against horizon."""
    panels = {
        TITLES.get(task, task): partial(tasks.busy, task, seed=0) for task in ("lowpass-box", "reservoirs")
    }
    speed_horizon.plot(dict(panels), path, rounds=5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="ROW")
    parser.add_argument("--quick", action="store_true", help="fewer seeds and rounds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--list", action="store_true", help="show the names of the rows")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="only draw time against horizon")
    args = parser.parse_args()
    for part in args.parts:
        if not any(part in row.name for row in ROWS):
            parser.error(f"no row has {part!r} in its name; --list shows them")
    rows = [row for row in ROWS if not args.parts or any(part in row.name for part in args.parts)]
    if args.list:
        print(*(row.name for row in rows), sep="\n")
    elif args.plot:
        plot(args.plot)
    else:
        print(*run(rows, quick=args.quick, first=args.first).values(), sep="\n\n")


if __name__ == "__main__":
    main()
